"""Checks hand-written Jacobians."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from hpsmooth._arrays import Array, check_finite, first_place, to_array, to_inputs, to_number
from hpsmooth._problem.differences import difference_steps, noise_spread
from hpsmooth._problem.functions import Function, Steps, constraint_function
from hpsmooth._problem.task import Task, to_constraints
from hpsmooth.constraints import Constraint
from hpsmooth.model import Model

__all__ = ["check_jacobians"]


def check_jacobians(
    model: Model,
    states: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    constraints: Iterable[Constraint] | Constraint = (),
    rtol: float = 1e-4,
) -> dict[str, float]:
    """Compare the Jacobians that you wrote with central differences, at (T, n) `states`.

    Returns the largest relative error of each. Raises `ValueError`, naming the function, the step
    and the entry, if one is above `rtol`.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be an hpsmooth.Model, not {type(model).__name__}")
    limit, n = to_number("rtol", rtol), model._structure.n
    x = check_finite("states", to_array("states", states), 2)
    x = x.reshape((-1, 1) if n == 1 else (1, -1)) if x.ndim < 2 else x
    if x.ndim != 2 or x.shape[1] != n or not len(x):
        raise ValueError(f"states must have shape (steps, {n}), not {x.shape}")
    task = Task(
        model, x[:, :0], True, to_inputs(model.control, inputs, len(x)), to_constraints(constraints)
    )
    functions = [
        Function("transition", model.transition, model.transition_jac, task, n),
        Function(
            "observation",
            model.observation,
            model.observation_jac,
            task,
            model._structure.m,
            angles=model.angles,
        ),
        *(constraint_function(task, index) for index in range(len(task.constraints))),
    ]
    errors, spread = {}, noise_spread(model._structure)
    for function in functions:
        if function is not None and function.has_jacobian:
            steps = np.arange(len(x))
            if function.coupled:
                at, steps = np.hstack([x[:-1], x[1:]]), steps[1:]
            else:
                last = max(len(x) - 1, 1) if function is functions[0] else len(x)
                at, steps = x[:last], steps[:last]
            errors[function.name] = _compare(function, at, steps, spread, limit)
    return errors


def _compare(function: Function, x: Array, steps: Steps, spread: Array, limit: float) -> float:
    if not len(x):
        raise ValueError(f"states needs two steps for {function.name}, which is coupled")
    values = function(x, steps)
    function.require_finite(values, steps, "at the states given")
    written = function.jacobian(x, steps, values, spread)
    function.require_finite(written, steps, "at the states given")
    found = function.differences(x, steps, values, spread)
    # An entry is measured against its own largest size, less what differences cannot resolve.
    h = difference_steps(x, spread)
    blur = (
        1e-14 * np.abs(values)[:, :, None]
        + 1e-7 * np.einsum("kij,kj->ki", np.abs(found), h)[:, :, None]
    )
    size = np.maximum(np.abs(found), np.abs(written)).max(axis=0)
    errors = np.maximum(np.abs(written - found) - blur / h[:, None], 0) / np.where(
        size > 0, size, 1.0
    )
    if not errors.max() <= limit:
        place = first_place(~(errors < errors.max()))
        raise ValueError(
            f"the Jacobian of {function.name} is {written[place]:.6g} in row {place[1]}, column "
            f"{place[2]} at step {steps[place[0]]}, but differences give {found[place]:.6g}"
        )
    return float(errors.max())
