"""Constraints on the states.

Limits broadcast against (steps, rows), where the steps are those at which the constraint holds.
They may be infinite, and equal limits make an equality. `at` lists the steps (-1 is the last), or
is a mask. `penalty` makes a constraint soft, at that cost for each unit of violation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpsmooth._arrays import (
    Array,
    check_finite,
    first_place,
    frozen,
    to_array,
    to_indices,
    to_number,
    to_vector_of,
)

__all__ = [
    "Bounds",
    "Constraint",
    "LinearConstraint",
    "Monotone",
    "NonlinearConstraint",
    "NormBall",
]

_NO_LIMIT = 1e300  # Such a limit, like the largest float, stands for infinity; it would overflow.


class Constraint:
    """The base of all constraints. They cannot be changed once made."""

    lower: Array
    upper: Array
    at: NDArray[Any] | None
    penalty: Array | None
    _sides: list[tuple[str, Array]]  # "upper", "lower" or "equal", with NaN where it has no limit.

    def _set(self, lower: Any, upper: Any, at: Any, penalty: Any, **others: Any) -> None:
        low, high = _limit("lower", lower, -math.inf), _limit("upper", upper, math.inf)
        try:
            crossed = low > high
        except ValueError:
            raise ValueError(
                f"the shapes of lower, {low.shape}, and upper, {high.shape}, do not broadcast"
            ) from None
        if np.count_nonzero(crossed):
            where = f" at index {first_place(crossed)}" if crossed.ndim else ""
            raise ValueError(f"lower is above upper{where}")
        if penalty is not None:
            penalty = frozen(to_array("penalty", penalty))
            if penalty.ndim > 1 or not (penalty > 0).all():
                raise ValueError("penalty must be a positive number, or one for each row")
        sides = [
            ("upper", np.where(high < _NO_LIMIT, high, np.inf)),
            ("lower", np.where(low > -_NO_LIMIT, low, -np.inf)),
        ]
        equal = low == high
        if np.count_nonzero(equal):
            sides = [(side, np.where(equal, np.nan, limit)) for side, limit in sides]
            sides.append(("equal", np.where(equal, low, np.nan)))
        sides = [(side, limit) for side, limit in sides if np.count_nonzero(np.isfinite(limit))]
        vars(self).update(
            others, lower=low, upper=high, at=_steps(at), penalty=penalty, _sides=sides
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a constraint cannot be changed; make a new one")

    def __repr__(self) -> str:
        shown = [
            f"{name}={_brief(value)}"
            for name, value in vars(self).items()
            if value is not None and not name.startswith("_")
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


class Bounds(Constraint):
    """`lower <= x[k] <= upper`, with one row for each state."""

    def __init__(
        self,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        *,
        at: ArrayLike | None = None,
        penalty: ArrayLike | None = None,
    ) -> None:
        self._set(lower, upper, at, penalty)


class LinearConstraint(Constraint):
    """`lower <= matrix @ x[k] + previous @ x[k-1] <= upper`.

    Each matrix is one row, (rows, n), or a stack (steps, rows, n). With `previous`, the constraint
    holds from step 1 on.
    """

    matrix: Array
    previous: Array | None

    def __init__(
        self,
        matrix: ArrayLike,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        *,
        previous: ArrayLike | None = None,
        at: ArrayLike | None = None,
        penalty: ArrayLike | None = None,
    ) -> None:
        now = _rows("matrix", matrix)
        before = None if previous is None else _rows("previous", previous)
        if before is not None and before.shape[-2:] != now.shape[-2:]:
            raise ValueError(f"previous has shape {before.shape}, but matrix has {now.shape}")
        self._set(lower, upper, at, penalty, matrix=now, previous=before)


class NonlinearConstraint(Constraint):
    """`lower <= fun(x, u) <= upper`, or `fun(x_previous, x, u)` from step 1 on if `coupled`.

    The function is called like the model's. `jac` returns (K, rows, n); if coupled, the pair of
    Jacobians in `x_previous` and in `x`, or the two side by side as (K, rows, 2n).
    """

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    coupled: bool

    def __init__(
        self,
        fun: Callable[..., Any],
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        *,
        jac: Callable[..., Any] | None = None,
        coupled: bool = False,
        at: ArrayLike | None = None,
        penalty: ArrayLike | None = None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function, not {type(fun).__name__}")
        if jac is not None and not callable(jac):
            raise TypeError(f"jac must be a function, not {type(jac).__name__}")
        self._set(lower, upper, at, penalty, fun=fun, jac=jac, coupled=bool(coupled))


class Monotone(Constraint):
    """The state `index`, or each of a list of them, never falls (or, if not increasing, rises).

    Its rows are the differences `x[k] - x[k-1]`.
    """

    index: NDArray[np.intp]
    increasing: bool

    def __init__(self, index: ArrayLike, *, increasing: bool = True) -> None:
        limits = (0.0, math.inf) if increasing else (-math.inf, 0.0)
        self._set(*limits, None, None, index=_states(index), increasing=bool(increasing))

    def __repr__(self) -> str:
        return f"Monotone({self.index.tolist()}, increasing={self.increasing})"


class NormBall(Constraint):
    """The norm (`ord` 1, 2 or inf) of the states `index`, by default all, is at most `radius`.

    `radius` is a number, or one for each step. The constraint has one row.
    """

    radius: Array
    ord: float
    index: NDArray[np.intp] | None

    def __init__(
        self, radius: ArrayLike, *, ord: float = 2, index: ArrayLike | None = None
    ) -> None:
        limit = frozen(to_array("radius", radius))
        if limit.ndim > 1 or not (limit > 0).all():
            raise ValueError("radius must be a positive number, or one for each step")
        if to_number("ord", ord, 1, math.inf, "[]") not in (1, 2, math.inf):
            raise ValueError(f"ord must be 1, 2 or inf, not {ord}")
        states = None if index is None else _states(index)
        upper = limit[:, None] if limit.ndim else limit
        self._set(-math.inf, upper, None, None, radius=limit, ord=float(ord), index=states)

    def __repr__(self) -> str:
        index = "" if self.index is None else f", index={self.index.tolist()}"
        return f"NormBall({_brief(self.radius)}, ord={self.ord:g}{index})"


def _limit(name: str, value: Any, absent: float) -> Array:
    if type(value) in (int, float) and (value == absent or abs(value) < _NO_LIMIT):
        return frozen(np.array(float(value)))
    if isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    limit = to_array(name, absent if value is None else value)
    if limit.ndim > 2:
        raise ValueError(
            f"{name} must broadcast against (steps, rows), not have shape {limit.shape}"
        )
    wrong = ~np.isfinite(limit) & (limit != absent)
    if np.count_nonzero(wrong):
        where = f" at index {first_place(wrong)}" if limit.ndim else ""
        raise ValueError(f"{name} holds {limit[wrong][0]}{where}; for no limit use {absent}")
    return frozen(limit)


def _steps(at: Any) -> NDArray[Any] | None:
    if at is None:
        return None
    steps = to_vector_of("at", at, "iub")
    steps = steps if steps.dtype == bool and np.ndim(at) == 1 else to_indices("at", at)
    steps.flags.writeable = False
    return steps


def _states(index: Any) -> NDArray[np.intp]:
    states = to_indices("index", index)
    if not len(states):
        raise ValueError("index is empty")
    return states


def _rows(name: str, value: Any) -> Array:
    matrix = np.atleast_2d(to_array(name, value))
    if matrix.ndim > 3:
        raise ValueError(f"{name} must be a matrix or a stack of them, not of shape {matrix.shape}")
    return frozen(check_finite(name, matrix, 3))


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 6 else f"<array {value.shape}>"
    return getattr(value, "__name__", repr(value))
