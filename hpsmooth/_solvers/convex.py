"""Solves a task that is one convex program, by the compiled interior-point method."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

from hpsmooth._problem.limits import clip_to_bounds
from hpsmooth._problem.lowering import Lowering
from hpsmooth._problem.stages import SENSORS
from hpsmooth._problem.task import PLAIN, Task
from hpsmooth._solvers import outcomes
from hpsmooth._solvers.program import Program
from hpsmooth._solvers.settings import Monitor, Settings
from hpsmooth.results import Iteration, SmoothResult

MAX_ITER = 200


def _history(records: list[tuple[float, float, float, float]]) -> list[Iteration]:
    return [
        Iteration(number, None, None, gap, length)
        if math.isnan(objective)
        else Iteration(number, objective, violation, gap, length)
        for number, (objective, violation, gap, length) in enumerate(records, 1)
    ]


def _observer(program: Program, monitor: Monitor) -> Callable[[float, float, float, float], bool]:
    numbers = itertools.count(1)

    def observer(objective: float, violation: float, gap: float, length: float) -> bool:
        states = program.states()
        return monitor(Iteration(next(numbers), objective, violation, gap, length, states))

    return observer


def solve_convex(task: Task, settings: Settings, monitor: Monitor | None = None) -> SmoothResult:
    lowering = Lowering(task)
    problem = lowering.linear_problem()
    program = Program(problem, settings.method)
    if settings.wants_moments:
        program.expect_moments(settings.covariance == "full", settings.lag_one)
    observer = None if monitor is None else _observer(program, monitor)
    outcome = program.solve(settings.tol, settings.max_iter or MAX_ITER, 0, observer)
    status = outcomes.status_of(outcome, program, problem, lowering)
    solved = outcome == outcomes.SOLVED
    states, noises, records = program.states(), program.last_noises(), program.history()
    if solved:
        clip_to_bounds(states, lowering.placements)
    misfits = None if task.observation_loss is PLAIN else program.residuals(SENSORS)
    std, covariances, lagged = outcomes.moments(program, settings)
    return SmoothResult(
        states=states,
        disturbances=lambda: outcomes.disturbances(task, noises),
        weights=lambda: outcomes.weights(task, None if misfits is None else -misfits),
        multipliers=outcomes.multipliers(program, problem, lowering),
        objective=program.objective,
        status=status,
        method=program.method(),
        iterations=program.iterations,
        history=lambda: _history(records),
        log_likelihood=(
            outcomes.log_likelihood(program, lowering) if problem.gaussian and solved else None
        ),
        std=std,
        covariances=covariances,
        lag_one_covariances=lagged,
    )
