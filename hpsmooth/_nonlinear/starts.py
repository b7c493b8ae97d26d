"""Where the SQP method starts without a guess."""

from __future__ import annotations

import math

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._filtering.driver import filtered_states
from hpsmooth._nonlinear.trajectories import Evaluator, Point
from hpsmooth._problem.differences import noise_spread
from hpsmooth._problem.limits import clip_to_bounds
from hpsmooth._solvers.convex import solve_convex
from hpsmooth._solvers.settings import Settings
from hpsmooth.constraints import NonlinearConstraint
from hpsmooth.errors import InfeasibleError, UnobservableError


def own_start(evaluator: Evaluator) -> Point:
    """The answer without the nonlinear constraints, if the rest is convex; else the prior mean."""
    task, structure = evaluator.task, evaluator.structure
    linear = tuple(one for one in task.constraints if not isinstance(one, NonlinearConstraint))
    relaxed = task._replace(constraints=linear)
    guess = np.tile(structure.prior.mean, (len(task.z), 1))
    if relaxed.is_convex:
        try:
            point = evaluator.start_at(solve_convex(relaxed, Settings(tol=1e-3)).states)
            if point.objective < math.inf:
                return point
        except (InfeasibleError, UnobservableError):
            pass
    clip_to_bounds(guess, evaluator.placements)
    point = evaluator.start_at(guess)
    # The mean is often a special point: the edge of a function's domain, or a saddle.
    spread = noise_spread(structure)
    if point.objective == math.inf or _is_blind(evaluator, point, spread):
        slopes = 1 / np.sqrt(np.arange(2, structure.n + 2))
        moved = evaluator.start_at(
            guess + slopes * np.where(spread > 0, spread, np.abs(structure.prior.mean) / 10)
        )
        if moved.objective < math.inf:
            return moved
    return point


def _is_blind(evaluator: Evaluator, point: Point, spread: Array) -> bool:
    """Whether some sensor that was seen responds to no state."""
    if evaluator.observation is None:
        return False
    H = evaluator.observation.jacobian(point.x, evaluator.steps, point.seen, spread)
    return bool((np.isfinite(point.misfit).any(axis=0) & ~np.nan_to_num(H).any(axis=(0, 2))).any())


def filtered_start(evaluator: Evaluator) -> Point | None:
    states = filtered_states(evaluator.task)
    point = None if states is None else evaluator.start_at(states)
    return point if point is not None and point.objective < math.inf else None
