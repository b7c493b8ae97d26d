"""The likelihood of the series: over a model's free arguments, or over a builder's parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._filtering.driver import run_filter
from hpsmooth._fitting.ascent import Surface
from hpsmooth._fitting.free import Covariance, Free
from hpsmooth._fitting.score import SCORED, Slope, score
from hpsmooth._fitting.starts import noise_variances, sensor_variances
from hpsmooth._problem.task import Task
from hpsmooth.model import Model

_DECADE = math.log(10) / 2  # Of a variance, in the log of its root.
_EM_STEPS, _EM_GAIN = 20, 0.1  # EM is sure-footed far from the maximum, and slow near it.
_FLAT = 0.05  # A variance matters if the log-likelihood changes this much without it.


def _pooled(tasks: list[Task], models: list[Model]) -> float:
    return math.fsum(
        run_filter(task._replace(model=model)) for task, model in zip(tasks, models, strict=True)
    )


class FreeArguments(Surface):
    def __init__(self, tasks: list[Task], free: list[Free], tol: float, max_iter: int) -> None:
        super().__init__(tol, max_iter)
        self.tasks, self.free = tasks, free
        edges = [0, *itertools.accumulate(len(one.given) for one in free)]
        self.places = [slice(*pair) for pair in itertools.pairwise(edges)]
        self.uses_score = not SCORED.isdisjoint(one.name for one in free) and all(
            task.is_convex and task.model.cross_cov is None for task in tasks
        )
        self.reach = np.full(edges[-1], np.inf)
        self.logs: list[int] = []  # Where the logs of standard deviations are.
        for one, place in zip(free, self.places, strict=True):
            if isinstance(one, Covariance):
                self.reach[place] = np.where(np.arange(len(one.given)) < one.logs, 2.0, 0.5)
                self.logs += range(place.start, place.start + one.logs)
        sensors = sensor_variances(tasks)
        self._suggested = {
            "observation_cov": sensors,
            "transition_cov": noise_variances(max(tasks, key=lambda task: len(task.z)), sensors),
        }
        self.natural = self._start(1.0)
        self.lower, self.upper = np.full(edges[-1], -np.inf), np.full(edges[-1], np.inf)
        for index in self.logs:
            self.lower[index] = self.natural[index] - 40 * _DECADE

    def _start(self, ratio: float) -> Array:
        """From the data's scale, with the transition noise at this share of the sensors'."""
        shares = {"transition_cov": ratio, "observation_cov": 1.0}
        return np.concatenate([
            one.numbers_for(self._suggested[one.name] * shares[one.name])
            if isinstance(one, Covariance) and one.name in self._suggested
            else one.given
            for one in self.free
        ])  # fmt: skip

    def models(self, x: Array) -> list[Model]:
        made: dict[int, Model] = {}
        for task in self.tasks:
            if id(task.model) not in made:
                made[id(task.model)] = task.model.replace(**{
                    one.name: one.value(x[place], task.model)
                    for one, place in zip(self.free, self.places, strict=True)
                })  # fmt: skip
        return [made[id(task.model)] for task in self.tasks]

    def evaluate(self, x: Array) -> float:
        return _pooled(self.tasks, self.models(x))

    def _slopes(self, x: Array) -> list[dict[str, Slope]]:
        names = [one.name for one in self.free]
        with np.errstate(all="ignore"):
            return [
                score(task._replace(model=model), names)
                for task, model in zip(self.tasks, self.models(x), strict=True)
            ]

    def _gradient(self, x: Array, slopes: list[dict[str, Slope]]) -> Array:
        gradient = np.zeros(len(x))
        for task, known in zip(self.tasks, slopes, strict=True):
            for one, place in zip(self.free, self.places, strict=True):
                slope = known.get(one.name)
                part = None if slope is None else one.gradient(x[place], slope, task.model)
                gradient[place] += np.nan if part is None else part
        return gradient

    def score(self, x: Array) -> Array:
        return self._gradient(x, self._slopes(x)) if self.uses_score else super().score(x)

    def begin(self) -> None:
        """Start from the likeliest of the given model and a few at the data's scale; then EM."""
        if self.uses_score:  # The likelihoods need no memory, so a lack of it would show late.
            longest = max(self.tasks, key=lambda task: len(task.z))
            np.empty((len(longest.z), *longest.model._structure.G.shape[1:]))
        given = np.concatenate([one.given for one in self.free])
        starts = [self._start(ratio) for ratio in (1, 1e-2, 1e-4, 1e-6)]
        heights = [self(x) for x in (*starts, given)]
        best = int(np.argmax(heights))
        if heights[best] == -math.inf:
            self.lower = np.minimum(self.lower, given - 1)
            self.move(given, self.evaluate(given))
        else:
            self.move([*starts, given][best], heights[best])
        for _ in range(_EM_STEPS if self.uses_score and self.logs else 0):
            before = self.height
            if not self.take_best([self._em_step()]) or self.height < before + _EM_GAIN:
                break

    def _em_step(self) -> Array:
        x, slopes = self.x.copy(), self._slopes(self.x)
        gradient = self._gradient(x, slopes)
        for one, place in zip(self.free, self.places, strict=True):
            if isinstance(one, Covariance) and np.isfinite(gradient[place]).all():
                parts: list[Any] = [known[one.name] for known in slopes]
                entries = sum(part.entries for part in parts) if one.form == "full" else None
                total = Slope(np.asarray(entries), counts=np.sum([p.counts for p in parts], axis=0))
                x[place] = one.maximize(x[place], gradient[place], total)
        return np.maximum(x, self.lower)

    def leap(self) -> None:
        """A logarithm hides the slope at zero. Raise a tiny variance if that pays, or drop it."""
        for index in self.logs:
            without = self.varied(index, -np.inf)
            height = self(without)
            if not abs(height - self.height) < _FLAT:
                continue
            sizes = self.natural[index] + _DECADE * np.arange(2, -25, -1)
            if self.take_best(self.varied(index, size) for size in sizes[sizes > self.x[index]]):
                continue
            if self.x[index] == -np.inf or height < self.height - self.tol / 100:
                continue
            # A variance that the data say nothing about stays as it is.
            if self(self.varied(index, self.natural[index])) < height - self.tol:
                self.x, self.height = without, height
                self.trace[-1] = height

    @property
    def unbounded(self) -> bool:
        """Whether a variance has collapsed, and the likelihood still grows as it shrinks."""
        collapsed = [i for i in self.logs if -np.inf < self.x[i] < self.lower[i] + 10 * _DECADE]
        raised = self.x.copy()
        raised[collapsed] += _DECADE
        return bool(collapsed) and self(raised) < self.height - _FLAT

    def fitted(self) -> list[Model]:
        """A model in continuous time stays one, if its noise was only scaled."""
        models, names = self.models(self.x), [one.name for one in self.free]
        if "transition_cov" not in names or {"transition", "control"}.intersection(names):
            return models
        index = names.index("transition_cov")
        noise, number = self.free[index], self.x[self.places[index].start]
        if not isinstance(noise, Covariance) or noise.form != "scale" or noise.blank:
            return models
        clocks = [task.model._clock for task in self.tasks]
        return [
            model._with_clock(clock and clock.scaled(math.exp(2 * number)))
            for model, clock in zip(models, clocks, strict=True)
        ]


class BuiltModels(Surface):
    """`build` gives the checked tasks for some parameters."""

    def __init__(
        self,
        build: Callable[[Array], list[Task]],
        bounds: tuple[Array, Array],
        tol: float,
        max_iter: int,
    ) -> None:
        super().__init__(tol, max_iter)
        self.build, (self.lower, self.upper) = build, bounds
        self.reach = np.full(len(self.lower), np.inf)

    def evaluate(self, x: Array) -> float:
        return math.fsum(map(run_filter, self.build(x)))

    def begin(self, start: Array) -> None:
        """Positive parameters may be off by decades: together, or each that must be positive."""
        self._start = start
        self.move(start, self.evaluate(start))
        together = np.flatnonzero((start > 0) & (self.upper > 1))
        for group in [together, *np.argwhere((start > 0) & (self.lower >= 0))]:
            for factor in (10, 0.1):
                for _ in range(100):
                    x, before = self.x.copy(), self.height
                    x[group] *= factor
                    if not self.take_best([x]) or self.height < before + 1:
                        break

    def leap(self) -> None:
        """A parameter may lie on a plateau, as the logarithm of a tiny variance does."""
        for index, side in itertools.product(range(len(self.x)), (1, -1)):
            here = self.x[index]
            step = side * max(abs(here), abs(self._start[index] - here)) / 16 or side
            points = (self.varied(index, here + step * 1.5**power) for power in range(18))
            self.take_best(itertools.takewhile(lambda x: self(x) > self.height - _FLAT, points))
