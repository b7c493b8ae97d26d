"""The Gauss-Newton subproblem at a point. Its unknowns are the change of x, and w and w0 whole."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._nonlinear.trajectories import Evaluator, Point
from hpsmooth._problem.functions import Function, Steps
from hpsmooth._problem.limits import identity, limit_block, over_stage
from hpsmooth._problem.lowering import as_stack
from hpsmooth._problem.stages import NOISES, SENSORS, Block, Prior, Problem, Term
from hpsmooth._problem.task import Losses, has_student
from hpsmooth._stacks import apply
from hpsmooth.losses import Gaussian, StudentT

_WHERE = "at a trajectory that the solver reached"


class Subproblem(NamedTuple):
    problem: Problem
    constant: float  # Its objective plus this is the model of the task's objective.
    H: Array  # The observation's Jacobians.
    jacobians: list[Array]  # Each constraint's, on x[k] or on (x[k-1], x[k]).


def _reweighted(block: Block, losses: Losses, white: Array) -> tuple[Block, float]:
    """Replace each Student's t, which `block` has as a Gaussian, by the square that touches it."""
    if not has_student(losses):
        return block, 0.0
    terms, constant = list(block.terms), 0.0
    for loss, only in losses:
        if isinstance(loss, StudentT):
            columns = slice(None) if only is None else list(only)
            r = np.nan_to_num(white)
            weights = loss.weight * (loss.df + 1) / (loss.df + r * r)
            constant += float((loss(r) - weights * r * r / 2)[:, columns].sum())
            index = next(i for i, term in enumerate(terms) if term.only == only and term.m)
            target = np.array(np.broadcast_to(terms[index].target, r.shape), order="C")
            terms[index] = terms[index]._replace(target=target, weights=weights)
    return block._replace(terms=terms), constant


def _as_squares(losses: Losses) -> Losses:
    if not has_student(losses):
        return losses
    return tuple(
        (Gaussian() if isinstance(loss, StudentT) else loss, only) for loss, only in losses
    )


def linearize(evaluator: Evaluator, point: Point, spread: Array) -> Subproblem:
    """`spread` is the size of each state's uncertainty, which sets the steps of differences."""
    task, lowering, structure = evaluator.task, evaluator.lowering, evaluator.structure
    x, steps = point.x, evaluator.steps
    if evaluator.transition:
        A = evaluator.transition.jacobian(x[:-1], steps[:-1], point.ahead, spread)
        evaluator.transition.require_finite(A, steps, _WHERE)
    else:
        A = as_stack(task.model.transition)
    if evaluator.observation:
        H = evaluator.observation.jacobian(x, steps, point.seen, spread)
        if evaluator.missing is not None:
            H[evaluator.missing] = 0
        evaluator.observation.require_finite(H, steps, _WHERE)
    else:
        H = as_stack(task.model.observation)
    offsets = point.ahead - x[1:]
    if evaluator.offsets is not None:
        offsets += evaluator.offsets

    sensors = lowering.sensor_block(H, point.misfit, _as_squares(task.observation_loss))
    sensors = Block(sensors.coefficients, sensors.terms, evaluator.observation is not None)
    sensors, constant = _reweighted(sensors, task.observation_loss, point.white)
    noises = lowering.noise_block(_as_squares(task.transition_loss))
    noises, more = _reweighted(noises, task.transition_loss, point.w)
    blocks, jacobians = [noises, sensors], []
    for index, placement in enumerate(evaluator.placements):
        function, rows, values = (
            evaluator.functions[index],
            evaluator.rows[index],
            point.values[index],
        )
        if function is not None:
            arguments = evaluator.arguments(placement, x)
            J = function.jacobian(arguments, placement.steps, values, spread)
            function.require_finite(J, placement.steps, _WHERE)
            rows = (
                (J[..., structure.n :], J[..., : structure.n]) if placement.coupled else (J, None)
            )
        else:
            assert rows is not None
            J = (
                rows[0]
                if rows[1] is None
                else np.concatenate(np.broadcast_arrays(rows[1], rows[0]), 2)
            )
        block = limit_block(placement, rows, (A, structure.G, offsets), values)
        varying = function is not None or placement.coupled
        blocks.append(Block(block.coefficients, block.terms, varying, index))
        jacobians.append(J)
    prior = Prior(structure.mean - x[0], structure.prior_root, structure.informed)
    problem = Problem(len(x), A, structure.G, offsets, prior, blocks, False)
    return Subproblem(problem, constant + more, H, jacobians)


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
    for placement, function in zip(evaluator.placements, evaluator.functions, strict=True):
        if function is not None:
            pulls = placement.gather(multipliers[2 + placement.index])
            arguments = evaluator.arguments(placement, x)
            hessians = _second_derivatives(function, arguments, placement.steps, pulls, spread)
            (paired if placement.coupled else single)[placement.steps - placement.coupled] += (
                hessians
            )
    blocks = [Block(_positive_root(single, spread), [Term(np.zeros((1, n)), len(x))], True)]
    if len(x) > 1 and any(function and function.coupled for function in evaluator.functions):
        roots = _positive_root(paired, np.tile(spread, 2))
        rows, carried = over_stage(
            roots[..., n:], roots[..., :n], (problem.A, problem.G, problem.offsets)
        )
        assert carried is not None
        blocks.append(Block(rows, [Term(-carried, len(x) - 1)], True))
    return blocks
