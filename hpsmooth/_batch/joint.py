"""What is common to the ways of solving many series in one compiled loop."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpsmooth._arrays import Array
from hpsmooth._batch.series import Indices, Series
from hpsmooth._kernels.memory import empty
from hpsmooth._problem.task import Task
from hpsmooth._solvers.settings import Settings
from hpsmooth.model import Model
from hpsmooth.results import SmoothResult, Status

Job = Callable[[], int]  # It returns how many series it has settled.


class Sizes(NamedTuple):
    """The least and the most steps of a job, and what its number of series is a multiple of.

    The least hide its set-up. The most take hundredths of a second, since only the caller's thread
    hears Ctrl-C.
    """

    least: int
    most: int
    multiple: int = 1


class Outputs(NamedTuple):
    """Rows as in `Series`, or one number for each series. Transitions leave a last row unused."""

    objective: Array
    log_likelihood: Array
    iterations: Indices
    trusted: NDArray[np.bool_]
    states: Array | None = None
    noises: Array | None = None
    std: Array | None = None
    covariances: Array | None = None
    lag_one_covariances: Array | None = None


def state_shapes(n: int, settings: Settings) -> dict[str, tuple[int, ...]]:
    """One step's shape in the states, and in the moments that these settings ask for."""
    shapes: dict[str, tuple[int, ...]] = {"states": (n,)}
    if settings.covariance is not None:
        shapes["std"] = (n,)
    if settings.covariance == "full":
        shapes["covariances"] = (n, n)
    if settings.lag_one:
        shapes["lag_one_covariances"] = (n, n)
    return shapes


def unequal(name: str) -> AttributeError:
    return AttributeError(
        f"{name} cannot be stacked, because the series differ in shape; use result[i].{name}"
    )


class Joint(abc.ABC):
    """Series whose answers go into shared arrays, and become results only when they are indexed.

    One that is not `trusted` after the jobs must be solved by itself, which also words its error.
    `inputs` holds one series for all, or one for each.
    """

    order: Indices  # The series that it attempts.
    outputs: Outputs

    def __init__(self, series: Series, inputs: Series | None) -> None:
        self.series, self.inputs = series, inputs

    @abc.abstractmethod
    def jobs(self, settings: Settings, workers: int) -> list[Job]:
        """They load the series and fill `outputs`. No answer depends on `workers`."""

    @abc.abstractmethod
    def result(self, index: int) -> SmoothResult:
        """Of a series that is trusted."""

    def stacked(self, name: str) -> NDArray[Any] | None:
        """A field of all the series, if it has that. The others' places are still to be filled."""
        rows = getattr(self.outputs, name, None)
        if rows is None or rows.ndim == 1:
            return None if rows is None else rows.copy()
        count, steps = len(self.series), self.series.steps
        if steps is None:
            raise unequal(name)
        if len(rows) != count * steps:
            return None
        array = rows.reshape(count, steps, *rows.shape[1:])
        return array[:, :-1] if name == "lag_one_covariances" else array

    def _candidates(self) -> NDArray[np.bool_]:
        """The series that have rows, and a finite row of inputs for each."""
        lengths, inputs = self.series.lengths, self.inputs
        usable = lengths > 0
        if inputs is not None:
            usable &= inputs.lengths == lengths
            if not np.isfinite(inputs.rows).all():
                faults = np.append(0, (~np.isfinite(inputs.rows)).any(axis=1).cumsum())
                usable &= np.diff(faults[inputs.starts]) == 0
        return usable

    def _shares(self, groups: list[Indices], workers: int, sizes: Sizes) -> Iterator[Indices]:
        """Cut sets of series, each from long to short, into pieces that shrink toward the end, so
        that the workers finish together."""
        lengths, (least, most, multiple) = self.series.lengths, sizes
        left = int(lengths[self.order].sum())
        for members in groups:
            while len(members):
                steps = lengths.item(members[0])
                wanted = min(max(2 * left // (3 * workers), least), most) if workers > 1 else most
                size = multiple * max(wanted // (steps * multiple), 1)
                yield members[:size]
                members, left = members[size:], left - min(size, len(members)) * steps

    def _allocate(self, **shapes: tuple[int, ...]) -> Outputs:
        count, rows = len(self.series), len(self.series.rows)
        return Outputs(
            np.empty(count),
            np.full(count, np.nan),
            np.zeros(count, np.int64),
            np.zeros(count, bool),
            **{name: empty(rows, *shape) for name, shape in shapes.items()},
        )

    def _inputs_of(self, index: int) -> Array | None:
        return None if self.inputs is None else self.inputs[index % len(self.inputs)]

    def _task(self, model: Model, index: int) -> Task:
        """Without constraints or losses."""
        z, labels = self.series[index], self.series.labels_of(index)
        return Task(model, z, not np.isnan(z).any(), self._inputs_of(index), labels=labels)

    def _rows(self, array: Array | None, index: int, short_by: int = 0) -> Any:
        starts = self.series.starts
        return None if array is None else array[starts[index] : starts[index + 1] - short_by]

    def _result(self, index: int, task: Task, **fields: Any) -> SmoothResult:
        outputs = self.outputs
        result = SmoothResult(
            states=self._rows(outputs.states, index),
            std=self._rows(outputs.std, index),
            covariances=self._rows(outputs.covariances, index),
            lag_one_covariances=self._rows(outputs.lag_one_covariances, index, 1),
            objective=float(outputs.objective[index]),
            iterations=int(outputs.iterations[index]),
            status=Status.SUCCESS,
            **fields,
        )
        result._task = task
        return result
