"""The variances that the data's own scale suggests."""

from __future__ import annotations

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._problem.differences import noise_spread
from hpsmooth._problem.functions import Function, model_functions, wrap
from hpsmooth._problem.lowering import as_stack, known_targets
from hpsmooth._problem.task import Task


def sensor_variances(tasks: list[Task]) -> Array:
    """Half the variance of each sensor's changes. NaN if it has none."""
    targets, angles = [known_targets(task) for task in tasks], tasks[0].angles
    variances = np.full(targets[0].shape[1], np.nan)
    for j in range(len(variances)):
        changes = np.concatenate([np.diff(z[~np.isnan(z[:, j]), j]) for z in targets])
        if angles is not None and j in angles:
            changes = wrap(changes)
        if changes.any():
            variances[j] = (changes.var() or np.mean(changes**2)) / 2
    return variances


def _typical(stack: Array) -> Array:
    """The size of each entry."""
    return np.sqrt(np.einsum("kij,kij->ij", stack, stack) / max(len(stack), 1))


def _sensitivity(task: Task, matrix: Array, function: Function | None) -> Array:
    if function is None:
        return _typical(as_stack(matrix))
    structure = task.model._structure
    x, steps = structure.prior.mean[None], np.zeros(1, np.intp)
    slopes = function.jacobian(x, steps, function(x, steps), noise_spread(structure))
    return np.where(np.isfinite(slopes[0]), np.abs(slopes[0]), 0.0)


def noise_variances(task: Task, sensors: Array) -> Array:
    """For each noise, the variance at which its first effect on the sensors matches theirs.

    NaN if it has none.
    """
    model, structure = task.model, task.model._structure
    variances = np.full(structure.p, np.nan)
    if len(task.z) < 2:
        return variances
    transition, observation = model_functions(task)
    A = _sensitivity(task, model.transition, transition)
    H = _sensitivity(task, model.observation, observation)
    H = np.nan_to_num(H / np.sqrt(sensors)[:, None])
    effects = (
        np.eye(structure.n) if model.noise_gain is None else _typical(as_stack(model.noise_gain))
    )
    for _ in range(structure.n):
        with np.errstate(over="ignore", invalid="ignore"):
            seen, effects = ((H @ effects) ** 2).sum(axis=0), A @ effects
        first = np.isnan(variances) & (seen > 1e-300) & (seen < np.inf)
        variances[first] = 1 / seen[first]
        if not np.isnan(variances).any():
            break
    return variances
