"""States a convex task as blocks of rows, and penalties on those rows."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._first_order.penalties import Ball, Interval, Norms, Penalty, Place, Square
from hpsmooth._problem.limits import Placement, limit_block, linear_rows
from hpsmooth._problem.lowering import Lowering, as_stack, known_offsets, known_targets, loss_terms
from hpsmooth._problem.stages import Block, Prior, Problem, Term
from hpsmooth._problem.task import PLAIN, Losses
from hpsmooth.constraints import NormBall
from hpsmooth.losses import GroupL1


class _Piece(NamedTuple):
    """The arguments of an `Interval`."""

    rows: tuple[int, ...]
    left: Array
    right: Array
    lo: float
    hi: float
    m: float
    is_loss: bool

    def _ends_on(self, rows: tuple[int, ...]) -> tuple[Array, Array]:
        shape = (len(rows), self.left.shape[1])
        left, right = np.full(shape, -math.inf), np.full(shape, math.inf)
        own = np.searchsorted(rows, self.rows)
        left[own], right[own] = self.left, self.right
        return left, right

    def joined(self, other: _Piece) -> _Piece | None:
        """The two as one, if they are the sides of an interval."""
        opposite = self.lo == other.hi == 0 or self.hi == other.lo == 0
        if not opposite or self.m != other.m or set(self.rows).isdisjoint(other.rows):
            return None
        rows = tuple(sorted({*self.rows, *other.rows}))
        mine, theirs = self._ends_on(rows), other._ends_on(rows)
        left, right = np.maximum(mine[0], theirs[0]), np.minimum(mine[1], theirs[1])
        if (left > right).any():
            return None
        lo, hi = min(self.lo, other.lo), max(self.hi, other.hi)
        return _Piece(rows, left, right, lo, hi, self.m, self.is_loss)


class Translation:
    """`problem` has the rows, and no terms yet. `spans` says where each block is in a point."""

    def __init__(self, lowering: Lowering) -> None:
        task, structure = lowering.task, lowering.structure
        self._steps = lowering.steps
        self._blocks: list[Block] = []
        self.penalties: list[Penalty] = []
        self.spans: list[slice] = []
        A, offsets = as_stack(task.model.transition), known_offsets(task)

        noises = lowering.noise_block(PLAIN)
        stop = self._steps - (task.transition_loss is not PLAIN)
        self._add_losses(noises, task.transition_loss, stop, 1.0)
        sensors = lowering.sensor_block(None, known_targets(task), PLAIN)
        self._add_losses(sensors, task.observation_loss, self._steps, -1.0)
        self.observed = sensors.terms[0].target  # Whitened; NaN where missing or exact.
        for placement in lowering.placements:
            if isinstance(placement.constraint, NormBall):
                self._add_ball(placement, placement.constraint, structure.n)
            else:
                rows = linear_rows(placement, structure.n)
                block = limit_block(placement, rows, (A, structure.G, offsets))
                self._add_block(block)
                self._add_terms(block.terms)

        first, informed = self.spans[-1].stop, structure.prior.informed
        self.prior_rows = slice(first, first + len(informed))
        target = np.where(informed[:, None] > 0, 0.0, np.nan)
        self.penalties.append(Square((self.prior_rows, slice(1)), target, 1.0))
        self.penalties = [penalty for penalty in self.penalties if penalty.live.any()]
        prior = Prior(structure.prior.mean, structure.prior.root, informed)
        self.problem = Problem(self._steps, A, structure.G, offsets, prior, self._blocks, True)

    def _add_block(self, block: Block) -> None:
        first = self.spans[-1].stop if self.spans else 0
        self.spans.append(slice(first, first + block.coefficients.shape[1]))
        self._blocks.append(block._replace(terms=[]))

    def _place(self, only: tuple[int, ...] | None) -> Place:
        span = self.spans[-1]
        if only is None or len(only) == span.stop - span.start:
            return span, slice(None)
        return span.start + np.array(only, np.intp), slice(None)

    def _series(self, target: Array, stop: int, only: tuple[int, ...] | None) -> Array:
        """(rows, steps), with NaN where a term is absent."""
        chosen = target if only is None else target[:, list(only)]
        series = np.full((chosen.shape[1], self._steps), np.nan)
        series[:, :stop] = chosen[:stop].T
        series[np.isinf(series)] = np.nan
        return series

    def _add_losses(self, block: Block, losses: Losses, stop: int, sign: float) -> None:
        """From the block of a Gaussian loss, whose further terms are exact sensors."""
        self._add_block(block)
        target = block.terms[0].target
        for loss, only in losses:
            if isinstance(loss, GroupL1):
                self.penalties.append(
                    Norms(self._place(only), self._series(target, stop, only), loss.weight)
                )
            else:
                self._add_terms(loss_terms(((loss, only),), target, stop, sign))
        self._add_terms(block.terms[1:])

    def _add_terms(self, terms: list[Term]) -> None:
        pieces: list[_Piece] = []
        for term in terms:
            centre = self._series(term.target, term.stop, term.only) - term.sign * term.shift
            if term.lo == -math.inf and term.m:
                self.penalties.append(Square(self._place(term.only), centre, term.m))
                continue
            lo, hi = sorted((term.sign * term.lo, term.sign * term.hi))
            absent = np.isnan(centre)
            left = np.where(absent | (lo == 0), -math.inf, centre)
            right = np.where(absent | (hi == 0), math.inf, centre)
            rows = tuple(range(len(centre))) if term.only is None else term.only
            piece = _Piece(rows, left, right, lo, hi, term.m, term.nominal > 0)
            for index, other in enumerate(pieces):
                if both := piece.joined(other):
                    pieces[index] = both
                    break
            else:
                pieces.append(piece)
        for rows, left, right, lo, hi, m, is_loss in pieces:
            self.penalties.append(Interval(self._place(rows), (left, right), lo, hi, m, is_loss))

    def _add_ball(self, placement: Placement, ball: NormBall, n: int) -> None:
        rows = linear_rows(placement, n)[0]
        self._add_block(Block(np.ascontiguousarray(rows), [], source=placement.index))
        limit = placement.scatter(placement.limits("radius", ball.upper, 1), math.inf)
        radius, at = np.broadcast_to(limit.T, (rows.shape[1], self._steps)), self._place(None)
        if ball.ord == math.inf:
            self.penalties.append(Interval(at, (-radius, radius), -math.inf, math.inf, 0.0, False))
        else:
            self.penalties.append(Ball(at, radius, ball.ord))
