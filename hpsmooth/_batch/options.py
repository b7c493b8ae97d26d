"""The arguments of `smooth_many` other than its models and its series."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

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
