"""The Gauss-Newton subproblem at a point. Its unknowns are the change of x, and w and w0 whole.

Its structure is built once, with zeros for all that depends on the point. Each point then rewrites
the arrays in place, where a program reads them.
"""

from __future__ import annotations

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._kernels.tallies import all_finite
from hpsmooth._nonlinear.destinations import Destination
from hpsmooth._nonlinear.measures import extents
from hpsmooth._nonlinear.trajectories import Evaluator, Point
from hpsmooth._problem.functions import Function
from hpsmooth._problem.limits import Placement, limit_block, over_stage
from hpsmooth._problem.lowering import Lowering, as_stack
from hpsmooth._problem.stages import Block, Prior, Problem
from hpsmooth._problem.task import Losses, has_student
from hpsmooth.losses import Gaussian, StudentT

_WHERE = "at a trajectory that the solver reached"


def _as_squares(losses: Losses) -> Losses:
    if not has_student(losses):
        return losses
    return tuple(
        (Gaussian() if isinstance(loss, StudentT) else loss, only) for loss, only in losses
    )


def _targets(block: Block, sign: float) -> list[Destination]:
    distinct = {id(term.target): term.target for term in block.terms}
    return [Destination(target, sign, True) for target in distinct.values()]


class _Students:
    """Gives weights to the Gaussian terms that stand in a block for Student's t."""

    def __init__(self, block: Block, losses: Losses, shape: tuple[int, ...]) -> None:
        self._parts: list[tuple[StudentT, slice | list[int], Array]] = []
        terms = block.terms
        for loss, only in losses:
            if isinstance(loss, StudentT):
                index = next(i for i, term in enumerate(terms) if term.only == only and term.m)
                target, weights = np.zeros(shape) + terms[index].target, np.empty(shape)
                terms[index] = terms[index]._replace(target=target, weights=weights)
                self._parts.append((loss, slice(None) if only is None else list(only), weights))

    def update(self, white: Array) -> float:
        """Make each square touch its loss at these residuals. Returns what the squares lack."""
        constant = 0.0
        for loss, columns, weights in self._parts:
            r = np.where(white == white, white, 0.0)
            weights[...] = loss.weight * (loss.df + 1) / (loss.df + r * r)
            constant += float((loss(r) - weights * r * r / 2)[:, columns].sum())
        return constant


class SensorRows:
    """The block of the observations. `scales` are the lowering's `plain_scales`."""

    def __init__(self, lowering: Lowering, scales: Array | None) -> None:
        task, self._whitening = lowering.task, lowering.whitening
        varying, losses = not isinstance(task.model.observation, np.ndarray), task.observation_loss
        self._n, zeros = lowering.structure.n, np.zeros(task.z.shape)
        H = np.zeros((*zeros.shape, self._n)) if varying else as_stack(task.model.observation)
        rows, terms, _, _ = lowering.sensor_block(H, zeros, _as_squares(losses))
        self.block = Block(rows, terms, varying)
        self._students = _Students(self.block, losses, zeros.shape) if has_student(losses) else None
        self._rows = None if scales is None or not varying else Destination(rows, scales)
        self._targets = _targets(self.block, 1.0)

    @property
    def on_states(self) -> Array:
        return self.block.coefficients[..., : self._n]

    def write_rows(self, H: Array) -> bool:
        """From the Jacobians. Returns whether they are finite."""
        if self._rows is not None:
            return self._rows.write(H)
        if not all_finite(H):
            return False
        self.on_states[...] = self._whitening.matrices(H)
        return True

    def write_targets(self, misfit: Array, white: Array) -> float:
        """Returns what the block's cost lacks."""
        whitening, whole = self._whitening, white
        if whitening.exact is not None or whitening.noise_part is not None:
            whole = np.ascontiguousarray(whitening.residuals(misfit))
        for target in self._targets:
            target.write(whole)
        return self._students.update(white) if self._students else 0.0


class _LimitRows:
    """The block of one constraint. Jacobians are on x[k], or on (x[k-1], x[k]) if it is coupled."""

    def __init__(
        self, placement: Placement, limit: Function | Array, values: Array, problem: Problem
    ) -> None:
        self._placement, self._n = placement, problem.A.shape[2]
        varying = isinstance(limit, Function) or placement.coupled
        if isinstance(limit, Function):
            limit = np.zeros((*values.shape, self._n * (1 + placement.coupled)))
        split: tuple[Array, Array | None] = limit, None
        if placement.coupled:
            split = limit[..., self._n :], limit[..., : self._n]
        dynamics = problem.A, problem.G, None
        rows, terms, _, _ = limit_block(placement, split, dynamics, np.zeros(values.shape))
        self.block = Block(rows, terms, varying, placement.index)
        self._rows, self._targets = Destination(rows), _targets(self.block, -1.0)

    def write(self, J: Array, values: Array, problem: Problem) -> bool:
        """Returns whether the Jacobians are finite."""
        placement, n, finite = self._placement, self._n, True
        if placement.constraint.at is not None:
            J, values = (
                J if len(J) == 1 else placement.scatter(J, 0.0),
                placement.scatter(values, 0.0),
            )
        if placement.coupled:
            if not all_finite(np.ascontiguousarray(J)):
                return False
            J, carried = over_stage(J[..., n:], J[..., :n], (problem.A, problem.G, problem.offsets))
            assert carried is not None
            self._rows.write(np.ascontiguousarray(J))
            values = values + carried
        elif self.block.varying:
            finite = self._rows.write(J)
        for target in self._targets:
            target.write(values)
        return finite


class Linearization:
    """`problem` is the subproblem at the point of the last `update`."""

    def __init__(self, evaluator: Evaluator, point: Point) -> None:
        task, structure, lowering = evaluator.task, evaluator.structure, evaluator.lowering
        (steps, n), self._evaluator = point.x.shape, evaluator
        A = np.zeros((steps - 1, n, n)) if evaluator.transition else as_stack(task.model.transition)
        losses = task.transition_loss
        noises = lowering.noise_block(_as_squares(losses))
        self._students = _Students(noises, losses, point.w.shape) if has_student(losses) else None
        self.sensors = SensorRows(lowering, evaluator.scales)
        prior = Prior(structure.prior.mean.copy(), structure.prior.root, structure.prior.informed)
        offsets, blocks = np.empty((steps - 1, n)), [noises, self.sensors.block]
        self._origin = np.zeros(n)
        self.problem = Problem(steps, A, structure.G, offsets, prior, blocks, False, self._origin)
        self._A, self._offsets = Destination(A), Destination(offsets, -1.0)
        self._mean = Destination(prior.mean, -1.0, True)
        self._limits = [
            _LimitRows(*parts, self.problem)
            for parts in zip(evaluator.placements, evaluator.limits, point.values, strict=True)
        ]
        blocks += [rows.block for rows in self._limits]
        self.constant = 0.0  # The problem's objective plus this is the model of the task's.
        self.H: Array | None = None  # The Jacobians of the observation, if it is a function.
        self.jacobians: list[Array] = []  # Those of each constraint.

    def update(self, point: Point, spread: Array) -> None:
        """`spread` is the size of each state's uncertainty, which sets the steps of differences."""
        evaluator, x, slopes = self._evaluator, point.x, point.slopes
        transition, observation, A, H = evaluator.transition, evaluator.observation, *slopes[:2]
        if transition:
            if A is None:
                assert point.ahead is not None
                A = transition.jacobian(x[:-1], evaluator.intervals, point.ahead, spread)
            if not self._A.write(A):
                transition.require_finite(A, evaluator.intervals, _WHERE)
        if observation:
            if H is None:
                H = observation.jacobian(x, evaluator.steps, point.seen, spread)
            if evaluator.missing is not None:
                H[evaluator.missing] = 0
            if not self.sensors.write_rows(H):
                observation.require_finite(H, evaluator.steps, _WHERE)
        self._offsets.write(point.error)
        self._mean.write(x[0])
        self._origin[:] = extents(x)
        self.constant = self.sensors.write_targets(point.misfit, point.white)
        if self._students:
            self.constant += self._students.update(point.w)
        self.H, self.jacobians = H, []
        for index, rows in enumerate(self._limits):
            limit, values, J = evaluator.limits[index], point.values[index], slopes[2 + index]
            if isinstance(limit, Function):
                placement = evaluator.placements[index]
                if J is None:
                    arguments = evaluator.arguments(placement, x)
                    J = limit.jacobian(arguments, placement.steps, values, spread)
                if not rows.write(J, values, self.problem):
                    limit.require_finite(J, placement.steps, _WHERE)
            else:
                rows.write(J := limit, values, self.problem)
            self.jacobians.append(J)
