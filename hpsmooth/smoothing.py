"""The entry point for smoothing one series."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from hpsmooth._first_order.driver import SOLVERS as FIRST_ORDER
from hpsmooth._first_order.driver import solve_first_order
from hpsmooth._nonlinear.driver import solve_nonlinear, to_guess
from hpsmooth._problem.task import Task, make_task
from hpsmooth._solvers.convex import solve_convex
from hpsmooth._solvers.settings import Monitor, Settings, choice, make_settings
from hpsmooth.constraints import Constraint
from hpsmooth.errors import ConvergenceWarning
from hpsmooth.losses import Loss
from hpsmooth.model import Model
from hpsmooth.results import Iteration, SmoothResult, Status

__all__ = ["smooth"]

_SOLVERS = ("auto", "interior-point", *FIRST_ORDER)


def smooth(
    model: Model,
    z: ArrayLike,
    *,
    inputs: ArrayLike | None = None,
    constraints: Iterable[Constraint] | Constraint = (),
    observation_loss: Loss | Sequence[Loss | None] | None = None,
    transition_loss: Loss | Sequence[Loss | None] | None = None,
    covariance: str | None = None,
    lag_one: bool = False,
    initial_guess: ArrayLike | None = None,
    method: str = "auto",
    solver: str = "auto",
    tol: float = 1e-8,
    max_iter: int | None = None,
    callback: Callable[[Iteration], Any] | None = None,
    progress: bool = False,
) -> SmoothResult:
    """Estimate the states at every step from all the observations.

    It minimizes half the squared whitened prior residual plus the losses of the whitened transition
    and observation noises, under the constraints, in time linear in the number of steps.

    Parameters
    ----------
    model
        The `Model`.
    z
        The observations, (T, m) or (T,). NaN, a mask, None and pandas' NA mark what is missing.
    inputs
        (T, q), for the model's `control` or for its functions.
    constraints
        `Bounds`, `LinearConstraint`, `NonlinearConstraint`, `Monotone` or `NormBall` objects.
    observation_loss, transition_loss
        One loss, or a list with one for each component. The default is `Gaussian()`.
    covariance
        "diagonal" gives `std`, and "full" also `covariances`.
    lag_one
        Whether to give `lag_one_covariances`.
    initial_guess
        (T, n) or (n,): where a nonlinear or a first-order solve starts.
    method
        The recursion: "information", "tridiagonal", "riccati" or "kalman". "auto" takes the
        cheapest that is accurate.
    solver
        The optimization method. "auto" is "interior-point". The first-order methods are "admm",
        "chambolle-pock", "chambolle-pock-matrix-free", "fista", "proximal-gradient" and
        "subgradient". They need a convex problem, and give no covariances.
    tol, max_iter
        The relative accuracy of the objective, and the most iterations.
    callback
        Called with each `Iteration`. It may return True to stop.
    progress
        Whether to show the iterations on stderr.

    Raises
    ------
    InfeasibleError
        If the constraints cannot hold.
    UnobservableError
        If nothing determines some state.
    """
    task = make_task(model, z, inputs, constraints, observation_loss, transition_loss)
    settings = make_settings(method, tol, max_iter, covariance, lag_one)
    choice("solver", solver, _SOLVERS)
    monitor = Monitor(callback, progress) if callback is not None or progress else None
    try:
        result = _solve(task, settings, solver, initial_guess, monitor)
    finally:
        if monitor is not None:
            monitor.close()
    if not result.success:
        warnings.warn(
            f"smooth stopped after {result.iterations} iterations: {result.message}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _solve(
    task: Task,
    settings: Settings,
    solver: str = "auto",
    initial_guess: Any = None,
    monitor: Monitor | None = None,
) -> SmoothResult:
    """`smooth` after its checks, and without its warning."""
    if solver in FIRST_ORDER:
        guess = None if initial_guess is None else to_guess(task, initial_guess)
        result = solve_first_order(task, settings, solver, guess, monitor)
    elif task.is_convex:
        if initial_guess is not None:
            to_guess(task, initial_guess)
        result = solve_convex(task, settings, monitor)
    else:
        result = solve_nonlinear(task, settings, initial_guess, monitor)
    if not math.isfinite(result.objective) and result.status is Status.STALLED:
        result.message = "the states or the objective overflow"
    result._task = task
    return result
