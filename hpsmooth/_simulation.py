"""Draws states and observations from a model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpsmooth._arrays import (
    Array,
    check_finite,
    first_place,
    resolve_indices,
    to_array,
    to_count,
    to_inputs,
)
from hpsmooth._stacks import apply
from hpsmooth._structure import is_function
from hpsmooth.linalg._sweeps import propagate

if TYPE_CHECKING:
    from hpsmooth.model import Model


def _call(
    model: Model, name: str, x: Array, steps: NDArray[np.intp], inputs: Array | None
) -> Array:
    """The transition or the observation function at these steps, as (K, outputs)."""
    function, u = getattr(model, name), steps.copy() if inputs is None else inputs[steps]
    if hasattr(function, "evaluate"):
        answer = function.evaluate(x.copy(), u, steps)
    elif model.vectorized:
        answer = function(x.copy(), u)
    else:
        answer = [function(*row) for row in zip(x.copy(), u, strict=True)]
    if answer is None:
        raise TypeError(f"{name} returned None")
    values = to_array(f"what {name} returns", answer)
    values = values[:, None] if values.ndim == 1 else values
    outputs = model._structure.n if name == "transition" else model._structure.m
    if values.ndim != 2 or values.shape != (len(x), outputs or values.shape[1]):
        raise ValueError(
            f"{name} returned shape {np.shape(answer)} for {len(x)} steps, not ({len(x)}, "
            f"{outputs or 'outputs'}). If it takes one step at a time, make the model with "
            "vectorized=False"
        )
    if not np.isfinite(values).all():
        place = first_place(~np.isfinite(values))
        raise ValueError(f"{name} is {values[place]} at step {steps[place[0]]} of the simulation")
    return values


def _first_state(model: Model, given: Any, rng: np.random.Generator) -> Array:
    structure = model._structure
    white = structure.prior.informed * rng.standard_normal(structure.n)
    if given is None:
        return structure.prior.mean + structure.prior.root @ white
    state = check_finite("initial_state", to_array("initial_state", given))
    if state.shape not in ((), (structure.n,)):
        raise ValueError(f"initial_state must have shape ({structure.n},), not {state.shape}")
    return state


def _sensor_noise(model: Model, white: Array, m: int, rng: np.random.Generator) -> Array:
    """v, given the white transition noise of all steps but the last."""
    root, joint = model._structure.sensor_root, model._structure.joint_root
    own = rng.standard_normal((len(white) + 1, m))
    noise = own * root.values if root.is_diagonal else apply(root.values, own)
    if joint is not None:
        noise[:-1] = apply(joint, np.hstack([white, own[:-1]]))
    return noise


def simulate(
    model: Model, steps: Any, rng: Any, inputs: Any, initial_state: Any
) -> tuple[Array, Array]:
    structure, steps = model._structure, to_count("steps", steps, 1)
    if model._clock is not None and model._clock.count != steps:
        raise ValueError(f"steps is {steps}, but the model has {model._clock.count} times")
    structure.check_steps(steps)
    inputs = to_inputs(model.control, inputs, steps)
    try:
        rng = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise TypeError(f"rng must be a NumPy Generator, a seed or None, not {rng!r}") from None

    states, numbers = np.empty((steps, structure.n)), np.arange(steps)
    states[0] = _first_state(model, initial_state, rng)
    white = rng.standard_normal((steps - 1, structure.p))
    states[1:] = apply(structure.G, white[:, structure.kept])
    if structure.transition_offset is not None:
        states[1:] += structure.transition_offset
    if model.control is not None:
        states[1:] += apply(model.control, inputs[:-1])
    if is_function(model.transition):
        for k in range(steps - 1):
            states[k + 1] += _call(model, "transition", states[[k]], numbers[[k]], inputs)[0]
    else:
        propagate(model.transition, states)
    if not np.isfinite(states).all():
        step = first_place(~np.isfinite(states))[0]
        raise FloatingPointError(f"the simulated state overflows at step {step}")

    if is_function(model.observation):
        z = _call(model, "observation", states, numbers, inputs)
    else:
        z = apply(model.observation, states)
    m, offset = z.shape[1], structure.observation_offset
    if offset is not None and offset.shape[1] not in (1, m):
        raise ValueError(f"observation_offset has {offset.shape[1]} columns for {m} observations")
    z += _sensor_noise(model, white, m, rng) + (0.0 if offset is None else offset)
    if model.angles is not None:
        angles = resolve_indices("angles", model.angles, m, "sensors")
        z[:, angles] -= 2 * np.pi * np.round(z[:, angles] / (2 * np.pi))
    return states, z
