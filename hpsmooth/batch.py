"""The entry point for smoothing many series."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from hpsmooth import smoothing
from hpsmooth._arrays import to_count
from hpsmooth._batch.arguments import Argument, Options, guesses_differ, inputs_differ, to_models
from hpsmooth._batch.lazy import LazyBatchResult, dask_array_of, known_shape, smooth_lazily
from hpsmooth._batch.result import BatchResult, stack_shapes
from hpsmooth._batch.series import to_series
from hpsmooth._batch.solving import solve_batch
from hpsmooth._nonlinear.driver import to_guess
from hpsmooth._problem.lowering import Lowering
from hpsmooth._problem.task import to_constraints
from hpsmooth._solvers.settings import Monitor, choice, make_settings
from hpsmooth._tables import check_time_is_second
from hpsmooth._threads import processors
from hpsmooth.constraints import Constraint
from hpsmooth.losses import Loss
from hpsmooth.model import Model
from hpsmooth.results import Iteration

__all__ = ["BatchResult", "LazyBatchResult", "smooth_many"]


def smooth_many(
    models: Model | Iterable[Model],
    series: Any,
    *,
    workers: int | None = None,
    inputs: Any = None,
    constraints: Iterable[Constraint] | Constraint = (),
    observation_loss: Loss | Sequence[Loss | None] | None = None,
    transition_loss: Loss | Sequence[Loss | None] | None = None,
    covariance: str | None = None,
    lag_one: bool = False,
    initial_guess: Any = None,
    method: str = "auto",
    solver: str = "auto",
    tol: float = 1e-8,
    max_iter: int | None = None,
    callback: Callable[[Iteration], Any] | None = None,
    progress: bool = False,
) -> BatchResult | LazyBatchResult:
    """Smooth independent series, each as `smooth` would.

    A series that fails has its own `status` and `message`, and does not affect the others. One
    `ConvergenceWarning` sums up all the failures. An error that every series meets is raised.

    The arguments not listed here are those of `smooth`, and apply to all the series.

    Parameters
    ----------
    models
        One `Model`, or one for each series.
    series
        A (B, T, m) or (B, T) array, a list of series of any lengths, or a Dask array.
    workers
        The number of threads, which does not change the results. The default is one for each
        processor; but only one if functions of yours are called, and within a Dask task. -1 is
        always one for each processor.
    inputs, initial_guess
        As for `smooth`, for all the series; or with one more axis in front, or as a list, for each.
    progress
        Whether to count the finished series on stderr.

    Returns
    -------
    BatchResult
        Or a `LazyBatchResult` for a Dask array.
    """
    if workers is not None:
        every = isinstance(workers, int | np.integer) and workers == -1
        workers = processors() if every else to_count("workers", workers, 1)
    Monitor(callback, False)
    options = Options(
        to_constraints(constraints),
        observation_loss,
        transition_loss,
        make_settings(method, tol, max_iter, covariance, lag_one),
        choice("solver", solver, smoothing._SOLVERS),
        callback,
        workers,
        bool(progress),
    )
    check_time_is_second("series", series)
    lazy = dask_array_of(series)
    steps: int | None
    if lazy is None:
        data = to_series(series)
        count, steps, m = len(data), data.steps, data.rows.shape[1]
    else:
        count, steps, m = known_shape(lazy)
    listed = to_models(models, count)
    given = Argument(inputs, inputs is not None and inputs_differ(inputs, count, steps, listed))
    guesses = Argument(initial_guess, guesses_differ(initial_guess, count, steps))

    if lazy is not None:
        _try_out(listed, np.zeros((steps or 0, m)), given, guesses, options)
        return smooth_lazily(listed, series, given, guesses, options)
    part, error = solve_batch(listed, data, given, guesses, options)
    if error is not None:
        raise error
    empty = {}
    if not count:
        n, p = (listed[0]._structure.n, listed[0]._structure.p) if listed else (0, 0)
        shapes = stack_shapes(steps or 1, n, p, m, options.settings)
        empty = {name: np.empty((0, *shape)) for name, shape in shapes.items()}
    result = BatchResult([part], empty)
    result._warn()
    return result


def _try_out(
    models: list[Model], z: Any, inputs: Argument, guesses: Argument, options: Options
) -> None:
    """Check the arguments against a stand-in for lazy data, so that misuse is raised at once."""
    if not models:
        return
    rows = inputs.value
    if inputs.differs and len(rows):
        rows = np.zeros(np.shape(next(iter(rows))))
    task = options.task(models[0], z, rows)
    if guesses.value is not None and not guesses.differs:
        to_guess(task, guesses.value)
    lowering = Lowering(task)
    if task.is_convex:
        lowering.linear_problem()
