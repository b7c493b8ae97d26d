"""What `smooth_many` returns. It is a sequence of results, and has their fields as arrays."""

from __future__ import annotations

import abc
import bisect
import collections
import itertools
import operator
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from hpsmooth._arrays import Array
from hpsmooth._batch.joint import Joint, state_shapes, unequal
from hpsmooth._solvers.settings import Settings
from hpsmooth.errors import ConvergenceWarning
from hpsmooth.results import SmoothResult, Status

# The fields that are one value for each series: their type, and their usual value.
SCALARS: dict[str, tuple[type, Any]] = {
    "success": (bool, True),
    "status": (object, Status.SUCCESS),
    "message": (object, Status.SUCCESS.value),
    "iterations": (np.int64, 0),
    "objective": (np.float64, np.nan),
    "log_likelihood": (np.float64, np.nan),
}


class Part(NamedTuple):
    """Consecutive series that were solved together."""

    size: int
    joint: Joint | None
    others: dict[int, SmoothResult]  # Those that it did not settle, in order.

    def result(self, index: int) -> SmoothResult:
        if self.joint is None or index in self.others:
            return self.others[index]
        return self.joint.result(index)

    def stacked(self, name: str) -> NDArray[Any] | None:
        array, left = None if self.joint is None else self.joint.stacked(name), self.others
        if name in SCALARS:
            kind, usual = SCALARS[name]
            array = np.full(self.size, usual, kind) if array is None else array
            for index, result in self.others.items():
                value = getattr(result, name)
                array[index] = np.nan if value is None else value
            return array
        if array is None:
            left = {index: self.result(index) for index in range(self.size)}
        values = {index: getattr(result, name) for index, result in left.items()}
        if array is None:
            # A solve that broke down may lack what the others have.
            shapes = [value.shape for value in values.values() if value is not None]
            if not shapes:
                return None
            array = np.empty((self.size, *shapes[0]))
        for index, value in values.items():
            if value is not None and value.shape != array.shape[1:]:
                raise unequal(name)
            array[index] = np.nan if value is None else value
        return array


class _Stacked:
    """A field of all the results as one array, made when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, batch: _Parts | None, owner: type | None = None) -> Any:
        if batch is None:
            return self
        return vars(batch).setdefault(self._name, batch._stack(self._name))


class _Parts(abc.ABC):
    """Series in consecutive parts. `_starts` has each part's first series, and then the total."""

    _starts: list[int]

    success, status, message, iterations = _Stacked(), _Stacked(), _Stacked(), _Stacked()
    objective, log_likelihood = _Stacked(), _Stacked()
    states, std, covariances, lag_one_covariances = _Stacked(), _Stacked(), _Stacked(), _Stacked()
    disturbances, weights = _Stacked(), _Stacked()

    @abc.abstractmethod
    def _part(self, which: int) -> Part: ...

    @abc.abstractmethod
    def _stack(self, name: str) -> Any: ...

    def __len__(self) -> int:
        return self._starts[-1]

    @overload
    def __getitem__(self, index: int) -> SmoothResult: ...
    @overload
    def __getitem__(self, index: slice) -> list[SmoothResult]: ...
    def __getitem__(self, index: int | slice) -> SmoothResult | list[SmoothResult]:
        if isinstance(index, slice):
            return [self[one] for one in range(len(self))[index]]
        index, count = operator.index(index), len(self)
        if not -count <= index < count:
            raise IndexError(f"there is no series {index} among {count}")
        which = bisect.bisect_right(self._starts, index % count) - 1
        return self._part(which).result(index % count - self._starts[which])

    def __iter__(self) -> Iterator[SmoothResult]:
        return (self[index] for index in range(len(self)))


class BatchResult(_Parts, Sequence[SmoothResult]):
    """The results of `smooth_many`: a sequence with one `SmoothResult` for each series.

    Attributes
    ----------
    success, status, message, iterations, objective, log_likelihood
        (B,), with NaN where a series has no value.
    states, std, covariances, lag_one_covariances, disturbances, weights
        Those of all the series, stacked along a first axis. They need series of one length.
    """

    __module__ = "hpsmooth.batch"

    def __init__(self, parts: Sequence[Part], empty: dict[str, Array] | None = None) -> None:
        self._parts, self._empty = list(parts), empty or {}  # The stacks, if there are no series.
        self._starts = [0, *itertools.accumulate(part.size for part in parts)]

    def _part(self, which: int) -> Part:
        return self._parts[which]

    def _stack(self, name: str) -> Any:
        arrays: list[Any] = [part.stacked(name) for part in self._parts]
        if not len(self) and arrays[0] is None:
            return self._empty.get(name)
        return arrays[0] if len(arrays) == 1 or arrays[0] is None else np.concatenate(arrays)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name.startswith("_")}

    def _failures(self) -> dict[int, SmoothResult]:
        return {
            start + index: result
            for start, part in zip(self._starts, self._parts, strict=False)
            for index, result in part.others.items()
            if not result.success
        }

    def _warn(self) -> None:
        """Once for all the series that failed, at the caller of the public function."""
        failures = self._failures()
        if failures:
            index, first = next(iter(failures.items()))
            warnings.warn(
                f"{len(failures)} of {len(self)} series failed ({_tally(failures)}); see the "
                f"result's success and message. Series {index}: {first.message}",
                ConvergenceWarning,
                stacklevel=3,
            )

    def __repr__(self) -> str:
        failures = self._failures()
        verdict = f"{len(failures)} failed ({_tally(failures)})" if failures else "all solved"
        return f"<BatchResult: {len(self)} series, {verdict}>"


def _tally(failures: dict[int, SmoothResult]) -> str:
    counts = collections.Counter(result.status.name.lower() for result in failures.values())
    return ", ".join(f"{count} {name}" for name, count in counts.items())


def stack_shapes(
    steps: int, n: int, p: int, m: int, settings: Settings
) -> dict[str, tuple[int, ...]]:
    """One series' shape in each of the stacks that these settings give."""
    shapes = {"disturbances": (p,), "weights": (m,), **state_shapes(n, settings)}
    return {
        name: (max(steps - (name in ("disturbances", "lag_one_covariances")), 0), *shape)
        for name, shape in shapes.items()
    }
