"""Climbs a log-likelihood by the BFGS method, within bounds.

A difference of log-likelihoods has no units. So each parameter is measured in the step that bends
the log-likelihood by about one, which is its standard error if the others are held. That sets the
first Hessian and the steps of the differences, whatever the units of the parameters.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth.results import Status

_DIFFERENCE = 1e-3  # In standard errors.
_NEGLIGIBLE = 1e-4  # A gain that rounding may hide, and that no inference would notice.


class Surface:
    """A function to maximize, and the point that has been reached."""

    lower: Array
    upper: Array
    reach: Array  # The longest step of each parameter.
    uses_score = False

    def __init__(self, tol: float, max_iter: int) -> None:
        self.tol, self.max_iter = tol, max_iter
        self.x, self.height = np.empty(0), -math.inf
        self.trace: list[float] = []

    def evaluate(self, x: Array) -> float:
        """May raise."""
        raise NotImplementedError

    def score(self, x: Array) -> Array:
        """The gradient, with NaN for what differences must supply."""
        return np.full(len(x), np.nan)

    def leap(self) -> None:
        """Try moves that a gradient would not suggest."""

    def __call__(self, x: Array) -> float:
        """-inf outside the bounds, and where the model is not valid."""
        if ((x < self.lower) & (x > -np.inf)).any() or (x > self.upper).any():
            return -math.inf
        try:
            with np.errstate(all="ignore"):
                height = self.evaluate(x)
        except (ValueError, ArithmeticError):
            return -math.inf
        return height if math.isfinite(height) else -math.inf

    @property
    def spent(self) -> bool:
        return len(self.trace) > self.max_iter

    def move(self, x: Array, height: float) -> None:
        self.x, self.height = x, height
        self.trace.append(height)

    def varied(self, index: int, value: float) -> Array:
        x = self.x.copy()
        x[index] = value
        return x

    def take_best(self, points: Iterable[Array]) -> bool:
        """Move to the highest, if that is a gain."""
        if self.spent:
            return False
        pairs = ((x, self(x)) for x in points)
        x, height = max(pairs, key=lambda pair: pair[1], default=(self.x, -math.inf))
        if height <= self.height + self.tol:
            return False
        self.move(x, height)
        return True


def _differences(surface: Surface, index: int, h: float) -> tuple[float, float]:
    """The first and the second, over steps of h: one-sided at an edge, NaN if no side has room."""

    def rise(steps: int) -> float:
        return surface(surface.varied(index, surface.x[index] + steps * h)) - surface.height

    right, left = rise(1), rise(-1)
    if min(right, left) > -math.inf:
        return (right - left) / 2, right + left
    side, near = (1, right) if right > left else (-1, left)
    far = rise(2 * side) if near > -math.inf else near
    return (side * (2 * near - far / 2), far - 2 * near) if far > -math.inf else (math.nan,) * 2


def _unit(surface: Surface, index: int, guess: float) -> float:
    h, short, long = min(guess, surface.reach[index]), 0.0, math.inf
    for _ in range(40):
        slope, bend = map(abs, _differences(surface, index, h))
        if 1e-3 <= bend <= 1:
            return min(h / math.sqrt(bend), surface.reach[index])
        if bend < 1e-3:
            if h >= surface.reach[index] or slope > 1e3:
                return h
            short = h
        else:
            long = h
        if long < 3 * short:
            return short
        h *= min(max(math.sqrt(0.05 / bend), 1e-2), 1e2) if bend > 0 else 1e2 if bend == 0 else 0.1
        h = min(h if short < h < long else math.sqrt(short * long), surface.reach[index])
    return guess


def _gradient(surface: Surface, units: Array) -> Array:
    """In those units."""
    gradient = surface.score(surface.x) * units
    gradient[units == 0] = 0
    for index in np.flatnonzero(~np.isfinite(gradient)).tolist():
        gradient[index] = _differences(surface, index, _DIFFERENCE * units[index])[0] / _DIFFERENCE
    return np.nan_to_num(gradient)


def _direction(surface: Surface, hessian: Array, gradient: Array, units: Array) -> Array:
    """Newton's, over the parameters that no bound stops."""
    at_lower, at_upper = surface.x <= surface.lower, surface.x >= surface.upper
    free, direction = units > 0, gradient
    while True:
        free &= ~(at_lower & (direction < 0) | at_upper & (direction > 0))
        direction = np.zeros(len(units))
        direction[free] = np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
        if not (at_lower & (direction < 0) | at_upper & (direction > 0)).any():
            return direction


def _search(surface: Surface, step: Array, slope: float) -> bool:
    """Move along a step whose first-order gain is `slope`. Returns whether any length gains."""
    moving = step != 0
    ends = np.where(step > 0, surface.upper, surface.lower)
    room = np.full(len(step), np.inf)
    room[moving] = (ends[moving] - surface.x[moving]) / step[moving]
    longest = min(room.min(), (surface.reach[moving] / np.abs(step[moving])).min(initial=np.inf))

    def attempt(length: float) -> tuple[Array, float]:
        x = np.where(room <= length, ends, surface.x + length * step)
        return x, surface(x)

    length = min(1.0, longest)
    x, height = attempt(length)
    if length < 1 and room.min() == length and length * slope < surface.tol and height > -math.inf:
        surface.move(x, height)  # It was all but at that bound.
        return True
    for _ in range(12):  # A quadratic gains half of the first-order gain.
        if length >= longest or height - surface.height < 0.6 * length * slope:
            break
        length = min(2.5 * length, longest)
        further = attempt(length)
        if further[1] <= height:
            surface.move(x, height)
            return True
        x, height = further
    while not height - surface.height > 1e-4 * length * slope:
        if length * slope < surface.tol / 100 or length < 1e-30:
            return False
        shortfall = length * slope - (height - surface.height)
        length *= min(max(length * slope / (2 * shortfall), 0.1), 0.5)
        x, height = attempt(length)
    surface.move(x, height)
    return True


def _round(surface: Surface, units: Array, hessian: Array) -> float:
    """Climb while these units serve. Returns the gain that the last step had in sight."""
    gradient, promise = _gradient(surface, units), math.inf
    for _ in range(25 + 5 * len(units)):
        direction = _direction(surface, hessian, gradient, units)
        promise, before = float(gradient @ direction) / 2, surface.x
        if promise <= surface.tol / 100 or surface.spent:
            break
        if not _search(surface, direction * units, 2 * promise):
            break
        step, live = np.zeros(len(units)), units > 0
        step[live] = (surface.x[live] - before[live]) / units[live]
        previous, gradient = gradient, _gradient(surface, units)
        change, expected = previous - gradient, hessian @ step
        bend, expected_bend = step @ change, step @ expected
        if not expected_bend > 0:
            continue
        if bend < 0.1 * expected_bend:  # Powell's damping keeps the Hessian definite.
            share = 0.9 * expected_bend / (expected_bend - bend)
            change = share * change + (1 - share) * expected
        hessian += np.outer(change, change) / (step @ change)
        hessian -= np.outer(expected, expected) / expected_bend
        if not np.linalg.cond(hessian) < 1e14:
            break
    return promise


def ascend(surface: Surface) -> Status:
    """Climb in rounds, each with fresh units, until a whole round gains nothing."""
    if not math.isfinite(surface.height):
        raise FloatingPointError("the log-likelihood overflows wherever the fit could start")
    units = np.zeros(len(surface.x))
    while True:
        before = surface.height
        hessian = np.eye(len(units))  # First, so that too many parameters are refused at once.
        guesses = np.where(units > 0, units, np.where(surface.x != 0, np.abs(surface.x), 1) / 100)
        guesses = np.where((units == 0) & (surface.reach < np.inf), 0.05, guesses)
        movable = np.isfinite(surface.x) & (surface.lower < surface.upper)
        units = np.array(
            [_unit(surface, i, guess) if movable[i] else 0.0 for i, guess in enumerate(guesses)]
        )
        promise = _round(surface, units, hessian)
        if surface.spent and promise > surface.tol:
            return Status.MAX_ITERATIONS
        surface.leap()
        if surface.height - before > surface.tol and not surface.spent:
            continue
        if promise <= max(surface.tol, _NEGLIGIBLE):
            return Status.SUCCESS
        if not surface.uses_score:
            return Status.STALLED
        surface.uses_score = False  # Near a singular covariance it loses its digits.
