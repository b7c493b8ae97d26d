"""Reads a solved program in the user's terms: as a status, an error, or parts of a result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._problem.lowering import Lowering
from hpsmooth._problem.stages import Problem
from hpsmooth._problem.task import PLAIN, Task
from hpsmooth._solvers.program import Program
from hpsmooth._solvers.settings import Settings
from hpsmooth._stacks import apply
from hpsmooth.constraints import NormBall
from hpsmooth.errors import InfeasibleError, UnobservableError
from hpsmooth.results import Status

# The Outcome of newton.pxd.
SOLVED, OUT_OF_ITERATIONS, STALLED, STOPPED, INFEASIBLE, UNOBSERVABLE, UNSUITABLE = range(7)

_STATUSES = (Status.SUCCESS, Status.MAX_ITERATIONS, Status.STALLED, Status.STOPPED)
_LOG_2PI = math.log(2 * math.pi)


def status_of(outcome: int, program: Program, problem: Problem, lowering: Lowering) -> Status:
    """Raises for the outcomes that are the caller's error."""
    if outcome < INFEASIBLE:
        return _STATUSES[outcome]
    row = program.blamed_row
    if outcome == INFEASIBLE:
        raise infeasible(
            lowering, problem.blocks[program.blamed_block].source, program.blamed_step, row
        )
    if outcome == UNOBSERVABLE:
        state = f"state {row}" if row < lowering.structure.n else "a part of the first state"
        raise UnobservableError(
            f"nothing determines {state}: the observations do not reveal it, and initial_cov "
            "leaves it diffuse"
        )
    raise ValueError(
        f"method={program.method()!r} cannot solve this problem: {program.objection()}. "
        "method='auto' can."
    )


def infeasible(lowering: Lowering, source: int | None, stage: int, row: int) -> InfeasibleError:
    if source is None:
        what, step = f"the exact observation {row} (observation_cov is singular)", stage
    else:
        placement = lowering.placements[source]
        ball = isinstance(placement.constraint, NormBall)
        what = placement.name if ball else f"row {row} of {placement.name}"
        step = stage + placement.coupled
    return InfeasibleError(
        f"{what} cannot hold at step {step}, given the model and the other constraints",
        step,
        source,
    )


def moments(program: Program, settings: Settings) -> tuple[Any, Array | None, Array | None]:
    """The result's `std`, `covariances` and `lag_one_covariances`."""
    if not (settings.wants_moments and math.isfinite(program.objective)):
        return None, None, None
    variances, covariances, lagged, _ = program.moments(
        settings.covariance == "full", settings.lag_one
    )
    std = None if settings.covariance is None else lambda: np.sqrt(variances)
    return std, covariances, lagged


def log_likelihood(program: Program, lowering: Lowering) -> float:
    """Of a solved Gaussian problem."""
    log_determinant, redundant = program.evidence()
    whitening = lowering.whitening
    constant = (whitening.count() - redundant) * _LOG_2PI + whitening.log_determinant()
    return -(constant + log_determinant) / 2 - program.objective


def multipliers(program: Program, problem: Problem, lowering: Lowering) -> list[Array]:
    return [
        lowering.placements[block.source].multipliers(program.multipliers(index))
        for index, block in enumerate(problem.blocks)
        if block.source is not None
    ]


def disturbances(task: Task, white: Array) -> Array:
    root = task.model._structure.noise_root
    return np.ascontiguousarray(apply(root, white))


def weights(task: Task, residuals: Array | None) -> Array:
    """From the whitened residuals z - observation(x), in which NaN is taken at face value."""
    trust = 1.0 - np.isnan(task.z)
    if residuals is not None and task.observation_loss is not PLAIN:
        for loss, only in task.observation_loss:
            columns = slice(None) if only is None else list(only)
            trust[:, columns] *= loss._trust(np.nan_to_num(residuals[:, columns]))
    return trust
