"""Smooths a Dask array, with one task for each chunk of series."""

from __future__ import annotations

import contextlib
import itertools
import math
import sys
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpsmooth._batch.arguments import Argument, Options
from hpsmooth._batch.result import SCALARS, BatchResult, Part, _Parts, stack_shapes
from hpsmooth._batch.series import Series, series_shape
from hpsmooth._batch.solving import solve_batch
from hpsmooth._optional import require
from hpsmooth._tables import labels_of, library_of
from hpsmooth.model import Model
from hpsmooth.results import SmoothResult


def _dask(module: str = "dask") -> Any:
    return require(module, "dask", "smoothing a Dask array")


def dask_array_of(given: Any) -> Any:
    """The Dask array that it is, or that xarray wraps; or None."""
    if library_of(given) == "xarray":
        chunked = not hasattr(given, "data_vars") and getattr(given, "chunks", None)
        given = given.data if chunked else None
    return given if hasattr(given, "__dask_graph__") and hasattr(given, "chunks") else None


def known_shape(array: Any) -> tuple[int, int, int]:
    if any(math.isnan(size) for size in array.shape):
        raise ValueError("the shape of series is unknown; call its compute_chunk_sizes() first")
    if array.dtype.kind not in "fiubO":
        raise TypeError(f"series must hold real numbers, not {array.dtype.name}")
    return series_shape("series", array.shape)


class _Chunk:
    """The work on one chunk. Dask passes an object like this on without searching through it."""

    def __init__(self, models: list[Model], labels: Any, options: Options, differs: list[bool]):
        self.models, self.labels, self.options, self.differs = models, labels, options, differs

    def __call__(self, block: Any, *arguments: Any) -> Part:
        series = Series.of_array("series", block)
        series.labels = [self.labels]
        inputs, guesses = map(Argument, arguments, self.differs)
        return solve_batch(self.models, series, inputs, guesses, self.options)[0]


def _field(part: Part, name: str, shape: tuple[int, ...]) -> Any:
    array = part.stacked(name)
    return np.full(shape, np.nan) if array is None else array


def smooth_lazily(
    models: list[Model], given: Any, inputs: Argument, guesses: Argument, options: Options
) -> LazyBatchResult:
    dask, array = _dask(), dask_array_of(given)
    _, steps, m = known_shape(array)
    sizes = {(model._structure.n, model._structure.p) for model in models}
    if len(sizes) != 1:
        raise ValueError("for a Dask array, the models must have the same states and noises")
    array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
    starts = [0, *itertools.accumulate(array.chunks[0])]
    # Dask's own threads and processes work on the chunks side by side.
    each = options._replace(workers=options.workers or 1, progress=False)
    labels, differs, parts = labels_of(given, 1), [inputs.differs, guesses.differs], []
    for block, span in zip(array.to_delayed().ravel(), itertools.pairwise(starts), strict=True):
        own = slice(*span)
        work = _Chunk(models if len(models) == 1 else models[own], labels, each, differs)
        solve = dask.delayed(work, name=f"smooth-{uuid.uuid4().hex}")
        parts.append(solve(block, inputs.of(own), guesses.of(own)))
    shapes = stack_shapes(steps, *sizes.pop(), m, options.settings)
    return LazyBatchResult(parts, starts, shapes, options.progress)


class LazyBatchResult(_Parts, Sequence[SmoothResult]):
    """What `smooth_many` returns for a Dask array. Nothing has been computed yet.

    It has the attributes of `BatchResult`, as Dask arrays that are chunked over series. Those that
    are computed together share one solve. Indexing computes the chunk that holds the series.
    """

    __module__ = "hpsmooth.batch"

    def __init__(
        self,
        parts: Sequence[Any],
        starts: list[int],
        shapes: dict[str, tuple[int, ...]],
        progress: bool,
    ) -> None:
        self._parts, self._starts, self._shapes, self._progress = parts, starts, shapes, progress
        self._latest: tuple[int, Part] | None = None

    def compute(self, **options: Any) -> BatchResult:
        """Solve every series and fetch the results. The options are those of `dask.compute`."""
        bar = contextlib.nullcontext()
        if self._progress:
            bar = _dask("dask.diagnostics").ProgressBar(out=sys.stderr)
        with bar:
            parts = _dask().compute(*self._parts, **options)
        empty = {name: np.empty((0, *shape)) for name, shape in self._shapes.items()}
        result = BatchResult([part for part in parts if part.size] or parts[:1], empty)
        result._warn()
        return result

    def persist(self, **options: Any) -> LazyBatchResult:
        """Solve every series and keep the results where they are, as `dask.persist` does."""
        parts = _dask().persist(*self._parts, **options)
        return LazyBatchResult(parts, self._starts, self._shapes, self._progress)

    def _part(self, which: int) -> Part:
        latest = self._latest
        if latest is None or latest[0] != which:
            latest = self._latest = which, self._parts[which].compute()
        return latest[1]

    def _stack(self, name: str) -> Any:
        dask, arrays = _dask(), _dask("dask.array")
        if name not in SCALARS and name not in self._shapes:
            return None
        kind, blocks = SCALARS[name][0] if name in SCALARS else np.float64, []
        for part, (first, stop) in zip(self._parts, itertools.pairwise(self._starts), strict=True):
            shape = (stop - first, *self._shapes.get(name, ()))
            blocks.append(arrays.from_delayed(dask.delayed(_field)(part, name, shape), shape, kind))
        return arrays.concatenate(blocks)

    def __repr__(self) -> str:
        shape = (len(self), *self._shapes["states"])
        return f"<LazyBatchResult: states {shape} in {len(self._parts)} chunks>"
