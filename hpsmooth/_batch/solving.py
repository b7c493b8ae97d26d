"""Solves a batch that is in memory: jointly where it can, and else one series at a time."""

from __future__ import annotations

import functools
import math
from collections import Counter
from typing import Any

import numpy as np

from hpsmooth import _threads
from hpsmooth._arrays import to_array
from hpsmooth._batch.arguments import Argument, Options
from hpsmooth._batch.convex import Convex
from hpsmooth._batch.joint import Joint, state_shapes
from hpsmooth._batch.lanes import Lanes
from hpsmooth._batch.result import Part, stack_shapes
from hpsmooth._batch.series import Indices, Series
from hpsmooth._problem.task import PLAIN, to_losses
from hpsmooth._solvers.settings import Monitor, Settings
from hpsmooth._tables import labels_of
from hpsmooth.constraints import NonlinearConstraint
from hpsmooth.errors import InfeasibleError, UnobservableError
from hpsmooth.model import Model
from hpsmooth.results import SmoothResult, Status
from hpsmooth.smoothing import _solve


def _to_inputs(inputs: Argument) -> Series | None:
    if inputs.value is None:
        return None
    if inputs.differs and len(getattr(inputs.value, "shape", ())) in (2, 3):
        series = Series.of_array("inputs", inputs.value)
        series.load_all()
        return series
    return Series.of_list("inputs", list(inputs.value) if inputs.differs else [inputs.value])


def _is_gaussian(options: Options, models: list[Model]) -> bool:
    if options.constraints:
        return False
    if options.observation_loss is options.transition_loss is None:
        return True
    try:
        return all(
            to_losses("observation_loss", options.observation_loss, m or 0) is PLAIN
            and to_losses("transition_loss", options.transition_loss, p) is PLAIN
            for m, p in {(model._structure.m, model._structure.p) for model in models}
        )
    except (TypeError, ValueError):  # Each series that it concerns will report it.
        return False


def _joint(
    models: list[Model], series: Series, inputs: Series | None, options: Options
) -> Joint | None:
    """The way to solve some of the series together, if there is one."""
    joint: Joint
    if options.solver not in ("auto", "interior-point"):
        return None
    if _is_gaussian(options, models):
        if options.settings.method not in ("auto", "riccati"):
            return None
        joint = Lanes(models, series, inputs)
    elif len(models) == 1 and options.callback is None:
        joint = Convex(models[0], series, inputs, options)
    else:
        return None
    return joint if len(joint.order) else None


def _calls_back(options: Options, models: list[Model]) -> bool:
    """Whether a solve runs functions of the user's, which may not expect threads."""
    return (
        options.callback is not None
        or not all(model._linear for model in models)
        or any(isinstance(one, NonlinearConstraint) for one in options.constraints)
    )


def _failure(error: Exception, model: Model, z: Any, settings: Settings) -> SmoothResult:
    """A result of the usual shapes, full of NaN."""
    status, message = Status.ERROR, f"{type(error).__name__}: {error}"
    if isinstance(error, InfeasibleError | UnobservableError):
        infeasible = isinstance(error, InfeasibleError)
        status, message = Status.INFEASIBLE if infeasible else Status.UNOBSERVABLE, str(error)
    try:
        steps = len(z)
    except TypeError:
        steps = 0
    n, p = model._structure.n, model._structure.p
    m = model._structure.m or (z.shape[1] if len(getattr(z, "shape", ())) == 2 else 1)
    shapes = stack_shapes(steps, n, p, m, settings)
    blanks: dict[str, Any] = {name: np.full(shape, math.nan) for name, shape in shapes.items()}
    return SmoothResult(
        **blanks,
        objective=math.nan,
        status=status,
        message=message,
        method=settings.method,
        multipliers=[],
        iterations=0,
        history=[],
    )


def _check_room(models: list[Model], lengths: Indices, left: list[int], settings: Settings) -> None:
    """Results that cannot all be held would otherwise fail only after a long time."""
    steps: Counter[int] = Counter()
    for index in left:
        steps[models[index % len(models)]._structure.n] += lengths.item(index)
    size = sum(
        count * math.prod(shape)
        for n, count in steps.items()
        for shape in state_shapes(n, settings).values()
    )
    try:
        np.empty(size)
    except MemoryError:
        raise MemoryError(f"the results of the series need {size * 8e-9:.3g} GB") from None


def solve_batch(
    models: list[Model], series: Series, inputs: Argument, guesses: Argument, options: Options
) -> tuple[Part, Exception | None]:
    """Also returns the first series' error, if every series raised one."""
    count, settings = len(series), options.settings
    rows = _to_inputs(inputs)
    if guesses.differs and len(getattr(guesses.value, "shape", ())) < 2:
        guesses = Argument(list(guesses.value), True)
    elif guesses.value is not None:
        guesses = Argument(to_array("initial_guess", guesses.value), guesses.differs)
    others: dict[int, SmoothResult] = {}
    errors: dict[int, Exception | None] = {}

    def solve_one(index: int) -> int:
        model, z = models[index % len(models)], series[index]
        try:
            task = options.task(model, z, None if rows is None else rows[index % len(rows)])
            if index not in series.odd:
                task = task._replace(labels=series.labels_of(index))
            monitor = None if options.callback is None else Monitor(options.callback, False)
            others[index] = _solve(task, settings, options.solver, guesses.of(index), monitor)
        except MemoryError:
            raise
        except Exception as error:
            others[index] = failure = _failure(error, model, z, settings)
            failure._labels = labels_of(z) if index in series.odd else series.labels_of(index)
            if failure.status is Status.ERROR:
                errors[index] = None if index else error
        return 1

    joint = _joint(models, series, rows, options) if count and guesses.value is None else None
    workers = options.workers or (1 if _calls_back(options, models) else _threads.processors())
    progress = _threads.Progress(count) if options.progress else None
    try:
        if joint is None:
            series.load_all()
            left = list(range(count))
        else:
            jobs = joint.jobs(settings, workers)
            _threads.run(jobs, min(workers, len(jobs)), progress)
            left = (~joint.outputs.trusted).nonzero()[0].tolist()
        series.release()
        if left:
            _check_room(models, series.lengths, left, settings)
            each = (functools.partial(solve_one, index) for index in left)
            _threads.run(each, min(workers, len(left)), progress)
    finally:
        if progress is not None:
            progress.close()
    part = Part(count, joint, {index: others[index] for index in left})
    return part, errors[0] if count and len(errors) == count else None
