"""The variables and the metric in which a gradient method takes its steps.

A `Newton` step is a solve with the factored system, so stiffness does not slow it. But no proximal
operator is cheap in that metric. `States` and `Noises` have a diagonal metric and need only
products. There a penalty has a cheap operator if each of its rows is a multiple of one variable.
"""

from __future__ import annotations

import abc
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpsmooth._arrays import Array
from hpsmooth._first_order.objective import Objective
from hpsmooth._first_order.penalties import Penalty, dot
from hpsmooth._stacks import pseudo_inverse

_PROBES, _POWER_ITERATIONS = 24, 40
_MARGIN = 1.1  # Power iteration approaches the norm from below.
_SINGULAR = 1e-6  # Of G times its pseudo-inverse, against the identity.


class Space(abc.ABC):
    """The metric bounds the curvature of the smooth penalties, so a step of length 1 is safe."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    @abc.abstractmethod
    def descend(self, point: Array, forces: list[Array | None], length: float = 1.0) -> Array:
        """A proximal gradient step. It fills in the forces of the penalties that have None."""


class Newton(Space):
    def descend(self, point: Array, forces: list[Array | None], length: float = 1.0) -> Array:
        return point + length * self.objective.operator.step(self.objective.gather(forces))


class Coordinates(Space):
    """Variables (rows, steps) with a diagonal metric. Call `prepare` before any step."""

    metric: Array
    _first: int  # The variables' first component, in v = (x, w).
    _size: int

    @abc.abstractmethod
    def lift(self, variables: Array) -> Array:
        """The change of a point for a change of the variables."""

    @abc.abstractmethod
    def pull(self, forces: Array) -> Array:
        """The transpose of `lift`."""

    def can_separate(self, penalties: Sequence[Penalty]) -> bool:
        """Whether each acts on variables of its own. If so, `descend` applies their operators."""
        objective = self.objective
        self._direct: dict[Penalty, tuple[NDArray[np.intp], Array]] = {}
        table = np.zeros((objective.shape[0], objective.n + objective.problem.G.shape[2]))
        for block, span in zip(objective.problem.blocks, objective.spans, strict=True):
            rows = block.coefficients
            if len(rows) and (rows == rows[:1]).all():
                table[span, : rows.shape[2]] = rows[0]
        taken = np.zeros((self._size, objective.shape[1]))
        for penalty in penalties:
            rows = table[penalty.at[0]]
            own = rows[:, self._first : self._first + self._size]
            if (np.count_nonzero(rows, axis=1) != 1).any() or not own.any(axis=1).all():
                return False
            variables = np.abs(own).argmax(axis=1)
            if len(set(variables)) < len(variables):
                return False
            taken[variables] += penalty.live
            self._direct[penalty] = variables, own.sum(axis=1, keepdims=True)
        return bool(taken.max() <= 1)

    def prepare(self) -> bool:
        """Take the diagonal of the Hessian, times the norm that it leaves. False on overflow."""
        weights, random = self.objective.weights, np.random.default_rng(0)
        roots = np.sqrt(weights)
        probes = (roots * random.choice((-1.0, 1.0), roots.shape) for _ in range(_PROBES))
        metric = np.asarray(sum(self.pull(probe) ** 2 for probe in probes)) / _PROBES
        metric[metric == 0] = 1  # These variables have no effect.
        for penalty, (variables, scales) in self._direct.items():
            if penalty.grouped:
                metric[variables] = (metric[variables] / scales**2).max(axis=0) * scales**2
        vector, norm = random.normal(size=metric.shape) / np.sqrt(metric), 1.0
        for _ in range(_POWER_ITERATIONS):
            vector = self.pull(weights * self.lift(vector / norm)) / metric
            norm = np.sqrt(dot(vector, metric * vector))
        self.metric = metric * (_MARGIN * norm)
        return bool(np.isfinite(self.metric).all())

    def descend(self, point: Array, forces: list[Array | None], length: float = 1.0) -> Array:
        steps = length / self.metric
        change = -steps * self.pull(self.objective.gather(forces))
        for index, penalty in enumerate(self.objective.penalties):
            if penalty in self._direct:
                variables, scales = self._direct[penalty]
                trial = point[penalty.at] + scales * change[variables]
                u = forces[index] = penalty.multiplier(trial, 1 / (steps[variables] * scales**2))
                change[variables] -= steps[variables] * scales * u
        return point + self.lift(change)


class States(Coordinates):
    """The states, as in the survey. They fix the noises only if G and the prior are invertible."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._first, self._size = 0, objective.n
        pairs = [
            (matrix, pseudo_inverse(matrix))
            for matrix in (objective.problem.G, objective.problem.prior.root[None])
        ]
        self.exists = all(
            matrix.shape[-1] == objective.n
            and np.abs(inverse @ matrix - np.eye(objective.n)).max(initial=0.0) < _SINGULAR
            for matrix, inverse in pairs
        )
        self._G_inverse, self._root_inverse = (inverse for _, inverse in pairs)

    def lift(self, variables: Array) -> Array:
        n = self._size
        v = np.zeros((2 * n, variables.shape[1]))
        jumps = variables[:, 1:] - _by_step(self.objective.problem.A, variables[:, :-1])
        v[:n], v[n:, :-1] = variables, _by_step(self._G_inverse, jumps)
        return self.objective.operator.image(v, self._root_inverse[0] @ variables[:, 0])

    def pull(self, forces: Array) -> Array:
        objective, n = self.objective, self._size
        gradient = objective.operator.gradient(forces)
        total, costates = gradient[:n], _by_step(self._G_inverse.swapaxes(1, 2), gradient[n:, :-1])
        total[:, 1:] += costates
        total[:, :-1] -= _by_step(objective.problem.A.swapaxes(1, 2), costates)
        total[:, 0] += forces[objective.prior_rows, 0] @ self._root_inverse[0]
        return total


class Noises(Coordinates):
    """The white noises, and w0 down the first column of some more rows. They suit any model."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._first, self._size = objective.n, objective.problem.G.shape[2]

    def lift(self, variables: Array) -> Array:
        objective, n, p = self.objective, self._first, self._size
        v, prior = np.empty((n + p, variables.shape[1])), variables[p:, 0]
        v[n:], v[:n, 0] = variables[:p], objective.problem.prior.root @ prior
        v[:n, 1:] = _by_step(objective.problem.G, variables[:p, :-1])
        objective.operator.propagate(v[:n], False)
        return objective.operator.image(v, prior)

    def pull(self, forces: Array) -> Array:
        objective, n, p = self.objective, self._first, self._size
        gradient = objective.operator.gradient(forces)
        objective.operator.propagate(gradient[:n], True)
        total = np.concatenate([gradient[n:], forces[objective.prior_rows]])
        total[:p, :-1] += _by_step(objective.problem.G.swapaxes(1, 2), gradient[:n, 1:])
        total[p:, 0] += gradient[:n, 0] @ objective.problem.prior.root
        return total


def _by_step(stack: Array, series: Array) -> Array:
    """Each matrix times its column of the (rows, steps) series."""
    return stack[0] @ series if len(stack) == 1 else np.einsum("kij,jk->ik", stack, series)


def choose_coordinates(objective: Objective, direct: Sequence[Penalty]) -> Coordinates | None:
    """Variables in which the penalties `direct` have cheap proximal operators, if there are any."""
    states = States(objective)
    for space in [states] * states.exists + [Noises(objective)]:
        if space.can_separate(direct) and space.prepare():
            return space
    return None
