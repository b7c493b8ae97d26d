"""A sum of penalties over the points that obey the dynamics: units, start and optimality.

Points are measured from a least-squares solution, so large offsets in the states cost no digits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._first_order.operators import Operator
from hpsmooth._first_order.penalties import Penalty, dot
from hpsmooth._first_order.translation import Translation
from hpsmooth._problem.lowering import Lowering
from hpsmooth._problem.stages import NOISES, Term
from hpsmooth._solvers.outcomes import SOLVED, UNOBSERVABLE
from hpsmooth._stacks import pseudo_inverse

_ROUNDING = 16 * np.finfo(float).eps
_GROSS = 100.0  # A residual, in standard deviations, that would drag the start away.
_NEGLIGIBLE = 1e-6  # An objective that counts as zero, if the whitened data are at least 1.


class Verdict(NamedTuple):
    objective: float
    violation: float
    error: float
    feasible: bool
    optimal: bool


class Objective(Translation):
    """Call `start` first. Lists of weights or multipliers have an array for each penalty."""

    def __init__(self, lowering: Lowering, method: str) -> None:
        super().__init__(lowering)
        problem, self.n = self.problem, lowering.structure.n
        self.shape = (self.prior_rows.stop + self.n, problem.steps)
        for block in problem.blocks:
            target, weights = np.zeros((2, problem.steps, block.coefficients.shape[1]))
            block.terms.append(Term(target, problem.steps, weights=weights))
        self.operator = Operator(problem, method)
        self.origin = np.zeros(self.shape)
        self._count = sum(int(penalty.live.sum()) for penalty in self.penalties)
        self._allowances: dict[Penalty, tuple[Array, Array]] = {}

    @property
    def bases(self) -> list[Array]:
        return [penalty.base for penalty in self.penalties]

    def gather(self, parts: Sequence[Array | None]) -> Array:
        """Add up an array for each penalty, in the layout of a point."""
        total = np.zeros(self.shape)
        for penalty, part in zip(self.penalties, parts, strict=True):
            if part is not None:
                total[penalty.at] += part
        return total

    def weigh(self, weights: Sequence[Array]) -> Array:
        return self.gather([w * one.live for one, w in zip(self.penalties, weights, strict=True)])

    def factor(self, weights: Sequence[Array]) -> int:
        """Factor the system with these weights. Returns an Outcome."""
        self.weights = self.weigh(weights)
        pulls = self.gather(
            [w * one.anchor for one, w in zip(self.penalties, weights, strict=True)]
        )
        targets = pulls / np.where(self.weights > 0, self.weights, 1.0) + self.origin
        for block, span in zip(self.problem.blocks, self.spans, strict=True):
            term = block.terms[0]
            assert term.weights is not None
            term.target[:], term.weights[:] = targets[span].T, self.weights[span].T
        return self.operator.factor()

    def start(self) -> int:
        """Find the origin and the constraints' units, and factor with `bases`. An Outcome."""
        weights = self.bases
        outcome = self.factor(weights)
        if outcome == UNOBSERVABLE:  # Exact sensors and equalities may yet determine the states.
            weights = [_provisional_weight(penalty) for penalty in self.penalties]
            outcome = self.factor(weights)
        if outcome != SOLVED:
            return outcome
        origin = self.operator.minimum()
        limits = [penalty for penalty in self.penalties if not penalty.is_loss]
        spreads = self._spreads() if limits else origin
        origin, reweighted = self._discount_outliers(origin, weights)
        if limits:
            self._find_units(limits, origin, spreads)
        losses = [(one, np.abs(origin[one.at])) for one in self.penalties if one.is_loss]
        largest = max((fit.max() for _, fit in losses), default=0.0)
        self._negligible = _NEGLIGIBLE * min(largest, 1) ** 2
        # What the rounding errors of a perfect fit would cost.
        self._rounding = sum(
            float((one.base * one.live * (_ROUNDING * fit) ** (1 + one.smooth)).sum())
            for one, fit in losses
        )
        self.move_origin(origin)
        if limits or reweighted:
            outcome = self.factor(self.bases)
        self._variances = 1 / np.where(self.weights > 0, self.weights, math.inf)
        return outcome

    def move_origin(self, point: Array) -> None:
        """Measure points from this one."""
        for penalty in self.penalties:
            penalty.move_origin(point[penalty.at])
        self.origin = self.origin + point

    def _spreads(self) -> Array:
        """The posterior standard deviation of each entry, roughly, from three fixed draws."""
        random, roots = np.random.default_rng(0), np.sqrt(12 * self.weights)
        draws = (self.operator.step(roots * (random.random(self.shape) - 0.5)) for _ in range(3))
        return np.sqrt(sum(draw**2 for draw in draws) / 3)

    def _discount_outliers(self, point: Array, weights: list[Array]) -> tuple[Array, bool]:
        """Reweight the least squares until gross residuals no longer move the solution."""
        robust = [one.is_loss and not one.quadratic for one in self.penalties]
        for attempt in range(60):
            sizes = [
                np.maximum(one.excess(point[one.at]), 1) if cut else np.ones((1, 1))
                for one, cut in zip(self.penalties, robust, strict=True)
            ]
            if max(size.max() for size in sizes) < _GROSS:
                return point, attempt > 0
            if self.factor([w / size for w, size in zip(weights, sizes, strict=True)]) != SOLVED:
                break
            before, point = point, self.operator.minimum()
            moves = (
                (np.abs(point[one.at] - before[one.at]) * one.live / size).max()
                for one, size, cut in zip(self.penalties, sizes, robust, strict=True)
                if cut
            )
            if max(moves) < 0.05:
                break
        return point, True

    def _magnitudes(self, point: Array) -> Array:
        """For each row, the size of the numbers that are added up in c'v."""
        extents = np.abs(point).max(axis=1)
        extents = np.concatenate([extents[-self.n :], extents[self.spans[NOISES]]])
        largest = (np.abs(block.coefficients).max(0, initial=0.0) for block in self.problem.blocks)
        return np.concatenate([rows @ extents[: rows.shape[1]] for rows in largest])[:, None]

    def _find_units(self, limits: list[Penalty], origin: Array, spreads: Array) -> None:
        """A row's unit is its spread. The size of its numbers, if less, sets its allowance."""
        magnitudes, reaches = self._magnitudes(origin), self._magnitudes(spreads)
        for penalty in limits:
            rows, counts = penalty.at[0], penalty.live.sum(axis=1, keepdims=True).clip(1)
            sizes = magnitudes[rows] + np.abs(penalty.anchor).sum(axis=1, keepdims=True) / counts
            roundings = _ROUNDING * (magnitudes[rows] + reaches[rows])
            pairs = zip(spreads[penalty.at], penalty.live, strict=True)
            units = np.array([[np.median(row[live]) if live.any() else 0] for row, live in pairs])
            if penalty.grouped:
                units[:] = np.sqrt((units**2).mean())
                sizes, roundings = sizes.max(keepdims=True), roundings.sum(keepdims=True)
            units = np.where(units > roundings, units, sizes + reaches[rows])  # Nothing moves it.
            units[units == 0] = 1
            penalty.base = 1 / units**2
            self._allowances[penalty] = (
                np.where(sizes > 0, np.minimum(units, sizes), units),
                roundings,
            )

    def point_near(self, states: Array) -> Array:
        """The point nearest to the (steps, n) states, which need not obey the dynamics."""
        problem, x = self.problem, states - self.origin[-self.n :].T
        jumps = x[1:, :, None] - problem.A @ x[:-1, :, None]
        v = np.zeros((self.n + problem.G.shape[2], problem.steps))
        v[: self.n], v[self.n :, :-1] = x.T, (pseudo_inverse(problem.G) @ jumps)[:, :, 0].T
        wanted = self.operator.image(v, pseudo_inverse(problem.prior.root[None])[0] @ x[0])
        return self.operator.step(-self.weights * wanted)

    def judge(self, point: Array, multipliers: Sequence[Array | None], tol: float) -> Verdict:
        """Test the conditions for a minimum. None stands for a smooth penalty's own slope.

        For multipliers u, the objective at y is above that at y* by at most the penalties' gaps
        plus u'(y - y*). One solve gives the correction that makes u vanish on every such
        difference. Its norm is the imbalance, in standard deviations, and the root of the
        objective stands in for the distance from y to y*.
        """
        objective = gap = violation = 0.0
        feasible, forces = True, []
        for penalty, given in zip(self.penalties, multipliers, strict=True):
            y = point[penalty.at]
            forces.append(penalty.slope(y) if given is None else given)
            cost, own_gap = penalty.measure(y, forces[-1])
            if penalty.hard:
                excess, (scales, roundings) = penalty.excess(y), self._allowances[penalty]
                violation = max(violation, float(excess.max()))
                feasible &= bool((excess <= tol * scales + roundings).all())
                own_gap = max(own_gap - float((np.abs(forces[-1]) * roundings).sum()), 0.0)
            objective, gap = objective + cost, gap + own_gap
        correction = self.weights * self.operator.step(self.gather(forces))
        # An outlier may make the objective huge. That must not loosen the test of the rest.
        scale = min(max(objective, self._negligible), self._count)
        error = gap + math.sqrt(dot(correction, correction * self._variances) * scale)
        if feasible and math.isfinite(error):  # No penalty is negative.
            error = min(error, objective)
        optimal = feasible and (error <= tol * scale or objective <= self._rounding < math.inf)
        return Verdict(objective, violation, error, feasible, optimal)


def _provisional_weight(penalty: Penalty) -> Array:
    if penalty.is_loss or not penalty.is_equality:
        return penalty.base
    weights = np.ones(penalty.base.shape)
    for row, live in enumerate(penalty.live):
        targets = penalty.anchor[row, live]
        if targets.any():
            weights[row] = 1 / (
                np.mean(np.diff(targets, prepend=targets[0]) ** 2) or targets[0] ** 2
            )
    return weights
