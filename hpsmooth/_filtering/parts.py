"""Cuts a series into parts of bounded size, so that nothing as long as the series is made."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpsmooth._arrays import Array, resolve_indices, to_array
from hpsmooth._problem.lowering import as_stack
from hpsmooth._problem.task import Task, check_steps, make_task
from hpsmooth._problem.whitening import Whitening, part_of
from hpsmooth._stacks import apply
from hpsmooth._structure import MAX_SIZE, is_function
from hpsmooth._tables import library_of
from hpsmooth.model import Model

PART_SIZE = 1 << 15  # Roughly, the most numbers in one of a part's arrays.


class Part(NamedTuple):
    """Consecutive steps. A first axis of length 1 means the same at each."""

    steps: slice
    goes_on: bool  # A transition follows its last step.
    A: Array | None  # None for a function, like H
    G: Array
    offsets: Array | None
    H: Array | None
    targets: Array  # (K, m): z less its offset
    whiteners: Array
    noise_part: Array | None
    exact: Array | None  # (1 or K, m): 1 where a white row has no noise
    seen: int  # How many observations.
    log_determinant: float  # Of their noise.
    lower: Array | None = None  # Limits that the state is clipped to.
    upper: Array | None = None


def _uncopied(value: Any) -> Any:
    """A table of real numbers with time first, or None if that would take a conversion."""
    if library_of(value) == "polars" and hasattr(value, "columns"):
        return None  # It would turn a column of times into numbers.
    if not isinstance(value, np.ndarray) and hasattr(value, "to_numpy"):
        value = np.asarray(value)
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiub" or not value.size:
        return None
    if not isinstance(value, np.ma.MaskedArray):
        value = np.asarray(value)
    return value[:, None] if value.ndim == 1 else value if value.ndim == 2 else None


def lazy_task(model: Model, z: Any, inputs: Any) -> Task:
    """Like `make_task`, but arrays stay as they are, and only `parts` checks their values.

    Whatever is out of the ordinary goes to `make_task`, which converts it or words the error.
    """
    data, rows = _uncopied(z), _uncopied(inputs)
    if data is None or not isinstance(model, Model) or (rows is None) != (inputs is None):
        return make_task(model, z, inputs)
    structure, (steps, m) = model._structure, data.shape
    offset, control = structure.observation_offset, model.control
    if (
        m != (structure.m or min(m, MAX_SIZE))
        or (offset is not None and offset.shape[1] not in (1, m))
        or (rows is not None and len(rows) != steps)
        or (control is not None and (rows is None or rows.shape[1] != control.shape[-1]))
    ):
        return make_task(model, z, inputs)
    check_steps(model, steps)
    angles = None if model.angles is None else resolve_indices("angles", model.angles, m, "sensors")
    if rows is not None and not model._linear:
        plain = type(rows) is np.ndarray and rows.dtype == np.float64 and rows.flags.c_contiguous
        rows = rows if plain else to_array("inputs", rows)
    return Task(model, data, False, rows, angles=angles)


def _offsets(model: Model, inputs: Array | None, first: int, moves: int) -> Array | None:
    offsets = model._structure.transition_offset
    if offsets is not None:
        offsets = part_of(offsets, first, moves) + np.zeros(model._structure.n)
    if model.control is None or inputs is None:
        return offsets
    driven = apply(part_of(as_stack(model.control), first, moves), inputs[:moves])
    return np.ascontiguousarray(driven if offsets is None else driven + offsets)


def _matrices(given: Any, first: int, count: int) -> Array | None:
    return None if is_function(given) else part_of(as_stack(given), first, count)


def parts(task: Task) -> Iterator[Part]:
    model, structure, (steps, m) = task.model, task.model._structure, task.z.shape
    plain = structure.sensor_root.is_diagonal and structure.joint_root is None
    width = m if plain else m * max(m, structure.p)
    if task.inputs is not None or structure.transition_offset is not None:
        width = max(width, structure.n, 0 if task.inputs is None else task.inputs.shape[1])
    length = math.ceil(PART_SIZE / width)
    for first in range(0, steps, length):
        span = slice(first, min(first + length, steps))
        count, goes_on = span.stop - first, span.stop < steps
        moves = count - (not goes_on)
        targets = to_array("z", task.z[span])
        inputs = None if task.inputs is None else to_array("inputs", task.inputs[span])
        complete = np.isfinite(targets).all()
        if (not complete and np.isinf(targets).any()) or (
            inputs is not None and not np.isfinite(inputs).all()
        ):
            make_task(model, task.z, task.inputs)
        missing = None if complete else np.isnan(targets)
        whitening = Whitening(structure, targets.shape, missing, first, goes_on)
        if structure.observation_offset is not None:
            targets -= part_of(structure.observation_offset, first, count)
        yield Part(
            span,
            goes_on,
            _matrices(model.transition, first, moves),
            part_of(structure.G, first, moves),
            _offsets(model, inputs, first, moves),
            _matrices(model.observation, first, count),
            targets,
            whitening.factors(),
            whitening.noise_part,
            None if whitening.exact is None else np.array(whitening.exact, float, order="C"),
            whitening.count(),
            whitening.log_determinant(),
        )
