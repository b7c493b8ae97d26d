"""The exact penalty function by which the SQP method compares points:

    merit = objective + sum over rows of penalty * violation.

Each row has its own penalty, above its multipliers, so that units do not matter. With singular
noise the dynamics are such a constraint too.
"""

from __future__ import annotations

import math
import sys

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._nonlinear import measures
from hpsmooth._nonlinear.residuals import ROUNDING
from hpsmooth._nonlinear.subproblems import Step, Subproblems
from hpsmooth._nonlinear.trajectories import Point

_TINY = sys.float_info.min


def _worst_share(excess: Array, allowed: Array) -> float:
    # Python's floats overflow without a warning.
    pairs = zip(measures.extents(excess).tolist(), allowed.tolist(), strict=True)
    return float(max(size / (limit + _TINY) for size, limit in pairs))


class Merit:
    def __init__(self, subproblems: Subproblems, start: Point, tol: float) -> None:
        self._subproblems, self._tol = subproblems, tol
        self._penalties = [np.zeros(excess.shape[1]) for excess in start.excess]
        self._defect_penalty = 1.0
        self._state_units: Array  # What a defect is measured in.

    def __call__(self, point: Point) -> float:
        if point.objective == math.inf:
            return math.inf
        merit = point.objective + measures.charge(point.excess, self._penalties)
        return merit if point.defect is None else merit + self._defect_penalty * self._defect(point)

    def _defect(self, point: Point) -> float:
        assert point.defect is not None
        return measures.charge([point.defect], [1 / self._state_units])

    def update(self, point: Point, step: Step) -> float:
        """Make the step a direction of descent. Returns the fall of the merit that it predicts."""
        penalties = self._penalties
        for index, fixed in enumerate(self._subproblems.elastic):
            if fixed is None:
                penalties[index] = measures.next_penalties(
                    penalties[index], step.multipliers[index]
                )
            else:
                penalties[index] = fixed
        fall = point.objective + measures.charge(point.excess, penalties) - step.objective
        if point.defect is None:
            return fall
        spread = self._subproblems.spread
        if 0 in spread.tolist():
            spread = np.where(spread > 0, spread, measures.extents(point.x) + (not point.x.any()))
        self._state_units = spread + _TINY
        defect = self._defect(point)
        if defect:
            needed = (step.energy / 2 - 2 * fall) / defect
            self._defect_penalty = max(needed, self._defect_penalty / 2, 1.0)
        return fall + self._defect_penalty * defect

    def worst(self, point: Point) -> tuple[float, int]:
        """The largest violation, in allowances, and which of `excess` has it (-1: the dynamics)."""
        worst = [(0.0, -1)]
        if point.defect is not None:
            worst = [(_worst_share(point.defect, self._tol * self._state_units), -1)]
        for index, (unit, size) in enumerate(self._subproblems.row_units(point)):
            allowed = self._tol * unit + ROUNDING * size
            worst.append((_worst_share(point.excess[index], allowed), index))
        return max(worst)
