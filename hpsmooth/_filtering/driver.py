"""Runs the Kalman filter over a task. Where the model has functions, it is the extended filter."""

from __future__ import annotations

import math

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._filtering.forward import Forward
from hpsmooth._filtering.maps import Map
from hpsmooth._filtering.parts import parts
from hpsmooth._problem.functions import model_functions
from hpsmooth._problem.limits import Placement, clip_to_bounds
from hpsmooth._problem.stages import Prior
from hpsmooth._problem.task import PLAIN, Task
from hpsmooth._structure import Structure, is_function
from hpsmooth.constraints import Bounds
from hpsmooth.errors import InfeasibleError

# The Fault of forward.pyx: 0 for none, then these four, then the next two.
_CULPRITS = (
    "transition",
    "the Jacobian of transition",
    "observation",
    "the Jacobian of observation",
)
_OVERFLOW, _CONTRADICTION = 5, 6
_WIDE = 1e3  # A stand-in for a diffuse prior, in steps of the noise.


def _noise_steps(structure: Structure) -> Array:
    """The typical size of the noise's effect on each state."""
    G = structure.G
    return np.sqrt(np.einsum("kij,kij->i", G, G) / max(len(G), 1))


def _may_be_exact(structure: Structure) -> bool:
    root, joint = structure.sensor_root, structure.joint_root
    pivots = root.values if root.is_diagonal else root.values.diagonal(0, 1, 2)
    return not (pivots.all() and (joint is None or joint.diagonal(structure.p, 1, 2).all()))


def _forward(task: Task, prior: Prior | None = None, robust_from: int = -1) -> Forward:
    structure = task.model._structure
    transition, observation = model_functions(task)
    noise = np.zeros(structure.n) if task.model._linear else _noise_steps(structure)
    return Forward(
        Map(transition, structure.n, noise),
        Map(observation, task.z.shape[1], noise, task.angles),
        prior or structure.prior,
        structure.G.shape[2],
        structure.joint_root is not None,
        _may_be_exact(structure),
        robust_from,
    )


def _error(fault: int, forward: Forward) -> Exception:
    step = forward.step
    if fault == _CONTRADICTION:
        return InfeasibleError(
            f"the exact observation {forward.blamed_row} (observation_cov is singular) cannot hold "
            f"at step {step}, given the model and the earlier observations",
            step,
        )
    if fault == _OVERFLOW:
        return FloatingPointError(f"the filter's state or its variance overflows at step {step}")
    return ValueError(
        f"{_CULPRITS[fault - 1]} is not finite at step {step}, at the filter's estimate"
    )


def run_filter(task: Task, *outputs: Array) -> float:
    """The log-likelihood. Fills in the states, covariances and innovations, if they are given."""
    forward, count, log_determinant = _forward(task), 0, 0.0
    for part in parts(task):
        fault = forward.take(part, *(array[part.steps] for array in outputs))
        if fault:
            raise _error(fault, forward)
        count, log_determinant = count + part.seen, log_determinant + part.log_determinant
    deviance, redundant = forward.evidence()
    return 0.0 - ((count - redundant) * math.log(2 * math.pi) + log_determinant + deviance) / 2


def filtered_states(task: Task) -> Array | None:
    """A start for the smoother, or None if the filter diverges.

    It keeps to hard bounds and ignores other constraints. With a robust observation loss, gross
    innovations count for less.
    """
    structure, steps = task.model._structure, len(task.z)
    prior, robust_from = None, 0
    if is_function(task.model.observation) and not structure.prior.informed.all():
        # A diffuse state would leap to wherever a nearly flat linearization meets the data.
        wide = np.maximum(_WIDE * _noise_steps(structure), np.abs(structure.prior.mean))
        scales = np.where(structure.prior.informed > 0, 1.0, np.where(wide > 0, wide, 1.0))
        prior = Prior(structure.prior.mean, structure.prior.root * scales, np.ones(structure.n))
        robust_from = int(np.isfinite(task.z).any(axis=1).argmax()) + structure.n
    forward = _forward(task, prior, -1 if task.observation_loss is PLAIN else robust_from)
    states = np.empty((steps, structure.n))
    bounds = [
        Placement(one, index, steps)
        for index, one in enumerate(task.constraints)
        if isinstance(one, Bounds)
    ]
    limits = [np.full(states.shape, side) for side in (-np.inf, np.inf) if bounds]
    for limit in limits:
        clip_to_bounds(limit, bounds)
    for part in parts(task):
        if limits:
            part = part._replace(lower=limits[0][part.steps], upper=limits[1][part.steps])
        if forward.take(part, states[part.steps]):
            return None
    return states
