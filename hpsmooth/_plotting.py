"""Draws an estimate with its data. Matplotlib is imported only when it is needed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpsmooth._arrays import Array, resolve_indices, to_indices
from hpsmooth._optional import require

OUTLIER = 0.5  # An observation with less weight than this is marked.
_MOST_PANELS = 8


class Scene(NamedTuple):
    """What a plot shows beside the estimate."""

    z: Array  # (T, m)
    direct: list[int | None]  # For each sensor, the state that it reads as it is, if there is one.
    fitted: Array | None  # (T, m): what the other sensors would read at the estimate.
    lower: Array | None  # (T, n)
    upper: Array | None


class Estimate(NamedTuple):
    states: Array
    band: tuple[Array, Array] | None
    level: float | None
    weights: Array
    names: list[Any]
    labels: Any


def chosen_states(given: Any, names: list[Any]) -> list[int] | None:
    """From one state or several, each by its number or its name."""
    if given is None:
        return None
    listed = list(given) if np.ndim(given) else [given]
    if not listed:
        raise ValueError("states is empty")
    for one in listed:
        if isinstance(one, str) and one not in names:
            raise ValueError(f"states holds {one!r}, but the names are {names}")
    numbers = [names.index(one) if isinstance(one, str) else one for one in listed]
    return resolve_indices("states", to_indices("states", numbers), len(names), "states").tolist()


def _times(labels: Any, steps: int) -> tuple[Any, Any]:
    """The horizontal axis and its title. Labels that are not numbers or times give way to steps."""
    if labels is not None and hasattr(labels, "to_timestamp"):
        labels = labels.to_timestamp()
    kind = "O" if labels is None else labels.dtype.kind
    if kind == "m":
        return np.asarray(labels.total_seconds()), "seconds"
    if kind == "M" and labels.tz is not None:
        return labels.to_pydatetime(), labels.name
    return (np.asarray(labels), labels.name) if kind in "fiuM" else (np.arange(steps), "step")


def _draw_data(axes: Any, times: Any, z: Array, weights: Array) -> None:
    axes.plot(times, z, ".", color="0.55", markersize=3, label="data", zorder=1)
    outliers = (weights < OUTLIER) & ~np.isnan(z)
    if outliers.any():
        axes.plot(times[outliers], z[outliers], "x", color="C3", markersize=5, label="outliers")


def _draw_state(axes: Any, times: Any, state: int, estimate: Estimate, scene: Scene | None) -> None:
    axes.plot(times, estimate.states[:, state], color="C0", label="estimate", zorder=3)
    if estimate.band is not None and estimate.level is not None:
        low, high = (side[:, state] for side in estimate.band)
        label = f"{100 * estimate.level:g}% band"
        axes.fill_between(times, low, high, color="C0", alpha=0.2, linewidth=0, label=label)
    axes.set_ylabel(str(estimate.names[state]))
    if scene is None:
        return
    for sensor in (sensor for sensor, read in enumerate(scene.direct) if read == state):
        _draw_data(axes, times, scene.z[:, sensor], estimate.weights[:, sensor])
    for limits in (scene.lower, scene.upper):
        if limits is not None and (finite := np.isfinite(limits[:, state])).any():
            alone = finite & ~np.append(finite[1:], False) & ~np.append(False, finite[:-1])
            marks = {"marker": "_", "markersize": 12, "markevery": alone} if alone.any() else {}
            line = np.where(finite, limits[:, state], np.nan)
            axes.plot(times, line, "--", color="k", linewidth=1, label="bounds", **marks)


def draw(estimate: Estimate, scene: Scene | None, states: Sequence[int] | None, ax: Any) -> Any:
    """One panel for each state; and, unless they were chosen, for each sensor that reads none."""
    pyplot = require("matplotlib.pyplot", "plot", "plot()")
    sensors: list[int] = []
    if states is None:
        if scene is not None:
            sensors = [sensor for sensor, read in enumerate(scene.direct) if read is None]
        room = _MOST_PANELS if ax is None else np.size(ax)
        sensors = sensors[: room // 2]
        states = range(min(estimate.states.shape[1], room - len(sensors)))
    count = len(states) + len(sensors)
    times, title = _times(estimate.labels, len(estimate.states))
    own = ax is None
    if own:
        size = (9, 1.4 + 1.9 * count)
        _, ax = pyplot.subplots(count, sharex=True, figsize=size, layout="constrained")
    panels = np.ravel(ax)
    if not all(isinstance(axes, pyplot.Axes) for axes in panels):
        raise TypeError(f"ax must be Matplotlib axes, or several, not {type(ax).__name__}")
    if len(panels) < count or not count:
        raise ValueError(f"ax has {len(panels)} axes for {count} states")

    for axes, state in zip(panels, states, strict=False):
        _draw_state(axes, times, state, estimate, scene)
    for axes, sensor in zip(panels[len(states) :], sensors, strict=False):
        assert scene is not None
        _draw_data(axes, times, scene.z[:, sensor], estimate.weights[:, sensor])
        if scene.fitted is not None:
            axes.plot(times, scene.fitted[:, sensor], color="C0", label="estimate")
        axes.set_ylabel(f"z{sensor}")
    if own and times.dtype.kind in "MO":
        dates, axis = require("matplotlib.dates", "plot", "plot()"), panels[-1].xaxis
        zone = getattr(estimate.labels, "tz", None)
        axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator(), zone))
    if title is not None:
        panels[count - 1].set_xlabel(str(title))
    entries = {
        label: handle
        for axes in panels[:count]
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncol": len(entries), "frameon": False}
    panels[0].legend(list(entries.values()), list(entries), **place)
    return panels[0].figure
