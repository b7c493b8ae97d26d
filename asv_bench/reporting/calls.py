"""The cost of a small call, and what more threads do."""

from __future__ import annotations

import hashlib
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np
from benchmarks.support import problems, races
from benchmarks.support.timing import best_time, best_times, take_turns, timer_of
from benchmarks.support.workloads import WORKLOADS
from threadpoolctl import ThreadpoolController

import hpsmooth as hs
from hpsmooth._threads import processors, run
from hpsmooth.linalg._chains import TridiagonalSolver

from .page import figure, span, table, verdict


def overhead(options: Namespace) -> str:
    try:
        from filterpy.kalman import KalmanFilter
    except ModuleNotFoundError:
        return "filterpy is not installed."
    problem, peer = problems.spline(3, options.seed, bounded=False), KalmanFilter(2, 1)
    peer.F, peer.Q, peer.H = problem.A, problem.G @ problem.G.T, problem.H
    peer.R = np.array([[problem.sigma**2]])
    samples = list(problem.z[1:, 0])

    def two_rounds():
        for z in samples:
            peer.predict()
            peer.update(z)

    calls = {"ours": problem.smoother(), "theirs": two_rounds}
    ours, theirs = best_times(calls, options.effort).values()
    header = ["`hs.smooth`, three steps", "filterpy, two rounds", "ratio", "at most 1"]
    return table(
        header, [[span(ours), span(theirs), figure(ours / theirs), verdict(ours <= theirs)]]
    )


def _hashing(seconds: float) -> dict[tuple[str, int], Callable[[], None]]:
    """That much work for one worker and for two, with no set-up and nothing shared."""
    block = bytes(1 << 17)
    count = round(seconds / best_time(partial(hashlib.md5, block), 0.05))
    jobs = [lambda: hashlib.md5(block).digest_size] * count
    return {("hashing", number): partial(run, jobs, number, None) for number in (1, 2)}


def workers(options: Namespace) -> str:
    rows = []
    for title, count, keywords in [
        ("Gaussian", 2_000, {}),
        ("Gaussian", 20_000, {}),
        ("Huber", 1_000, {"observation_loss": hs.Huber()}),
        ("bounded slope", 1_000, {"constraints": hs.Bounds([-1, -np.inf], [1, np.inf])}),
    ]:
        problem, series = problems.fleet(count, 200, options.seed)
        call = partial(hs.smooth_many, problem.model(), series, **keywords)
        calls = {number: partial(call, workers=number) for number in (1, 2)}
        np.testing.assert_array_equal(calls[2]().states, calls[1]().states)
        turns = calls | _hashing(best_time(calls[1], 0))
        one, two, alone, shared = best_times(turns, 10 * options.effort).values()
        row = [f"{count:,}, {title}", span(one), span(two), figure(one / two)]
        rows.append([*row, verdict(one / two >= 1.7), figure(alone / shared)])
    header = ["series of 200 steps", "one worker", "two workers", "speed-up", "at least 1.7"]
    return table([*header, "the machine's speed-up"], rows)


def two_filter(options: Namespace) -> str:
    rows, rng = [], np.random.default_rng(options.seed)
    for n, count in [(2, 200_000), (8, 20_000), (32, 2_000), (64, 500)]:
        diagonal = np.tile(4.0 * n * np.eye(n), (count, 1, 1))
        lower = rng.uniform(-1, 1, (count - 1, n, n))
        middles = {"forward": count - 1, "two-filter": count // 2}
        calls = {}
        for order, middle in middles.items():
            calls[order, "bare"] = partial(TridiagonalSolver, diagonal, lower, middle)
            calls[order, "whole"] = partial(hs.linalg.TridiagonalFactor, diagonal, lower, order)
        times = best_times(calls, 2 * options.effort)
        gains = (times["forward", part] / times["two-filter", part] for part in ("bare", "whole"))
        rows.append([n, f"{count:,}", *map(figure, gains)])
    return table(["n", "blocks", "speed-up of the factorization", "with the input checks"], rows)


def threads(options: Namespace) -> str:
    names = "factor-n8 factor-n64 gauss-varying-n32 box-n32 robust-huber ship-long horizon-n4"
    cases = {
        WORKLOADS[name].title: WORKLOADS[name].race(options.seed)
        for name in [*names.split(), "fleet", "drop-in"]
    }
    for n in (128, 256):
        cases[f"Algorithm 1, n = {n}"] = races.factor(n, n, 10, options.seed)
    title = "means and covariances, time-varying, n = 128, 50 steps"
    cases[title] = races.gaussian(problems.varying(128, 50, options.seed))
    controller, default, rows = ThreadpoolController(), processors(), []

    def with_threads(count, timer):
        with controller.limit(limits=count, user_api="blas"):
            return timer()

    for title, race in cases.items():
        timer = timer_of(race.entrants[races.OURS]())
        timer()
        counts = {"one": 1, "default": default}
        timers = {name: partial(with_threads, count, timer) for name, count in counts.items()}
        one, many = map(np.array, take_turns(timers, 1.5 * options.effort, rounds=9).values())
        times = (span(np.median(found) / race.divisor) for found in (one, many))
        low, middle, high = map(figure, np.percentile(many / one, [25, 50, 75]))
        rows.append([title, *times, middle, f"{low} to {high}"])
    header = ["workload", "one BLAS thread", f"the default of {default}", "time ratio", "quartiles"]
    method = "The two take turns. These are medians, and a ratio is that of neighbouring turns."
    return f"{table(header, rows)}\n\n{method}"
