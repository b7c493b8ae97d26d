"""Many series in one array."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpsmooth._arrays import Array, to_array
from hpsmooth._kernels.memory import empty
from hpsmooth._tables import labels_of, library_of

Indices = NDArray[np.int64]


class Series:
    """A copy of some series, end to end: series b has the rows `starts[b]:starts[b + 1]`.

    One that is not a table of the usual width has no rows, and is kept in `odd` as it was given.
    `steps` is the length of all the others, or None if they differ.
    """

    def __init__(self, rows: Array, starts: Indices, steps: int | None) -> None:
        self.rows, self.starts, self.steps = rows, starts, steps
        self.lengths = starts[1:] - starts[:-1]
        self.odd: dict[int, Any] = {}
        self.labels: list[Any] = [None]  # One for all, or one each.
        self._source: NDArray[Any] | None = None

    @classmethod
    def of_array(cls, name: str, given: Any) -> Series:
        """Of (B, T, width) or (B, T). The copy is complete only once it is loaded."""
        plain = type(given) is np.ndarray and given.dtype.kind in "fiub"
        array = given if plain else to_array(name, given)
        count, steps, width = series_shape(name, array.shape)
        rows = empty(count * steps, width) if plain else array.reshape(count * steps, width)
        series = cls(rows, np.arange(0, (count + 1) * steps, steps, dtype=np.int64), steps)
        series._source = array if plain else None
        series.labels = [labels_of(given, 1)]
        return series

    @classmethod
    def of_list(cls, name: str, given: Sequence[Any]) -> Series:
        tables = [_table(name, one) for one in given]
        widths = np.array([table.shape[1] if table.size else 0 for table in tables], np.int64)
        width = int(np.bincount(widths, widths > 0, 1).argmax()) or 1
        odd = {index: given[index] for index in np.flatnonzero(widths != width).tolist()}
        for index in odd:
            tables[index] = np.empty((0, width))
        rows = np.empty((sum(map(len, tables)), width))
        if tables:
            np.concatenate(tables, out=rows)
        lengths = list(map(len, tables))
        known = set(lengths) - {0}
        steps = known.pop() if len(known) == 1 else None
        series = cls(rows, np.cumsum([0, *lengths], dtype=np.int64), steps)
        series.odd, series.labels = odd, [labels_of(one) for one in given]
        return series

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: int) -> Any:
        if index in self.odd:
            return self.odd[index]
        return self.rows[self.starts[index] : self.starts[index + 1]]

    def take(self, indices: Indices) -> Array:
        """(series, steps, width), of some series of one length in rising order."""
        first, last = self.starts[indices[0]], self.starts[indices[-1] + 1]
        steps = self.lengths[indices[0]]
        if last - first == len(indices) * steps:
            return self.rows[first:last].reshape(len(indices), steps, -1)
        return self.rows[self.starts[indices, None] + np.arange(steps)]

    def labels_of(self, index: int) -> Any:
        return self.labels[index % len(self.labels)]

    def load(self, first: int, stop: int) -> None:
        """Copy these series. Done just before they are solved, it leaves them in the cache."""
        if self._source is not None:
            np.copyto(self.rows.reshape(self._source.shape)[first:stop], self._source[first:stop])

    def load_all(self) -> None:
        self.load(0, len(self))
        self.release()

    def release(self) -> None:
        """Let go of the caller's array, once all of it is loaded."""
        self._source = None


def _table(name: str, given: Any) -> NDArray[Any]:
    """(steps, width), or something empty if it is no such thing."""
    if type(given) is not np.ndarray or given.dtype.kind not in "fiub":
        try:
            given = to_array(name, given)
        except (TypeError, ValueError):
            return np.empty((0, 0))
    return given[:, None] if given.ndim == 1 else given if given.ndim == 2 else np.empty((0, 0))


def series_shape(name: str, shape: tuple[int, ...]) -> tuple[int, int, int]:
    if len(shape) not in (2, 3):
        raise ValueError(
            f"{name} must have shape (series, steps, observations) or (series, steps), not {shape}"
        )
    if 0 in shape[1:]:
        raise ValueError(f"{name} has shape {shape}, but each series needs at least one step")
    return shape[0], shape[1], shape[2] if len(shape) == 3 else 1


def to_series(given: Any) -> Series:
    if library_of(given) in ("pandas", "polars") and hasattr(given, "columns"):
        raise TypeError(
            "series cannot be one DataFrame. If each column is a series, pass "
            "[frame[name] for name in frame.columns]"
        )
    if hasattr(given, "data_vars") or (hasattr(given, "shape") and not holds_series(given)):
        return Series.of_array("series", given)
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise TypeError(f"series must be an array or a list of series, not {type(given).__name__}")
    listed = list(given)
    if listed and all(one is None or np.isscalar(one) for one in listed):
        raise ValueError("series is a list of numbers, not of series; for one series use smooth")
    return Series.of_list("series", listed)


def holds_series(given: Any) -> bool:
    return len(given.shape) == 1 and getattr(given, "dtype", None) == np.dtype(object)
