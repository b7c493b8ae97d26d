"""Builds the stage problem of a task, or of its linearization."""

from __future__ import annotations

import math

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._problem.limits import Placement, limit_block, linear_rows
from hpsmooth._problem.stages import NORM, Block, Problem, Term
from hpsmooth._problem.task import PLAIN, Losses, Task
from hpsmooth._problem.whitening import Whitening
from hpsmooth._stacks import apply
from hpsmooth.losses import GroupL1


def as_stack(matrices: Array) -> Array:
    return matrices[None] if matrices.ndim == 2 else matrices


def known_offsets(task: Task) -> Array | None:
    """The transition's offset and control term, (1 or T-1, n)."""
    model = task.model
    offsets = model._structure.transition_offset
    if offsets is not None and offsets.shape[1] != model._structure.n:
        offsets = offsets.repeat(model._structure.n, axis=1)
    if model.control is not None and task.inputs is not None:
        driven = apply(model.control, task.inputs[:-1])
        offsets = driven if offsets is None else driven + offsets
    return offsets


def known_targets(task: Task) -> Array:
    offset = task.model._structure.observation_offset
    return task.z if offset is None else task.z - offset


def loss_terms(losses: Losses, target: Array, stop: int, sign: float) -> list[Term]:
    """The terms of losses on  r = sign (c'v - target)."""
    if losses is PLAIN:
        return [Term(target, stop)]
    terms = []
    for loss, only in losses:
        if isinstance(loss, GroupL1):
            size = loss.weight
            terms.append(Term(target, stop, 1.0, 0.0, -size, size, 0.0, size, only, None, NORM))
            continue
        rows = loss._rows()
        for lo, hi, m, side, shift in rows:
            if lo == -math.inf:
                terms.append(Term(target, stop, m=m, only=only))
            else:
                # One row stands for the whole loss. Several share it, and cannot all be quadratic.
                nominal = (1 / m if m else (hi - lo) / (1 + (lo < 0 < hi))) / len(rows)
                terms.append(Term(target, stop, sign * side, shift, lo, hi, m, nominal, only))
    return terms


class Lowering:
    """What stays the same among all the linearizations of a task."""

    def __init__(self, task: Task) -> None:
        self.task, self.structure, self.steps = task, task.model._structure, len(task.z)
        missing = None if task.complete else np.isnan(task.z)
        self.whitening = Whitening(self.structure, task.z.shape, missing)
        self.placements: list[Placement] = []
        for constraint in task.constraints:
            self.placements.append(Placement(constraint, len(self.placements), self.steps))

    def noise_block(self, losses: Losses) -> Block:
        plain = self.structure.noises
        if losses is PLAIN:
            return plain
        terms = loss_terms(losses, plain.terms[0].target, self.steps - 1, 1.0)
        return Block(plain.coefficients, terms)

    def _white_rows(self, H: Array) -> Array:
        if self.whitening.noise_part is not None:
            H = np.broadcast_to(H, (self.steps, *H.shape[1:]))
            H = np.concatenate([H, self.whitening.noise_part], axis=2)
        return np.ascontiguousarray(self.whitening.matrices(H))

    def sensor_block(self, H: Array | None, targets: Array, losses: Losses) -> Block:
        """An `H` of None is the model's own."""
        whitening, rows = self.whitening, self.structure.white_observation
        if H is not None or rows is None:
            rows = self._white_rows(as_stack(self.task.model.observation if H is None else H))
        white = np.ascontiguousarray(whitening.residuals(targets))
        exact = whitening.exact
        if exact is None:
            return Block(rows, loss_terms(losses, white, self.steps, -1.0))
        terms = loss_terms(losses, np.where(exact, np.nan, white), self.steps, -1.0)
        only = tuple(np.flatnonzero(exact.any(axis=0)).tolist())
        terms.append(Term(np.where(exact, white, np.nan), self.steps, m=0.0, only=only))
        return Block(rows, terms)

    def linear_problem(self) -> Problem:
        """The problem of a task that is convex."""
        task, structure = self.task, self.structure
        A, offsets = as_stack(task.model.transition), known_offsets(task)
        blocks = [
            self.noise_block(task.transition_loss),
            self.sensor_block(None, known_targets(task), task.observation_loss),
        ]
        for placement in self.placements:
            rows = linear_rows(placement, structure.n)
            blocks.append(limit_block(placement, rows, (A, structure.G, offsets)))
        return Problem(
            self.steps, A, structure.G, offsets, structure.prior, blocks, task.is_gaussian
        )
