"""Solves a convex task by a first-order method: the choice of method, the loop and the result."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._first_order import methods
from hpsmooth._first_order.objective import Objective, Verdict
from hpsmooth._first_order.spaces import Newton, Space, choose_coordinates
from hpsmooth._problem.limits import clip_to_bounds
from hpsmooth._problem.lowering import Lowering
from hpsmooth._problem.stages import NOISES, SENSORS
from hpsmooth._problem.task import PLAIN, Task
from hpsmooth._solvers import outcomes
from hpsmooth._solvers.convex import solve_convex
from hpsmooth._solvers.settings import Monitor, Settings
from hpsmooth.results import Iteration, SmoothResult, Status

SOLVERS = (
    "admm",
    "chambolle-pock",
    "chambolle-pock-matrix-free",
    "fista",
    "proximal-gradient",
    "subgradient",
)
MAX_ITER = 20_000

_CHECK_INTERVAL = 10  # A test costs about as much as two iterations.
_PATIENCE = 200  # The iteration at which a violation that has not shrunk is first suspect.


def solve_first_order(
    task: Task, settings: Settings, solver: str, guess: Array | None, monitor: Monitor | None
) -> SmoothResult:
    if task.is_gaussian and task.is_convex:  # Every method starts at the least-squares solution.
        return solve_convex(task, settings, monitor)
    _check_suitable(task, settings, solver)
    lowering = Lowering(task)
    with np.errstate(all="ignore"):
        objective = Objective(lowering, settings.method)
        outcome = objective.start()
        if outcome != outcomes.SOLVED:
            solve_convex(task, settings)  # It raises the errors that every solver shares.
            raise ValueError(
                f"solver={solver!r} cannot solve this problem with method={settings.method!r}: "
                "its least-squares system overflows, or is singular to rounding"
            )
        point = np.zeros(objective.shape) if guess is None else objective.point_near(guess)
        iterates = _iterates(solver, objective, point)

    limit, history = settings.max_iter or MAX_ITER, []
    watch, status, count = _Watch(task), None, 0
    while status is None:
        count += 1
        due = count == 1 or count == limit or count % _CHECK_INTERVAL == 0
        with np.errstate(all="ignore"):
            point, multipliers, length = next(iterates)
            if not due and monitor is None:
                continue
            verdict = objective.judge(point, multipliers, settings.tol)
        figures = (count, verdict.objective, verdict.violation, verdict.error, length)
        history.append(Iteration(*figures))
        if monitor is not None and monitor(Iteration(*figures, _states(objective, point))):
            status = Status.STOPPED
        if verdict.optimal and (due or status):
            status = Status.SUCCESS
        elif not math.isfinite(verdict.error):
            status = Status.STALLED
        elif due and status is None:
            watch.check(count, verdict)
            status = Status.MAX_ITERATIONS if count == limit else None

    states, absolute = _states(objective, point), point + objective.origin
    if status is Status.SUCCESS:
        clip_to_bounds(states, lowering.placements)
    noises, fitted = absolute[objective.spans[NOISES], :-1].T, absolute[objective.spans[SENSORS]].T
    misfits = None if task.observation_loss is PLAIN else objective.observed - fitted
    return SmoothResult(
        states=states,
        disturbances=outcomes.disturbances(task, noises),
        weights=lambda: outcomes.weights(task, misfits),
        multipliers=_multipliers(objective, lowering, multipliers),
        objective=verdict.objective,
        status=status,
        method=objective.operator.method(),
        iterations=count,
        history=lambda: _filled(history),
    )


def _refusal(solver: str, reason: str, other: str) -> ValueError:
    return ValueError(
        f"solver={solver!r} cannot solve this problem: {reason}. solver={other!r} can."
    )


def _check_suitable(task: Task, settings: Settings, solver: str) -> None:
    if not task.is_convex:
        reason = "it needs a linear model without angles, linear constraints and convex losses"
        raise _refusal(solver, reason, "auto")
    if settings.wants_moments:
        raise _refusal(solver, "it gives no covariance and no lag_one covariance", "auto")
    if settings.method == "information":
        reason = "the steps of method='information' miss the dynamics slightly, which would add up"
        raise _refusal(solver, reason, "auto")


def _iterates(solver: str, objective: Objective, point: Array) -> methods.Iterates:
    if solver == "admm":
        return methods.admm(objective, point)
    if solver == "chambolle-pock":
        return methods.chambolle_pock(objective, point)
    if solver == "chambolle-pock-matrix-free":
        coordinates = choose_coordinates(objective, [])
        if coordinates is None:
            raise _refusal(solver, "products with its unstable dynamics overflow", "chambolle-pock")
        return methods.matrix_free_chambolle_pock(coordinates, point)
    if solver == "subgradient":
        direct = [penalty for penalty in objective.penalties if penalty.hard]
        kinds = "hard constraint and exact sensor"
    else:
        direct = [penalty for penalty in objective.penalties if not penalty.smooth]
        kinds = "constraint, exact sensor and nonsmooth loss"
    space: Space | None = choose_coordinates(objective, direct) if direct else Newton(objective)
    if space is None:
        reason = (
            f"it needs a cheap proximal operator, so each {kinds} must act directly on states of "
            "its own, in a model whose noise and prior are not singular, or else all on the "
            "noises of a model that is not explosive"
        )
        raise _refusal(solver, reason, "admm")
    if solver == "subgradient":
        return methods.subgradient(space, point)
    return methods.proximal_gradient(space, point, accelerated=solver == "fista")


class _Watch:
    """Raises InfeasibleError, through the interior-point method, if a violation stops falling."""

    def __init__(self, task: Task) -> None:
        self._task, self._due, self._before = task, _PATIENCE, math.inf
        self._asked = False

    def check(self, count: int, verdict: Verdict) -> None:
        if self._asked or count not in (1, self._due):
            return
        if not verdict.feasible and verdict.violation > 0.7 * self._before:
            self._asked = True
            solve_convex(self._task, Settings())
        self._due, self._before = max(2 * count, _PATIENCE), verdict.violation or math.inf


def _states(objective: Objective, point: Array) -> Array:
    return np.ascontiguousarray((point[-objective.n :] + objective.origin[-objective.n :]).T)


def _multipliers(
    objective: Objective, lowering: Lowering, multipliers: Sequence[Array | None]
) -> list[Array]:
    total, spans = objective.gather(multipliers), objective.spans[SENSORS + 1 :]
    return [
        np.ascontiguousarray(placement.multipliers(total[span].T))
        for placement, span in zip(lowering.placements, spans, strict=True)
    ]


def _filled(tested: list[Iteration]) -> list[Iteration]:
    """An iteration that was not tested has no objective, and the last test's error."""
    history: list[Iteration] = []
    for record in tested:
        for number in range(len(history) + 1, record.iteration):
            history.append(Iteration(number, None, None, history[-1].error, record.step_length))
        history.append(record)
    return history
