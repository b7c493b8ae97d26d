"""The arguments of one call, checked against each other."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpsmooth._arrays import Array, first_place, to_array, to_inputs
from hpsmooth._arrays import resolve_indices as resolve
from hpsmooth._kernels.tallies import all_finite
from hpsmooth._structure import MAX_SIZE, MAX_STEPS
from hpsmooth._tables import labels_of
from hpsmooth.constraints import Constraint, NonlinearConstraint
from hpsmooth.losses import Gaussian, Loss, StudentT
from hpsmooth.model import Model

GAUSSIAN = Gaussian()

# Each loss with the components that it acts on; None for all.
Losses = tuple[tuple[Loss, tuple[int, ...] | None], ...]
PLAIN: Losses = ((GAUSSIAN, None),)


def has_student(losses: Losses) -> bool:
    return losses is not PLAIN and any(isinstance(loss, StudentT) for loss, _ in losses)


class Task(NamedTuple):
    model: Model
    z: Array  # (T, m), with NaN for what is missing
    complete: bool  # Nothing is missing.
    inputs: Array | None = None  # (T, q)
    constraints: tuple[Constraint, ...] = ()
    observation_loss: Losses = PLAIN
    transition_loss: Losses = PLAIN  # On the noises that the model keeps.
    angles: NDArray[np.intp] | None = None  # Observations whose residuals wrap.
    labels: Any = None  # The index of z, if it had one.

    @property
    def is_gaussian(self) -> bool:
        return not self.constraints and self.observation_loss is self.transition_loss is PLAIN

    @property
    def is_convex(self) -> bool:
        """Whether one convex program states it."""
        if not self.model._linear or self.angles is not None:
            return False
        for one in self.constraints:
            if isinstance(one, NonlinearConstraint):
                return False
        return not (has_student(self.observation_loss) or has_student(self.transition_loss))

    def scene(self, states: Array, may_call: bool) -> Any:
        """What a result's plot shows beside these states, as plain data."""
        from hpsmooth._problem.display import make_scene  # It imports this module.

        return make_scene(self, states, may_call)


def make_task(
    model: Model,
    z: Any,
    inputs: Any = None,
    constraints: Any = (),
    observation_loss: Any = None,
    transition_loss: Any = None,
) -> Task:
    if not isinstance(model, Model):
        raise TypeError(f"model must be an hpsmooth.Model, not {type(model).__name__}")
    structure = model._structure
    data, complete = to_observations(z, structure.m)
    steps, m = data.shape
    check_steps(model, steps)
    offset = structure.observation_offset
    if offset is not None and offset.shape[1] not in (1, m):
        raise ValueError(f"observation_offset has {offset.shape[1]} columns, but z has {m}")
    angles = model.angles
    return Task(
        model,
        data,
        complete,
        to_inputs(model.control, inputs, steps),
        to_constraints(constraints),
        to_losses("observation_loss", observation_loss, m),
        to_losses("transition_loss", transition_loss, structure.p, structure.kept),
        None if angles is None else resolve("angles", angles, m, "sensors"),
        labels_of(z),
    )


def check_steps(model: Model, steps: int) -> None:
    if steps > MAX_STEPS:
        raise ValueError(f"z has {steps:,} steps; there may be at most {MAX_STEPS:,}")
    if model._clock is not None and model._clock.count != steps:
        raise ValueError(f"z has {steps} steps, but the model has {model._clock.count} times")
    model._structure.check_steps(steps)


def to_observations(z: Any, m: int | None) -> tuple[Array, bool]:
    """(T, m), and whether nothing is missing."""
    data = to_array("z", z)
    if data.ndim == 1:
        data = data[:, None]
    if data.ndim != 2:
        raise ValueError(f"z must have shape (steps, observations) or (steps,), not {data.shape}")
    if not data.size:
        raise ValueError("z is empty: it needs at least one step")
    if data.shape[1] != (m or min(data.shape[1], MAX_SIZE)):
        hint = "; time is the first axis" if len(data) == m else ""
        raise ValueError(
            f"z has shape {data.shape}, but the model needs {m or f'at most {MAX_SIZE}'} "
            f"columns{hint}"
        )
    complete = all_finite(data)
    if not complete and np.isinf(data).any():
        step = first_place(np.isinf(data))[0]
        raise ValueError(f"z is infinite at step {step}; mark a missing value with NaN")
    return data, complete


def to_constraints(constraints: Any) -> tuple[Constraint, ...]:
    if constraints is None:
        return ()
    several = type(constraints) in (list, tuple) or isinstance(constraints, Iterable)
    listed = tuple(constraints) if several else (constraints,)
    for index, one in enumerate(listed):
        if not isinstance(one, Constraint):
            raise TypeError(
                f"constraints[{index}] must be an hpsmooth constraint, such as hs.Bounds, not "
                f"{type(one).__module__}.{type(one).__name__}"
            )
    return listed


def to_losses(name: str, given: Any, size: int, kept: NDArray[np.intp] | None = None) -> Losses:
    """From None, one loss, or a list with one for each component."""
    if given is None:
        return PLAIN
    listed = isinstance(given, list | tuple)
    each = [GAUSSIAN if loss is None else loss for loss in (given if listed else [given])]
    for loss in each:
        if not isinstance(loss, Loss) or type(loss) is Loss:
            raise TypeError(
                f"{name} must be a loss such as hs.Huber(), or a list of them, not {loss!r}"
            )
    if listed and len(each) != size:
        raise ValueError(f"{name} lists {len(each)} losses for {size} components")
    if listed and kept is not None:
        each = [each[index] for index in kept]
    distinct = list(dict.fromkeys(each))
    if len(distinct) == 1:
        return PLAIN if distinct == [GAUSSIAN] else ((distinct[0], None),)
    return tuple(
        (loss, tuple(index for index, one in enumerate(each) if one == loss)) for loss in distinct
    )
