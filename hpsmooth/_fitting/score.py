"""The derivatives of a linear model's log-likelihood, from one pass of the smoother.

By Fisher's identity they are the expected derivatives of the joint density of states and data. For
a noise L e with a white e, that makes the derivative in its covariance

    L^-T S L^-1 / 2,  where  S = sum over the steps of  E[e e' | z] - I.

The smoother gives the moments of e itself, so no covariances of large states are subtracted.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._problem.lowering import Lowering, as_stack, known_targets
from hpsmooth._problem.task import Task
from hpsmooth._solvers.outcomes import SOLVED
from hpsmooth._solvers.program import Program
from hpsmooth._stacks import apply

_SENSORS = frozenset({"observation_cov", "observation", "observation_offset"})
_DYNAMICS = frozenset({"transition", "transition_offset", "control"})
SCORED = _SENSORS | _DYNAMICS | {"transition_cov"}


class Slope(NamedTuple):
    """The derivatives in one argument of the model. The last two are for covariances."""

    entries: Array | None  # In each entry; None where that is not known.
    overall: float = 0.0  # In the log of a factor on all the standard deviations.
    counts: Array | None = None  # How often each component occurs.


def score(task: Task, names: Collection[str]) -> dict[str, Slope]:
    """For those of the named arguments whose derivatives the smoother reveals."""
    lowering = Lowering(task)
    program = Program(lowering.linear_problem())
    if program.solve(1e-8, 1) != SOLVED:
        return {}
    sensors, dynamics = not _SENSORS.isdisjoint(names), not _DYNAMICS.isdisjoint(names)
    _, P, lagged, noise_covs = program.moments(
        sensors or dynamics, "transition" in names, "transition_cov" in names
    )
    x, e, slopes = program.states(), program.noises(), {}
    if noise_covs is not None:
        slopes["transition_cov"] = _noise_slope(task, e, noise_covs)
    if P is not None and sensors:
        slopes.update(_sensor_slopes(lowering, x, P))
    if P is not None and dynamics:
        slopes.update(_dynamics_slopes(task, x, e, P, lagged))
    return slopes


def _noise_slope(task: Task, e: Array, covariances: Array) -> Slope:
    structure = task.model._structure
    kept, roots = structure.kept, structure.noise_root
    S = e.T @ e + (covariances - np.eye(len(kept))).sum(axis=0)
    counts, entries = np.zeros(structure.p), None
    counts[kept] = len(e)
    if len(roots) == 1 and np.count_nonzero(roots[0].any(axis=1)) <= len(kept):
        entries = np.zeros((structure.p, structure.p))
        if roots.any():
            inverse = _inverse(roots[0][kept])
            entries[np.ix_(kept, kept)] = inverse.T @ S @ inverse / 2
    return Slope(entries, float(S.trace()), counts)


def _inverse(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=1)
    return np.linalg.inv(matrix / norms[:, None]) / norms


def _sensor_slopes(lowering: Lowering, x: Array, P: Array) -> dict[str, Slope]:
    """With the whitener W of a step, the white residual r, and the white rows C = W H."""
    task, whitening = lowering.task, lowering.whitening
    H, W = as_stack(task.model.observation), whitening.factors()
    r = whitening.residuals(known_targets(task) - apply(H, x))
    live = ~np.isnan(r) if whitening.exact is None else ~np.isnan(r) & ~whitening.exact
    r, counts = np.where(live, r, 0.0), live.sum(axis=0).astype(float)
    C = whitening.matrices(H)
    if len(C) == 1 and (live == live[0]).all():
        C, P, live = C * live[0, :, None], P.sum(axis=0)[None], counts[None]
    else:
        C = C * live[:, :, None]
    CP = C @ P
    overall = float(np.vdot(r, r) + np.vdot(CP, C) - counts.sum())
    if W.shape[1] == 1:
        pulls, B, BP = r * W[:, 0], C * W.swapaxes(1, 2), CP * W.swapaxes(1, 2)
        expected = np.diag((live * W[:, 0] ** 2).sum(axis=0))
    else:
        pulls, B, BP = apply(W.swapaxes(1, 2), r), W.swapaxes(1, 2) @ C, W.swapaxes(1, 2) @ CP
        weighted = live[:, :, None] * W
        expected = np.tensordot(np.broadcast_to(W, weighted.shape), weighted, ((0, 1), (0, 1)))
    entries = (pulls.T @ pulls + np.tensordot(BP, B, ((0, 2), (0, 2))) - expected) / 2
    if whitening.exact is None:
        return {
            "observation_cov": Slope(entries, overall, counts),
            "observation": Slope(pulls.T @ x - BP.sum(axis=0)),
            "observation_offset": Slope(pulls.sum(axis=0)),
        }
    root = task.model._structure.sensor_root
    entangled = not root.is_diagonal and root.values[:, whitening.exact.any(axis=0)].any()
    return {"observation_cov": Slope(None if entangled else entries, overall, counts)}


def _dynamics_slopes(
    task: Task, x: Array, e: Array, P: Array, lagged: Array | None
) -> dict[str, Slope]:
    """They need a constant noise that reaches every state."""
    G, A = task.model._structure.G, task.model.transition
    if G.shape != (1, x.shape[1], x.shape[1]) or not G[0].any(axis=1).all():
        return {}
    if np.linalg.cond(G[0] / np.linalg.norm(G[0], axis=1)[:, None]) > 1e6:
        return {}
    inverse = _inverse(G[0])
    pulls = e @ inverse
    slopes = {"transition_offset": Slope(pulls.sum(axis=0))}
    if task.inputs is not None:
        slopes["control"] = Slope(pulls.T @ task.inputs[:-1])
    if lagged is not None and A.ndim == 2:
        shared = inverse @ (lagged - A @ P[:-1]).sum(axis=0)  # The sum of cov(e[k], x[k]).
        slopes["transition"] = Slope(pulls.T @ x[:-1] + inverse.T @ shared)
    return slopes
