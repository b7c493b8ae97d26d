"""How the cost grows with the number of states and with the number of steps."""

from __future__ import annotations

import ctypes
import multiprocessing
import re
import sys
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path

import numpy as np
from benchmarks.support import problems
from benchmarks.support.timing import best_times, take_turns

from .page import figure, span, table, verdict

SIZES = (2, 3, 4, 5, 6, 7, 8, 12, 16, 20, 32)
ANCHORS = (2, 4, 8, 16, 32)
LENGTHS = (10_000, 100_000, 1_000_000)
HUBER = "bounded Huber spline"
JOBS = {
    "means and covariances, time-varying, n = 2": lambda steps, seed: problems.varying(
        2, steps, seed
    ).smoother(covariance="full"),
    "bounded spline": lambda steps, seed: problems.spline(steps, seed).smoother(),
    HUBER: lambda steps, seed: problems.huber_spline(steps, seed).smoother(),
}


def _iterations(call) -> int:
    result = call()
    if not result.success:
        raise RuntimeError(result.message)
    return result.iterations


def _over_trend(costs: dict[int, float], n: int) -> str:
    """The cost over the power law through the powers of two on either side."""
    if n in ANCHORS:
        return ""
    trend = np.exp(np.interp(np.log(n), np.log(ANCHORS), np.log([costs[k] for k in ANCHORS])))
    return f"{costs[n] / trend:.2f}"


def cliffs(options: Namespace) -> str:
    steps, seed, seconds = 1_000, options.seed, 3 * options.effort
    calls = {n: problems.varying(n, steps, seed).smoother(covariance="full") for n in SIZES}
    gaussian = best_times(calls, seconds)
    calls = {n: problems.dense(n, steps, seed).smoother() for n in SIZES}
    iterations = {n: _iterations(call) for n, call in calls.items()}
    bounded = best_times(calls, seconds)
    rows = [
        [
            n,
            figure(1e6 * gaussian[n] / steps),
            _over_trend(gaussian, n),
            figure(1e6 * bounded[n] / steps),
            _over_trend(bounded, n),
            iterations[n],
        ]
        for n in SIZES
    ]
    header = ["n", "Gaussian, µs a step", "over trend", "bounded, µs a step", "over trend"]
    return table([*header, "iterations"], rows)


def _resident(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


@cache
def _call(job: str, steps: int, seed: int):
    return JOBS[job](steps, seed)


def _memory(job: str, steps: int, seed: int) -> tuple[int, int]:
    """The growth of the resident set in bytes, and the iterations. It needs a new process."""
    JOBS[job](100, seed)()  # Loads the code.
    call = _call(job, steps, seed)
    with suppress(AttributeError):  # Memory that the set-up freed would be reused uncounted.
        ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    before, iterations = _resident("VmRSS"), _iterations(call)
    return _resident("VmHWM") - before, iterations


def _seconds(job: str, steps: int, seed: int, seconds: float) -> float:
    return best_times({job: _call(job, steps, seed)}, seconds, rounds=1)[job]


def _measure(job: str, options: Namespace) -> dict[int, tuple[float, int, int]]:
    """Seconds, bytes and iterations for each length. Each has a process, and they take turns."""
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        pools = {steps: stack.enter_context(ProcessPoolExecutor(1, context)) for steps in LENGTHS}

        def ask(function, steps, *more):
            return pools[steps].submit(function, job, steps, options.seed, *more).result()

        sizes = {steps: ask(_memory, steps) for steps in LENGTHS}
        timers = {steps: partial(ask, _seconds, steps, 0.3 * options.effort) for steps in LENGTHS}
        readings = take_turns(timers, options.effort)
    return {steps: (min(readings[steps]), *sizes[steps]) for steps in LENGTHS}


def scaling(options: Namespace) -> str:
    if sys.platform != "linux":
        return "This part measures memory in a way that needs Linux."
    rows, measured = [], {job: _measure(job, options) for job in JOBS}
    for job, lengths in measured.items():
        for steps, (seconds, memory, iterations) in lengths.items():
            row = [job, f"{steps:,}", iterations, span(seconds), figure(memory / steps), "", "", ""]
            if shorter := lengths.get(steps // 10):
                ratios = seconds / shorter[0], memory / shorter[1]
                row[-3:] = *map(figure, ratios), verdict(max(ratios) <= 13)
            rows.append(row)
    header = ["workload", "steps", "iterations", "time", "bytes a step"]
    header += ["time ratio", "memory ratio", "at most 13"]
    size = measured[HUBER][LENGTHS[-1]][1] / LENGTHS[-1]
    return (
        f"{table(header, rows)}\n\nThe target for {LENGTHS[-1]:,} steps of the {HUBER} is at most "
        f"1,000 bytes a step: {verdict(size <= 1000)}."
    )
