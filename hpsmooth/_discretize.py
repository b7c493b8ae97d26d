"""Discretize a linear stochastic differential equation, for many steps at once.

In dx = (F x + B u) dt + noise of covariance W dt, a step of length h with u held constant has
exactly the transition A, the covariance Q and the control C:

    A = exp(F h)                         = I + sum over k > 0 of h^k/k! F^k
    Q = integral of exp(F s) W exp(F s)' =     sum over k > 0 of h^k/k! L^(k-1)(W)
    C = integral of exp(F s) B           =     sum over k > 0 of h^k/k! F^(k-1) B

where L(X) = F X + X F'. The coefficients do not depend on h, so one matrix product sums the series
for all steps. A step too long for the series is halved until it is short enough, and doubled back:

    Q <- Q + A Q A';   C <- C + A C;   A <- A A

Unlike Van Loan's block exponential this never forms exp(-F h), which overflows over a long gap.
Only sums and products of entries occur, so the units of the states do not affect the accuracy.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpsmooth._arrays import Array

# With rate * h <= 1/2, an entry's terms fall like 1/k! after its first, and 1/20! < 1e-18.
_TERMS = 20
_NEGLIGIBLE = 1e-24  # A term this small in every entry, beside that entry's largest, ends a series.
# Numbers in one batch of steps: enough to hide Python's overhead, few enough to stay in cache.
_BATCH = 2**17


class LinearDynamics:
    """The arguments of a `Model` for steps of a linear stochastic differential equation."""

    def __init__(self, drift: Array, diffusion: Array, control: Array | None) -> None:
        self._F, self._W = drift, diffusion
        self._B = np.zeros((len(drift), 0)) if control is None else control
        self._controlled = control is not None
        rate = _rate(drift)
        # The series serve steps up to 2**reach. Without a rate they end, and serve any step.
        self._reach = -1 - math.frexp(rate)[1] if rate else 1023
        self._cache: dict[int, Array] = {}

    def data(self) -> dict[str, Any]:
        """The arguments that make it."""
        control = self._B if self._controlled else None
        return {"drift": self._F, "diffusion": self._W, "control": control}

    def one_step(self, step: float) -> dict[str, Any]:
        """Constant matrices, for a step of this length."""
        fraction, exponent = math.frexp(step)
        if exponent > self._reach:
            blocks = self._blocks(np.array([step]))[0]
        else:  # the series alone: an online estimator comes here for every sample
            n = len(self._F)
            with np.errstate(over="ignore", under="ignore", invalid="ignore"):
                coefficients = self._coefficients(exponent)
                powers = fraction ** np.arange(1.0, len(coefficients) + 1)
                blocks = (powers @ coefficients).reshape(n, -1)
                blocks.flat[:: blocks.shape[1] + 1] += 1
                half = blocks[:, n : 2 * n] / 2
                blocks[:, n : 2 * n] = half + half.T
        if not np.isfinite(blocks).all():
            raise ValueError(_overflow(f"a step of {step:g}"))
        return self._arguments(blocks)

    def many_steps(self, steps: Array) -> dict[str, Any]:
        """Stacks of matrices, with one entry for each step."""
        distinct, places = np.unique(steps, return_inverse=True)
        n, inputs = self._B.shape
        blocks = np.empty((len(distinct), n, 2 * n + inputs))
        batch = max(1, _BATCH // (blocks[0].size + _TERMS))
        for start in range(0, len(distinct), batch):
            blocks[start : start + batch] = self._blocks(distinct[start : start + batch])
        if not np.isfinite(blocks).all():
            k = np.argwhere(~np.isfinite(blocks[places]))[0, 0]
            raise ValueError(_overflow(f"the step of {steps[k]:g} from times[{k}]"))
        return {name: stack[places] for name, stack in self._arguments(blocks).items()}

    def _arguments(self, blocks: Array) -> dict[str, Any]:
        n = len(self._F)
        arguments = {"transition": blocks[..., :n], "transition_cov": blocks[..., n : 2 * n]}
        if self._controlled:
            arguments["control"] = blocks[..., 2 * n :]
        return arguments

    def _blocks(self, steps: Array) -> Array:
        """[A Q C] side by side, for each of these steps, which are in rising order."""
        n = len(self._F)
        exponent = min(self._reach, math.frexp(steps[-1])[1])
        halvings = np.maximum(np.frexp(steps)[1] - exponent, 0) * (steps > 0)
        fractions = np.ldexp(steps, -exponent - halvings)
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            coefficients = self._coefficients(exponent)
            powers = np.vander(fractions, len(coefficients) + 1, increasing=True)[:, 1:]
            blocks: Array = (powers @ coefficients).reshape(len(steps), n, -1)
            diagonal = np.einsum("kii->ki", blocks[:, :, :n])
            excess = diagonal.copy()
            diagonal += 1
            for level in range(halvings[-1]):
                start = halvings.searchsorted(level, side="right")
                _double(blocks[start:], excess[start:])
            Q = blocks[:, :, n : 2 * n]
            Q[...] = Q / 2 + Q.swapaxes(1, 2) / 2
        return blocks

    def _coefficients(self, exponent: int) -> Array:
        """One flattened row of [A Q C] for each power of h / 2**exponent, from the first."""
        if exponent not in self._cache:
            F, W, B = (np.ldexp(matrix, exponent) for matrix in (self._F, self._W, self._B))
            A, Q, C = F, W, B
            rows = [np.hstack([A, Q, C]).ravel()]
            largest = np.abs(rows[0])
            # Noise may pass through all n states before it shows, on both sides of Q.
            for k in range(2, 2 * len(F) + _TERMS):
                FQ = F @ Q
                A, Q, C = F @ A / k, (FQ + FQ.T) / k, F @ C / k
                row = np.hstack([A, Q, C]).ravel()
                if (np.abs(row) <= _NEGLIGIBLE * largest).all():
                    break
                rows.append(row)
                largest = np.maximum(largest, np.abs(row))
            self._cache[exponent] = np.array(rows)
        return self._cache[exponent]


def _double(blocks: Array, excess: Array) -> None:
    """Double the steps of a stack of [A Q C] in place, along with excess = diag(A) - 1.

    Beside a fast state, a slow one has a diagonal entry so near 1 that squaring it would square
    mostly its rounding error. Its excess keeps those digits, but would lose a decayed state's, so
    each entry is taken from whichever of the two is the more accurate.
    """
    n = blocks.shape[1]
    A = blocks[:, :, :n].copy()
    product = A @ blocks
    blocks[:, :, :n] = product[:, :, :n]
    blocks[:, :, n : 2 * n] += product[:, :, n : 2 * n] @ A.swapaxes(1, 2)
    blocks[:, :, 2 * n :] += product[:, :, 2 * n :]

    np.einsum("kii->ki", A)[...] = 0
    excess[...] = excess * (2 + excess) + np.einsum("kij,kji->ki", A, A)
    diagonal = np.einsum("kii->ki", blocks[:, :, :n])
    near_one = np.abs(excess) < 0.5
    np.copyto(diagonal, 1 + excess, where=near_one)
    np.copyto(excess, diagonal - 1, where=~near_one)


def _rate(F: Array) -> float:
    """The spectral radius of |F|: the least norm that a change of the states' units can give F."""
    # Entries on no cycle do not move the eigenvalues, but large ones would spoil their accuracy.
    if not (np.tril(F, -1).any() and np.triu(F, 1).any()):
        return float(np.abs(F.diagonal()).max())
    reaches = np.eye(len(F)) + (F != 0)
    for _ in range(len(F).bit_length()):
        reaches = np.sign(reaches @ reaches)
    return float(np.abs(np.linalg.eigvals(np.abs(F) * reaches.T)).max())


def _overflow(step: str) -> str:
    return (
        f"the state or its variance grows beyond the range of float64 over {step}; check the "
        "drift's sign and its unit of time (dates and durations count in seconds)"
    )
