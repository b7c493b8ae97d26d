"""Stands in for ckbs, the constrained Kalman-Bucy smoother for MATLAB and Octave.

Arrays keep MATLAB's layout, with time last. Step k's transition leads into step k, and the first
one is the prior. The noises are given by their inverse covariances, in which a zero row and column
leaves that component out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpsmooth._arrays import Array, check_finite, to_array, to_count, to_number
from hpsmooth._covariances import matrix_roots
from hpsmooth._stacks import apply, transposed
from hpsmooth.constraints import Constraint, LinearConstraint, NonlinearConstraint
from hpsmooth.linalg import newton_step
from hpsmooth.linalg._covariance import whiteners
from hpsmooth.model import Model
from hpsmooth.smoothing import smooth

__all__ = ["ckbs_affine", "ckbs_newton_step", "ckbs_nonlinear"]

_Function = Callable[[int, Array], tuple[ArrayLike, ArrayLike]]

# ckbs bounds the gradient by epsilon. `smooth` bounds the objective's error, which is its square.
_LOOSEST, _TIGHTEST = 1e-8, 1e-14


def _time_first(name: str, value: Any, steps: int, *shape: int | None) -> Array:
    """(steps, *shape), where None is any size. Axes of length 1 may have been left out."""
    array = to_array(name, value)
    known = steps * int(np.prod([size for size in shape if size is not None]))
    full = (*(array.size // max(known, 1) if size is None else size for size in shape), steps)
    if array.size == 0 and 0 in full:
        return np.zeros((steps, *full[:-1]))
    if [size for size in array.shape if size != 1] != [size for size in full if size != 1]:
        sizes = ", ".join("rows" if size is None else str(size) for size in (*shape, steps))
        raise ValueError(f"{name} must have shape ({sizes}), not {array.shape}")
    return np.ascontiguousarray(np.moveaxis(array.reshape(full), -1, 0))


def _finite(name: str, value: Any, steps: int, *shape: int | None) -> Array:
    return check_finite(name, _time_first(name, value, steps, *shape), len(shape) + 1)


def _extent(name: str, value: Any) -> tuple[int, int]:
    """The rows and the steps of a matrix, which may be flat if it has one row."""
    shape = np.atleast_2d(to_array(name, value)).shape
    if len(shape) > 2 or 0 in shape:
        raise ValueError(f"{name} must have a column for each step, not shape {shape}")
    return shape[0], shape[1]


class _Noises:
    """`qinv`, `rinv` and z, in the terms of a `Model`.

    With rinv = L L', the sensors L'z have unit noise, also where rinv is singular. So `weights` is
    L', and it multiplies the observation too.
    """

    def __init__(self, z: Any, qinv: Any, rinv: Any, n: int, steps: int) -> None:
        measured = _time_first("z", z, steps, None)
        m = measured.shape[1]
        roots = matrix_roots("rinv", _finite("rinv", rinv, steps, m, m), True)
        self.weights, self.used = transposed(roots), np.asarray(roots.any(axis=2))
        measured = check_finite("z", np.where(self.used, measured, 0.0), 2)
        self.z = np.where(roots.any(axis=1), apply(self.weights, measured), np.nan)

        roots = matrix_roots("qinv", _finite("qinv", qinv, steps, n, n), True)
        informed = np.ones((steps, n))
        informed[0] = roots[0].any(axis=1)
        inverses, singular, _ = whiteners(roots, informed)
        if singular.any():
            raise ValueError(f"qinv is singular at step {singular.any(axis=1).argmax()}")
        prior = inverses[0].T @ inverses[0]
        prior[np.diag(informed[0] == 0)] = np.inf
        gains = transposed(inverses[1:])
        self.arguments: dict[str, Any] = {
            "initial_cov": prior,
            "noise_gain": _constant(gains) if steps > 1 else None,
            "transition_cov": 1.0,
            "observation_cov": 1.0,
        }


def _constant(stack: Array) -> Array:
    """One entry if all are the same, which is faster to solve."""
    return stack[0] if (stack == stack[0]).all() else stack


def _solve(
    model: Model, z: Array, constraints: list[Constraint], max_itr: int, epsilon: float, **more: Any
) -> tuple[Array, Array, Array]:
    tol = min(max((to_number("epsilon", epsilon) / 100) ** 2, _TIGHTEST), _LOOSEST)
    whole = to_number("max_itr", max_itr).is_integer()  # MATLAB's counts are floats.
    limit = to_count("max_itr", int(max_itr) if whole else max_itr, 1)
    result = smooth(model, z, constraints=constraints, tol=tol, max_iter=limit, **more)
    rows = [(one.violation, one.objective, one.error, one.step_length) for one in result.history]
    info = np.array(rows or [(0.0, result.objective, 0.0, 1.0)], np.float64)
    u = result.multipliers[0].T if constraints else np.zeros((0, len(z)))
    return result.states.T, u, info


def ckbs_affine(
    max_itr: int,
    epsilon: float,
    z: ArrayLike,
    b: ArrayLike,
    g: ArrayLike,
    h: ArrayLike,
    db: ArrayLike,
    dg: ArrayLike,
    dh: ArrayLike,
    qinv: ArrayLike,
    rinv: ArrayLike,
) -> tuple[Array, Array, Array]:
    """Smooth an affine model under affine constraints::

        x[:, k] = g[:, k] + dg[:, :, k] @ x[:, k-1] + noise     (inverse covariance qinv[:, :, k])
        z[:, k] = h[:, k] + dh[:, :, k] @ x[:, k] + noise       (inverse covariance rinv[:, :, k])
        b[:, k] + db[:, :, k] @ x[:, k] <= 0

    Returns the states (n, N), the multipliers (rows, N) and `info`, which has a row for each
    iteration: the violation, the objective, the estimate of its error, and the step length.
    """
    n, steps = _extent("g", g)
    noises = _Noises(z, qinv, rinv, n, steps)
    m = noises.z.shape[1]
    offsets, moves = _finite("g", g, steps, n), _finite("dg", dg, steps, n, n)[1:]
    model = Model(
        transition=_constant(moves) if steps > 1 else np.eye(n),
        transition_offset=offsets[1:] if offsets[1:].any() else None,
        initial_mean=offsets[0],
        observation=_constant(noises.weights @ _finite("dh", dh, steps, m, n)),
        observation_offset=apply(noises.weights, _finite("h", h, steps, m)),
        **noises.arguments,
    )
    limits = -_finite("b", b, steps, None)
    rows = _finite("db", db, steps, limits.shape[1], n)
    constraints: list[Constraint] = []
    if limits.size:
        constraints.append(LinearConstraint(_constant(rows), upper=limits))
    return _solve(model, noises.z, constraints, max_itr, epsilon)


class _Stepwise:
    """Calls one of ckbs's functions for many steps. It gives values and Jacobians together, so the
    Jacobians of the last call are kept."""

    def __init__(
        self, name: str, function: _Function, rows: int, first: int, noises: _Noises | None = None
    ) -> None:
        self._name, self._function, self._rows = name, function, rows
        self._first, self._noises = first, noises
        self._last: tuple[Any, Any, Any] = None, None, None

    def values(self, x: Array, steps: Any) -> Array:
        rows, n = self._rows, x.shape[1]
        values, jacobians = np.empty((len(x), rows)), np.empty((len(x), rows, n))
        for i, (k, state) in enumerate(zip((steps + self._first).tolist(), x.copy(), strict=True)):
            answer = self._function(k, state)
            try:
                value, jacobian = (np.asarray(part) for part in answer)
                fits = jacobian.shape == (rows, n) or 1 in (rows, n)
                values[i], jacobians[i] = value.reshape(rows), jacobian.reshape(rows, n)
            except (TypeError, ValueError):
                fits = False
            if not fits:
                raise ValueError(
                    f"{self._name} must return {rows} values and their ({rows}, {n}) Jacobian, "
                    f"but does not for k = {k}"
                )
        if self._noises is not None:
            unused, weights = ~self._noises.used[steps], self._noises.weights[steps]
            values[unused], jacobians[unused] = 0, 0
            values, jacobians = apply(weights, values), weights @ jacobians
        self._last = x, steps, jacobians
        return values

    def jacobians(self, x: Array, steps: Any) -> Array:
        if not (np.array_equal(self._last[0], x) and np.array_equal(self._last[1], steps)):
            self.values(x, steps)
        return self._last[2]


def _first_value(name: str, function: _Function, x: Array) -> Array:
    answer = function(1, x.copy())
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise ValueError(f"{name} must return a value and its Jacobian")
    return to_array(f"what {name} returns", answer[0]).ravel()


def ckbs_nonlinear(
    f_fun: _Function,
    g_fun: _Function,
    h_fun: _Function,
    max_itr: int,
    epsilon: float,
    x_in: ArrayLike,
    z: ArrayLike,
    qinv: ArrayLike,
    rinv: ArrayLike,
    level: int = 0,
) -> tuple[Array, Array, Array]:
    """Smooth a nonlinear model from the guess `x_in` (n, N), which need not be feasible::

        x[:, k] = g_fun(k, x[:, k-1]) + noise,  z[:, k] = h_fun(k, x[:, k]) + noise,
        f_fun(k, x[:, k]) <= 0

    Each function takes k, counted from 1, and a flat state, and returns its value and its Jacobian.
    `g_fun(1, x)` is the prior mean. A `level` above 0 shows progress. Returns what `ckbs_affine`
    does.
    """
    n, steps = _extent("x_in", x_in)
    guess, noises = _finite("x_in", x_in, steps, n), _Noises(z, qinv, rinv, n, steps)
    mean = check_finite("g_fun(1, x)", _first_value("g_fun", g_fun, np.zeros(n)))
    if len(mean) != n:
        raise ValueError(f"g_fun returns {len(mean)} values, but x_in has {n} rows")
    g = _Stepwise("g_fun", g_fun, n, 2)
    h = _Stepwise("h_fun", h_fun, noises.z.shape[1], 1, noises)
    model = Model(
        transition=g.values, transition_jac=g.jacobians, observation=h.values,
        observation_jac=h.jacobians, initial_mean=mean, **noises.arguments,
    )  # fmt: skip
    constraints: list[Constraint] = []
    if rows := len(_first_value("f_fun", f_fun, guess[0])):
        f = _Stepwise("f_fun", f_fun, rows, 1)
        constraints.append(NonlinearConstraint(f.values, upper=0, jac=f.jacobians))
    return _solve(
        model, noises.z, constraints, max_itr, epsilon, initial_guess=guess, progress=level > 0
    )


def ckbs_newton_step(
    mu: float,
    s: ArrayLike,
    y: ArrayLike,
    u: ArrayLike,
    b: ArrayLike,
    d: ArrayLike,
    Bdia: ArrayLike,
    Hdia: ArrayLike,
    Hlow: ArrayLike,
) -> tuple[Array, Array, Array]:
    """Newton's step (ds, dy, du) on `s + b + B y = 0`, `H y + B'u + d = 0` and `s u = mu`.

    The vectors hold one step after another, flat or as columns, and the results are shaped like
    them. `Bdia` (rows, n, N) and `Hdia` (n, n, N) are the diagonal blocks of B and H.
    `Hlow[:, :, k]` is block (k, k-1) of H, so the first is not used.
    """
    blocks = np.atleast_3d(to_array("Hdia", Hdia))
    n, steps = blocks.shape[0], blocks.shape[2]
    B = _finite("Bdia", Bdia, steps, None, n)

    def by_step(name: str, vector: ArrayLike, size: int) -> Array:
        array = to_array(name, vector)
        if array.size != steps * size:
            raise ValueError(f"{name} must have {steps * size} entries, not {array.size}")
        return array.ravel("F").reshape(steps, size)

    rows = B.shape[1]
    ds, dy, du = newton_step(
        mu, by_step("s", s, rows), by_step("y", y, n), by_step("u", u, rows), by_step("b", b, rows),
        by_step("d", d, n), B, _finite("Hdia", blocks, steps, n, n),
        _time_first("Hlow", Hlow, steps, n, n)[1:],
    )  # fmt: skip

    def like(step: Array, vector: ArrayLike) -> Array:
        return step.ravel().reshape(np.shape(vector), order="F")

    return like(ds, s), like(dy, y), like(du, u)
