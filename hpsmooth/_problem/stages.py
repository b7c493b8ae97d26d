"""The one form in which the compiled solver takes a problem. Every array is C-contiguous float64.

With v = (x, w) and a white w, it minimizes the terms' costs and |w0|^2 / 2 under

    x[k+1] = A x + G w + offsets  and  x[0] = mean + root w0.

A first axis of length 1 means the same at every step.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hpsmooth._arrays import Array


class Term(NamedTuple):
    """On each row c of a block: the largest  u q - m u^2 / 2  over  lo <= u <= hi,  where
    q = sign (c'v - target) + shift.

    If lo is infinite, so is hi; then shift is 0, and with m > 0 the row has no second such term.
    """

    target: Array  # (1 or steps, rows). Where it is not finite, the term is absent.
    stop: int  # It is also absent from this step on.
    sign: float = 1.0
    shift: float = 0.0
    lo: float = -math.inf
    hi: float = math.inf
    m: float = 1.0
    nominal: float = 0.0  # The weight of a loss near zero. 0 for a constraint.
    only: tuple[int, ...] | None = None  # The rows that it applies to, if not all.
    weights: Array | None = None  # Multiply a Gaussian term; shaped like the target.
    cone: int = 0  # If not 0, its rows' q act together, as one of the kinds below.


# A NORM costs hi |q|. A ball, whose lo and hi are 0, keeps the 2-norm or the 1-norm of q at most
# `weights`. The sign of each is 1.
NORM, ROUND_BALL, DIAMOND = 1, 2, 3


class Block(NamedTuple):
    coefficients: Array  # (1 or steps, rows, n or n + p)
    terms: list[Term]
    varying: bool = False  # The coefficients may change between solves.
    source: int | None = None  # The index of the user's constraint.


class Prior(NamedTuple):
    mean: Array  # (n,)
    root: Array  # (n, columns)
    informed: Array  # (columns,): 1, or 0 where that component of w0 is diffuse


class Problem(NamedTuple):
    steps: int
    A: Array  # (1 or steps - 1, n, n)
    G: Array  # (1 or steps - 1, n, p)
    offsets: Array | None  # (1 or steps - 1, n)
    prior: Prior
    blocks: list[Block]  # The noises, whose coefficients are [0 I]; the sensors; then the others.
    gaussian: bool  # It has only Gaussian terms and exact sensors, and needs no multipliers.
    origin: Array | None = None  # (n,): if x is a step, the sizes of the states it is taken from.


NOISES, SENSORS = 0, 1

Pairs = list[tuple[Array, Array]]


def _differing(pairs: list[tuple[Any, Any]]) -> Pairs | None:
    pairs = [(own, other) for own, other in pairs if own is not other]
    for own, other in pairs:
        if own is None or other is None or own.shape != other.shape:
            return None
    return pairs


def block_pairs(own: Block, other: Block) -> Pairs | None:
    """Like `array_pairs`. A program reads constant coefficients only once."""
    if own[2:] != other[2:] or len(own.terms) != len(other.terms):
        return None
    pairs: list[tuple[Any, Any]] = []
    if own.varying or len(own.coefficients) != 1:
        pairs.append((own.coefficients, other.coefficients))
    elif not np.array_equal(own.coefficients, other.coefficients):
        return None
    for term, new in zip(own.terms, other.terms, strict=True):
        if term[1:9] != new[1:9] or term.cone != new.cone:
            return None
        pairs += [(term.target, new.target), (term.weights, new.weights)]
    return _differing(pairs)


def array_pairs(own: Problem, other: Problem) -> Pairs | None:
    """What to `refill` for the program of `own` to solve `other`. None if it cannot."""
    if (own.steps, own.gaussian, len(own.blocks)) != (
        other.steps,
        other.gaussian,
        len(other.blocks),
    ):
        return None
    arrays = ((*one[1:4], *one.prior, one.origin) for one in (own, other))
    pairs = _differing([*zip(*arrays, strict=True)])
    for blocks in zip(own.blocks, other.blocks, strict=True):
        if pairs is None or (more := block_pairs(*blocks)) is None:
            return None
        pairs += more
    return pairs


def refill(pairs: Pairs) -> None:
    for array, source in pairs:
        array[...] = source
