"""Turns constraints into blocks of rows.

One that links x[k-1] and x[k] becomes a row on (x[k-1], w[k-1]), through the dynamics.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpsmooth._arrays import Array, frozen, resolve_indices
from hpsmooth._kernels import tallies
from hpsmooth._problem.stages import DIAMOND, ROUND_BALL, Block, Term
from hpsmooth.constraints import Bounds, Constraint, LinearConstraint, Monotone, NormBall

_CANCELLED = 8 * math.ulp(1.0)


def _identity(n: int) -> Array:
    return frozen(np.eye(n)[None])


identity: Callable[[int], Array] = functools.lru_cache(maxsize=8)(_identity)


class Placement:
    """The steps where one of a task's constraints holds, and its arrays laid out over them."""

    def __init__(self, constraint: Constraint, index: int, steps: int) -> None:
        self.constraint, self.index, self._all_steps = constraint, index, steps
        self.coupled = (
            isinstance(constraint, Monotone)
            or getattr(constraint, "coupled", False)
            or getattr(constraint, "previous", None) is not None
        )
        self._ends: tuple[Array, Array] | None = None
        self.stages = steps - self.coupled  # How many stages could carry its rows.
        self._listed = None if constraint.at is None else self._resolve(constraint.at)
        self.count = self.stages if self._listed is None else len(self._listed)

    @property
    def name(self) -> str:
        return f"constraints[{self.index}] ({type(self.constraint).__name__})"

    @functools.cached_property
    def steps(self) -> NDArray[np.intp]:
        return np.arange(self.coupled, self._all_steps) if self._listed is None else self._listed

    def _resolve(self, at: NDArray[Any]) -> NDArray[np.intp]:
        if at.dtype == bool:
            if len(at) != self._all_steps:
                raise ValueError(f"{self.name}: at masks {len(at)} steps, not {self._all_steps}")
            at = np.flatnonzero(at)
        listed = resolve_indices(f"{self.name}: at", at, self._all_steps, "steps")
        if len(np.unique(listed)) < len(listed):
            raise ValueError(f"{self.name}: at lists a step twice")
        if self.coupled and not listed.all():
            raise ValueError(f"{self.name}: at holds step 0, which has no previous state")
        return listed

    def select(self, name: str, stack: Array) -> Array:
        """The entries for its steps, of a stack that has those, one for all, or one a step."""
        if len(stack) in (1, self.count):
            return stack
        if len(stack) == self._all_steps:
            return stack[self.steps]
        raise ValueError(
            f"{self.name}: {name} has entries for {len(stack)} steps, but it holds at {self.count}"
        )

    def limits(self, name: str, limit: Array, rows: int) -> Array:
        """(1 or count, rows)."""
        if limit.shape == (rows,):
            return limit[None]
        if limit.ndim < 2:
            limit = limit.reshape((-1, 1) if rows == 1 else (1, -1))
        if limit.shape[1] != rows:
            if limit.shape[1] != 1:
                raise ValueError(
                    f"{self.name}: the shape {limit.shape} of its {name} limit does not broadcast "
                    f"against (steps, rows) = ({self.count}, {rows})"
                )
            limit = limit.repeat(rows, axis=1)
        return self.select(f"its {name} limit", limit)

    def ends(self, rows: int) -> tuple[Array, Array]:
        """The lower and the upper limits, each (1 or count, rows)."""
        if self._ends is None:
            one = self.constraint
            self._ends = (
                self.limits("lower", one.lower, rows),
                self.limits("upper", one.upper, rows),
            )
        return self._ends

    def scatter(self, stack: Array, fill: float) -> Array:
        """From (1 or count, ...) to (1 or stages, ...), with `fill` where it does not hold."""
        if self._listed is None:
            return stack
        spread = np.full((self.stages, *stack.shape[1:]), fill)
        spread[self._listed - self.coupled] = stack
        return spread

    def gather(self, per_stage: Array) -> Array:
        """The entries of its steps."""
        if self._listed is None:
            return per_stage if len(per_stage) == self.stages else per_stage[: self.stages]
        return per_stage[self._listed - self.coupled]

    def multipliers(self, per_stage: Array) -> Array:
        """The constraint's multipliers, from those of its rows. A ball has their dual norm."""
        ball = self.constraint
        if isinstance(ball, NormBall):
            dual = {1.0: math.inf, 2.0: 2.0, math.inf: 1.0}[ball.ord]
            return np.linalg.norm(per_stage, dual, axis=1, keepdims=True)
        return self.gather(per_stage)

    def penalties(self, rows: int) -> list[tuple[float, tuple[int, ...] | None]]:
        """Each penalty, with the rows that have it."""
        penalty = self.constraint.penalty
        if penalty is None or penalty.size == 1:
            return [(math.inf if penalty is None else float(penalty.item()), None)]
        if len(penalty) != rows:
            raise ValueError(f"{self.name}: penalty has {len(penalty)} entries for {rows} rows")
        return [(float(value), (row,)) for row, value in enumerate(penalty)]


def linear_rows(placement: Placement, n: int) -> tuple[Array, Array | None]:
    """The stacks of coefficients on x[k] and on x[k-1] of a linear constraint."""
    constraint = placement.constraint
    if isinstance(constraint, Bounds):
        return identity(n), None
    if isinstance(constraint, Monotone):
        rows = identity(n)[
            :, resolve_indices(f"{placement.name}: index", constraint.index, n, "states")
        ]
        return rows, -rows
    if isinstance(constraint, NormBall):
        index = np.arange(n) if constraint.index is None else constraint.index
        return identity(n)[:, resolve_indices(f"{placement.name}: index", index, n, "states")], None
    assert isinstance(constraint, LinearConstraint)
    if constraint.matrix.shape[-1] != n:
        raise ValueError(
            f"{placement.name}: matrix has {constraint.matrix.shape[-1]} columns for {n} states"
        )

    def stack(name: str, matrix: Array) -> Array:
        return matrix[None] if matrix.ndim == 2 else placement.select(name, matrix)

    previous = constraint.previous
    return stack("matrix", constraint.matrix), None if previous is None else stack(
        "previous", previous
    )


def _uncancelled(total: Array, term: Array) -> Array:
    """Zero where the total is mere rounding beside that term of it.

    On states that have no noise, what is left would be taken for a real constraint.
    """
    return np.where(np.abs(total) <= _CANCELLED * np.abs(term), 0.0, total)


def over_stage(
    now: Array, before: Array, dynamics: tuple[Array, Array, Array | None]
) -> tuple[Array, Array | None]:
    """now @ x[k+1] + before @ x[k], as coefficients on (x[k], w[k]) and a constant."""
    A, G, offsets = dynamics
    parts = _uncancelled(before + now @ A, before), now @ G
    stages = len(parts[0] if len(parts[1]) == 1 else parts[1])
    rows = np.concatenate([np.broadcast_to(part, (stages, *part.shape[1:])) for part in parts], 2)
    return rows, None if offsets is None else (now @ offsets[:, :, None])[:, :, 0]


def _ball_block(placement: Placement, ball: NormBall, rows: Array, values: Array | None) -> Block:
    centre = np.zeros(rows.shape[:2]) if values is None else -values
    radius = placement.limits("radius", ball.upper, 1)
    if ball.ord == math.inf or rows.shape[1] == 1:
        terms = [
            Term(centre + sign * radius, placement.stages, sign, lo=0.0, m=0.0) for sign in (1, -1)
        ]
    else:
        target = np.where(radius < math.inf, centre, np.nan)
        radii, kind = radius + np.zeros(target.shape), ROUND_BALL if ball.ord == 2 else DIAMOND
        terms = [Term(target, placement.stages, lo=0.0, hi=0.0, m=0.0, weights=radii, cone=kind)]
    return Block(np.ascontiguousarray(rows), terms, False, placement.index)


def limit_block(
    placement: Placement,
    rows: tuple[Array, Array | None],
    dynamics: tuple[Array, Array, Array | None],
    values: Array | None = None,
) -> Block:
    """The block for  lower <= values + now @ x[k] + before @ x[k-1] <= upper.

    `rows` is (now, before), and `dynamics` is (A, G, offsets).
    """
    now, before = rows
    if len(now) != 1:
        now = placement.scatter(now, 0.0)
    if before is not None and len(before) != 1:
        before = placement.scatter(before, 0.0)
    if isinstance(placement.constraint, NormBall):
        return _ball_block(placement, placement.constraint, now, values)
    count, carried = now.shape[1], None
    if before is not None:
        now, carried = over_stage(now, before, dynamics)
    terms, penalties = [], placement.penalties(count)
    for side, limit in placement.constraint._sides:
        target = placement.limits(side, limit, count)
        target = placement.scatter(target if values is None else target - values, np.nan)
        if carried is not None:
            target = _uncancelled(target - carried, carried)
        target = np.ascontiguousarray(target)
        limited, sign = tallies.limited_columns(target), -1.0 if side == "lower" else 1.0
        for penalty, only in penalties:
            if limited is not None:
                only = tuple(set(limited).intersection(only)) if only else limited
            lo = -penalty if side == "equal" else 0.0
            terms.append(Term(target, placement.stages, sign, 0.0, lo, penalty, 0.0, 0.0, only))
    return Block(np.ascontiguousarray(now), terms, False, placement.index)


def clip_to_bounds(states: Array, placements: list[Placement]) -> None:
    """Remove the rounding errors by which states may lie outside their hard bounds."""
    for placement in placements:
        bounds = placement.constraint
        if isinstance(bounds, Bounds) and bounds.penalty is None:
            if bounds.at is None and states.flags.c_contiguous:
                tallies.clip(states, *placement.ends(states.shape[1]))
            else:
                part = np.ascontiguousarray(states[placement.steps])
                tallies.clip(part, *placement.ends(states.shape[1]))
                states[placement.steps] = part
