"""The blocks that a hard subproblem gets: soft constraints, damping and curvature."""

from __future__ import annotations

import math

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._nonlinear.trajectories import Evaluator, Point
from hpsmooth._problem.functions import Function, Steps
from hpsmooth._problem.limits import identity, over_stage
from hpsmooth._problem.stages import NOISES, SENSORS, Block, Problem, Term
from hpsmooth._stacks import apply


def softened(block: Block, penalties: Array) -> Block:
    """The block with its hard terms made soft, at a penalty for each row."""
    terms = []
    for term in block.terms:
        if term.m == 0 and term.hi == math.inf:
            for row in range(len(penalties)) if term.only is None else term.only:
                hi = float(penalties[row])
                terms.append(term._replace(lo=-hi if term.lo else 0.0, hi=hi, only=(row,)))
        else:
            terms.append(term)
    return block._replace(terms=terms)


def damping_block(steps: int, weights: Array) -> Block:
    """Levenberg and Marquardt's term, with a weight on the change of each state."""
    n = len(weights)
    return Block(identity(n), [Term(np.zeros((1, n)), steps, weights=weights[None].copy())])


def _second_derivatives(
    function: Function, x: Array, steps: Steps, pulls: Array, spread: Array
) -> Array:
    """The Hessian of  pulls @ function  at each step, by differences of the Jacobian."""

    def gradient(at: Array) -> Array:
        J = function.jacobian(at, steps, function(at, steps), spread)
        return np.einsum("ki,kij->kj", pulls, np.where(pulls[:, :, None] != 0, J, 0.0))

    columns, here = [], gradient(x)
    size = np.abs(x).max(axis=0, initial=0.0)
    spreads = np.resize(spread, x.shape[1])
    for i, step in enumerate(np.minimum(0.1 * spreads, np.maximum(1e-3 * size, 1e-4 * spreads))):
        moved = x.copy()
        moved[:, i] += step
        with np.errstate(all="ignore"):
            columns.append((gradient(moved) - here) / step)
    hessians = np.nan_to_num(np.stack(columns, axis=1), posinf=0.0, neginf=0.0)
    return (hessians + hessians.swapaxes(1, 2)) / 2


def _positive_root(hessians: Array, spread: Array) -> Array:
    """Rows whose squares add up to the positive part of each matrix."""
    unit = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(hessians * spread * spread[:, None])
    return np.ascontiguousarray(
        np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.swapaxes(1, 2) / unit
    )


def curvature_blocks(
    evaluator: Evaluator, point: Point, problem: Problem, multipliers: list[Array], spread: Array
) -> list[Block]:
    """The positive part of the second derivatives that Gauss-Newton leaves out.

    `multipliers` has an array for each block of the last subproblem: the forces on its rows.
    """
    x, steps, n = point.x, evaluator.steps, evaluator.structure.n
    single, paired = np.zeros((len(x), n, n)), np.zeros((len(x) - 1, 2 * n, 2 * n))
    if evaluator.transition:
        pulls = -apply(evaluator.inverse_gain.swapaxes(1, 2), multipliers[NOISES][:-1])
        single[:-1] += _second_derivatives(evaluator.transition, x[:-1], steps[:-1], pulls, spread)
    if evaluator.observation:
        inverse_roots = evaluator.lowering.whitening.matrices(identity(point.seen.shape[1]))
        pulls = apply(inverse_roots.swapaxes(1, 2), multipliers[SENSORS])
        single += _second_derivatives(evaluator.observation, x, steps, pulls, spread)
    for placement, function in zip(evaluator.placements, evaluator.limits, strict=True):
        if isinstance(function, Function):
            pulls = placement.gather(multipliers[2 + placement.index])
            arguments = evaluator.arguments(placement, x)
            hessians = _second_derivatives(function, arguments, placement.steps, pulls, spread)
            (paired if placement.coupled else single)[placement.steps - placement.coupled] += (
                hessians
            )
    blocks = [Block(_positive_root(single, spread), [Term(np.zeros((1, n)), len(x))], True)]
    if len(x) > 1 and any(isinstance(one, Function) and one.coupled for one in evaluator.limits):
        roots = _positive_root(paired, np.tile(spread, 2))
        rows, carried = over_stage(
            roots[..., n:], roots[..., :n], (problem.A, problem.G, problem.offsets)
        )
        assert carried is not None
        blocks.append(Block(rows, [Term(-carried, len(x) - 1)], True))
    return blocks
