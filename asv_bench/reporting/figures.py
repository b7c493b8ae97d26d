"""Figures 1 and 2 of Frison et al. (2015), redrawn with the kernel tables, LAPACK and NumPy."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
from benchmarks.support import operations
from benchmarks.support.timing import best_time, duration, take_turns
from matplotlib.figure import Figure

from .page import figure, table

SIZES = np.array([2, 3, 4, 6, 8, 12, 16, 20, 24, 28, 32, 40, 48, 64, 96, 128, 192, 256])
STYLES = {
    "avx512": {"label": "avx512", "color": "#0072b2", "marker": "o"},
    "avx2": {"label": "avx2", "color": "#009e73", "marker": "s"},
    "generic": {"label": "generic", "color": "#e69f00", "marker": "^"},
    "lapack": {"label": "LAPACK", "color": "#d55e00", "marker": "D"},
    "reference": {"label": "NumPy", "color": "#666666", "marker": "x"},
}

Curves = dict[str, np.ndarray]  # A value for each size, by implementation.


def _time(name: str, call, seconds: float) -> float:
    with operations.implementation(name):
        return best_time(call, seconds)


def _seconds(operation, budget: float, **beside) -> Curves:
    """At each size the implementations, and the calls `beside` them, take two turns."""
    curves = {}
    for n in SIZES.tolist():
        timers = {name: partial(duration, call) for name, call in beside.items()}
        for name in filter(operations.runs_here, STYLES):
            with operations.implementation(name) as module:
                timers[name] = partial(_time, name, operation(module, n)[0], budget / 2)
        for name, readings in take_turns(timers, budget, rounds=2).items():
            curves.setdefault(name, []).append(min(readings))
    return {name: np.array(curve) for name, curve in curves.items()}


def _panels(*titles: str):
    canvas = Figure(figsize=(10, 4.2), layout="constrained")
    for axes, title in zip(canvas.subplots(1, 2), titles, strict=True):
        axes.set(title=title, xlabel="states = noises")
        axes.grid(alpha=0.3)
    return canvas


def _save(canvas: Figure, path: Path) -> None:
    handles, labels = canvas.axes[0].get_legend_handles_labels()
    canvas.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=110)


def _draw_rates(rates: Curves, peak: float, path: Path) -> None:
    canvas = _panels("(a) Small sizes", "(b) All sizes")
    top = 1.08 * max(peak, *map(max, rates.values()))
    for axes, largest in zip(canvas.axes, (48, SIZES[-1]), strict=True):
        shown = largest >= SIZES
        for name, curve in rates.items():
            axes.plot(SIZES[shown], curve[shown], markersize=4, **STYLES[name])
        axes.axhline(peak, color="black", linestyle="--", linewidth=1, label="large dgemm")
        axes.set(xlim=(0, None), ylim=(0, top), ylabel="Gflops")
    _save(canvas, path)


def _draw_times(factor: Curves, solve: Curves, path: Path) -> None:
    canvas = _panels("(a) Factorization, Algorithm 1", "(b) Substitution, Algorithm 2")
    for axes, curves in zip(canvas.axes, (factor, solve), strict=True):
        for name, curve in curves.items():
            axes.loglog(SIZES, curve, markersize=4, **STYLES[name])
        ticks = 2 ** np.arange(1, 9)
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xticks([], minor=True)
        axes.set_ylabel("seconds")
    _save(canvas, path)


def _share(rate: float, peak: float) -> str:
    return f"{figure(rate)} ({rate / peak:.0%})"


def figures(options: Namespace) -> str:
    product, product_flops = operations.large_product()
    factor = _seconds(operations.algorithm_1, 0.06 * options.effort, peak=product)
    peaks = 1e-9 * product_flops / factor.pop("peak")
    solve = _seconds(operations.algorithm_2, 0.03 * options.effort)
    flops = operations.factor_flops(SIZES, SIZES, operations.INTERVALS)
    rates = {name: 1e-9 * flops / seconds for name, seconds in factor.items()}
    _draw_rates(rates, peaks.max(), options.page.parent / "_static" / "gflops.png")
    _draw_times(factor, solve, options.page.parent / "_static" / "times.png")
    shown = np.isin(SIZES, [4, 8, 16, 32, 64, 128, 256])
    rows = [
        [STYLES[name]["label"], *map(_share, curve[shown], peaks[shown])]
        for name, curve in rates.items()
    ]
    rows.append(["peak", *map(figure, peaks[shown])])
    return "\n\n".join(
        [
            "![Gflops of Algorithm 1 against the number of states](_static/gflops.png)",
            "Gflops of Algorithm 1, and their share of the peak measured beside them:",
            table(["n", *map(str, SIZES[shown])], rows),
            "![Times of Algorithms 1 and 2 against the number of states](_static/times.png)",
        ]
    )
