"""The arguments of `smooth_many` beside the series: those for all, and those for each."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hpsmooth._batch.series import holds_series
from hpsmooth._problem.task import Task, make_task
from hpsmooth._solvers.settings import Settings
from hpsmooth.constraints import Constraint
from hpsmooth.model import Model
from hpsmooth.results import Iteration


class Options(NamedTuple):
    """What all the series have in common."""

    constraints: tuple[Constraint, ...]
    observation_loss: Any
    transition_loss: Any
    settings: Settings
    solver: str
    callback: Callable[[Iteration], Any] | None
    workers: int | None
    progress: bool

    def task(self, model: Model, z: Any, inputs: Any) -> Task:
        losses = self.observation_loss, self.transition_loss
        return make_task(model, z, inputs, self.constraints, *losses)


class Argument(NamedTuple):
    value: Any
    differs: bool  # It has an entry for each series.

    def of(self, index: int | slice) -> Any:
        return self.value[index] if self.differs else self.value


def to_models(given: Any, count: int) -> list[Model]:
    """One for all, or one each."""
    if isinstance(given, Model):
        return [given]
    if not isinstance(given, Iterable) or isinstance(given, str | Mapping):
        raise TypeError(f"models must be a Model or a list of them, not {type(given).__name__}")
    models = list(given)
    for index, model in enumerate(models):
        if not isinstance(model, Model):
            raise TypeError(f"models[{index}] must be a Model, not {type(model).__name__}")
    if len(models) != count:
        raise ValueError(f"there are {len(models)} models for {count} series")
    return models[:1] if all(model is models[0] for model in models) else models


def _shape(given: Any) -> tuple[int, ...] | None:
    """None for a list of things that are not of one shape. A lazy array stays lazy."""
    if hasattr(given, "shape"):
        return None if holds_series(given) else tuple(given.shape)
    if not isinstance(given, list | tuple):
        return ()
    if not given or np.isscalar(given[0]):
        return (len(given),)
    shapes = {_shape(one) for one in given}
    shape = shapes.pop()
    return None if shapes or shape is None else (len(given), *shape)


def _for_each(name: str, given: Any, count: int) -> bool:
    if len(given) != count:
        raise ValueError(f"{name} has entries for {len(given)} series, but there are {count}")
    return True


def inputs_differ(given: Any, count: int, steps: int | None, models: list[Model]) -> bool:
    """Whether `inputs` are given for each series. `steps` is None if their lengths differ."""
    shape = _shape(given)
    if shape is None or len(shape) > 2:
        return _for_each("inputs", given, count)
    if shape != (count, steps):
        return False
    if count != steps:
        return True
    columns = {None if model.control is None else model.control.shape[-1] for model in models}
    if count > 1 and None in columns:
        raise ValueError(
            f"inputs of shape {shape} could be (steps, columns) or (series, steps); "
            "give them as (series, steps, columns)"
        )
    return columns == {1}


def guesses_differ(given: Any, count: int, steps: int | None) -> bool:
    """The same for `initial_guess`. Rows are steps if there is one for each step."""
    shape = _shape(given)
    if shape is None or len(shape) > 2:
        return _for_each("initial_guess", given, count)
    if len(shape) == 2 and shape[0] == count == steps and isinstance(given, list | tuple):
        return hasattr(given[0], "shape")  # A list of arrays has one for each series.
    return len(shape) == 2 and shape[0] == count != steps
