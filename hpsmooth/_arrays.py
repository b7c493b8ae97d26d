"""Turns what users pass into clean arrays. Each function returns a copy, never the original."""

from __future__ import annotations

import math
import numbers
import operator
import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpsmooth._tables import library, unwrapped

Array = NDArray[np.float64]


def _is_gap(value: object) -> bool:
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType"


def _holds_wrappers(value: Any) -> bool:
    """Whether a list has masked rows or tables, whose masks and types NumPy would drop."""
    return type(value) in (list, tuple) and any(
        issubclass(kind, np.ma.MaskedArray) or library(kind) for kind in set(map(type, value))
    )


def to_array(name: str, value: Any) -> Array:
    """A C-contiguous float64 copy, with NaN for masked entries, None and pandas' NA."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return np.array(value, np.float64, order="C")
    if isinstance(value, np.ma.MaskedArray):
        gaps = np.ma.getmaskarray(value)
        array = to_array(name, np.where(gaps, 0, np.asarray(value)))
        array[gaps] = np.nan
        return array
    value = unwrapped(name, value)
    if _holds_wrappers(value):
        value = [None if _is_gap(row) else to_array(name, row) for row in value]
    if hasattr(value, "toarray"):  # A sparse matrix.
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError:
        rows = [to_array(name, row) for row in value if not _is_gap(row)]
        if len({row.shape for row in rows}) > 1:
            raise ValueError(f"{name} has rows of different shapes") from None
        filled, blank = iter(rows), np.full(rows[0].shape, np.nan)
        array = np.array([blank if _is_gap(row) else next(filled) for row in value])
    if array.dtype.kind == "O":
        return _from_objects(name, array)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype.name}")
    return np.array(array, np.float64, order="C")


def _to_float(name: str, value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{name} holds a number that is too large for float64") from None


def _from_objects(name: str, array: NDArray[Any]) -> Array:
    values = []
    for entry in array.flat:
        if _is_gap(entry):
            values.append(math.nan)
        elif hasattr(entry, "__float__") and not np.iscomplexobj(entry) and not np.ndim(entry):
            values.append(_to_float(name, entry))
        else:
            raise TypeError(f"{name} must hold real numbers, not {type(entry).__name__}")
    return np.array(values).reshape(array.shape)


def first_place(where: NDArray[np.bool_]) -> tuple[int, ...]:
    """The index of the first true entry."""
    return tuple(int(i) for i in np.unravel_index(int(where.argmax()), where.shape))


def check_finite(name: str, array: Array, stack_ndim: int | None = None) -> Array:
    """An array of `stack_ndim` axes has time first, and the error then names the step."""
    if np.count_nonzero(np.isfinite(array)) < array.size:  # Quicker to start than `all`.
        place = first_place(~np.isfinite(array))
        where = f" at step {place[0]}" if array.ndim == stack_ndim else ""
        raise ValueError(f"{name} must be finite, but holds {array[place]}{where}")
    return array


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array


def to_inputs(control: Array | None, inputs: Any, steps: int) -> Array | None:
    """(steps, q), for a model with this control matrix."""
    if inputs is None:
        if control is not None:
            raise ValueError("inputs are required, because the model has a control matrix")
        return None
    rows = to_array("inputs", inputs)
    if rows.ndim == 1:
        rows = rows[:, None]
    if rows.ndim != 2 or len(rows) != steps:
        raise ValueError(
            f"inputs must have one row for each of {steps} steps, not shape {rows.shape}"
        )
    if control is not None and rows.shape[1] != control.shape[-1]:
        raise ValueError(f"inputs has {rows.shape[1]} columns, but control has {control.shape[-1]}")
    check_finite("inputs", rows, 2).flags.writeable = False
    return rows


def to_number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, ends: str = "()"
) -> float:
    """A real number in an interval, whose `ends` are written as in mathematics."""
    if type(value) is float and low < value < high:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    number = _to_float(name, value)
    if not (
        low < number < high or (number, ends[0]) == (low, "[") or (number, ends[1]) == (high, "]")
    ):
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{ends[1]}, not {number:g}")
    return number


def to_count(name: str, value: Any, least: int = 0) -> int:
    """An integer that is at least `least`."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}")
    return count


def to_indices(name: str, value: Any) -> NDArray[np.intp]:
    """One integer or several, as a vector."""
    array = to_vector_of(name, value, "iu")
    if array.size and array.max() > np.iinfo(np.intp).max:
        raise ValueError(f"{name} holds {array.max()}, which is too large for an index")
    return array.astype(np.intp)


def to_vector_of(name: str, value: Any, kinds: str) -> NDArray[Any]:
    """A vector whose dtype is of one of these kinds, unless it is empty."""
    try:
        array = np.array(value, ndmin=1)
    except ValueError:  # It is ragged.
        array = np.array([None])
    if array.size and (array.dtype.kind not in kinds or array.ndim > 1):
        found = reprlib.repr(value)
        raise TypeError(f"{name} must be an integer or a list of integers, not {found}")
    return array.ravel()


def resolve_indices(name: str, indices: NDArray[np.intp], count: int, of: str) -> NDArray[np.intp]:
    """Indices into `count` things, with negative ones counted from the end."""
    outside = (indices < -count) | (indices >= count)
    if outside.any():
        raise ValueError(f"{name} holds {indices[outside][0]}, but there are {count} {of}")
    return indices % count
