"""Solves one window's stage problem after another, in the same memory while they are alike."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpsmooth._arrays import Array
from hpsmooth._horizon.window import Window
from hpsmooth._kernels.tallies import all_finite
from hpsmooth._problem.stages import (
    SENSORS,
    Block,
    Pairs,
    Problem,
    array_pairs,
    block_pairs,
    refill,
)
from hpsmooth._solvers import outcomes
from hpsmooth._solvers.convex import MAX_ITER
from hpsmooth._solvers.program import Program
from hpsmooth.results import Status

ATTEMPTS = 8  # Factorizations that a warm start may take.
_MANY_STATES = 24


class Solution(NamedTuple):
    states: Array
    covariance: Array
    status: Status
    iterations: int


def _copied(record: Any) -> Any:
    return record._make([part.copy() if type(part) is np.ndarray else part for part in record])


def _owned(problem: Problem) -> Problem:
    """A copy in which no two arrays are the same one."""
    blocks = [
        Block(rows.copy(), [_copied(term) for term in terms], varying, source)
        for rows, terms, varying, source in problem.blocks
    ]
    copy: Problem = _copied(problem)
    return copy._replace(prior=_copied(problem.prior), blocks=blocks)


def _suits(problem: Problem) -> bool:
    """Whether the information recursion is valid, and the fastest.

    It gives the newest covariance for nothing, if all the earlier stages are Gaussian. That pays
    with equalities, which Riccati's covariances cannot do, or with many states and noises.
    """
    prior, (n, p) = problem.prior, problem.G.shape[1:]
    others = [term for block in problem.blocks for term in block.terms if term.lo > -np.inf]
    equalities = [term for block in problem.blocks for term in block.terms if term.m == 0]
    return (
        not others
        and (bool(equalities) or (n >= _MANY_STATES and 2 * p > n))
        and bool(prior.informed.all() and prior.root.diagonal().all())
        and all(term.m > 0 for term in problem.blocks[SENSORS].terms)
        and all(
            len(term.target) == problem.steps and not np.isfinite(term.target[:-1]).any()
            for term in equalities
        )
    )


class Solver:
    """Holds a copy of the problem that was loaded last, and its program."""

    problem: Problem
    window: Window

    def __init__(self, tol: float, max_iter: int = MAX_ITER) -> None:
        self.tol, self.max_iter = tol, max_iter
        self._key: Any = None
        self._source: tuple[Problem | None, Pairs | None] = None, None  # Of the last refill.
        self._method, self._tries_information = "auto", True
        self._carried: list[bool] = []
        self.first = 0
        self.infinite: Array | None = None  # Of the covariance, where a state is undetermined.

    @property
    def program(self) -> Program:
        return self.window.program

    def load(self, problem: Problem, first: int, carried: Sequence[bool]) -> None:
        """`carried` says of each constraint whether the next prior takes it in."""
        self._carried = [
            index <= SENSORS if block.source is None else carried[block.source]
            for index, block in enumerate(problem.blocks)
        ]
        key, self._key = self._key, None
        wanted = self._carried, problem.prior.informed.tolist(), first > 0
        moved, self.first = first == self.first + 1, first
        pairs: Pairs | None = None
        if key == wanted:
            source, pairs = self._source
            if source is not problem:
                pairs = array_pairs(self.problem, problem)
        if pairs is None:
            self._build(problem, problem.prior.informed)
        else:
            refill(pairs)
            self._source = problem, pairs
            if moved:
                self.program.slide()
        self._key = wanted

    def load_sensors(self, block: Block) -> None:
        pairs = block_pairs(self.problem.blocks[SENSORS], block)
        if pairs is None:
            blocks = list(self.problem.blocks)
            blocks[SENSORS] = block
            self._build(self.problem._replace(blocks=blocks), self.problem.prior.informed)
        else:
            refill(pairs)

    def _build(self, problem: Problem, informed: Array) -> None:
        self.problem, self._source = _owned(problem), (None, None)
        # The first prior may be far too wide for it, which says nothing about the later ones.
        suits = self._tries_information and self.first > 0 and _suits(problem)
        self._method = "information" if suits else "auto"
        program = Program(self.problem, self._method)
        self.window = Window(program, self.problem, informed, self._carried)

    def run(self, tol: float) -> int:
        self.infinite = None
        outcome = self.program.solve(tol, self.max_iter, ATTEMPTS)
        if self._method != "information":
            return outcome
        if not outcome and self.program.recorded:  # A warm start polishes an interior point.
            outcome = self.program.solve(tol, self.max_iter, ATTEMPTS)
        return self._retry(tol) if outcome else outcome

    def anticipate(self) -> Array | None:
        """Solve with zeros for the newest sensors' targets, if `window.feed_back` can go on from
        there. Returns the newest covariance, which will not depend on them."""
        if self._method != "information":
            return None
        if self.program.solve(self.tol, self.max_iter, ATTEMPTS) or self.program.recorded:
            return None
        return self.window.covariance()

    def _retry(self, tol: float) -> int:
        """Solve again with the recursions that can do every problem, and keep to them."""
        self._tries_information = False
        self._build(self.problem, self.problem.prior.informed)
        return self.run(tol)

    def solve(self) -> int:
        """Like `run`. What nothing determines yet is drawn to the prior's mean, for this once."""
        outcome = self.run(self.tol)
        if outcome != outcomes.UNOBSERVABLE:
            return outcome
        columns, infinite = self.window.undetermined()
        prior, self._key = self.problem.prior, None
        pinned = prior.informed.copy()
        pinned[columns] = 1
        self._build(self.problem._replace(prior=prior._replace(informed=pinned)), prior.informed)
        outcome, self.infinite = self.run(self.tol), infinite
        return outcome

    def solution(self, states: Array, status: Status, iterations: int) -> Solution | None:
        """None if it overflows."""
        if not (math.isfinite(self.program.objective) and all_finite(states)):
            return None
        covariance = self.window.covariance()
        if covariance is None and self._method == "information":
            self._retry(self.tol)
            covariance = self.window.covariance()
        if covariance is None:
            return None
        if self.infinite is not None:
            covariance += self.infinite
        return Solution(states, covariance, status, iterations)
