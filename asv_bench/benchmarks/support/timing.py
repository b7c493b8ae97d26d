"""Timers, and the switch for the quick mode."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Hashable, Mapping, Sequence

QUICK = os.environ.get("HPSMOOTH_BENCH_QUICK") == "1"


def smallest_if_quick(values: Sequence) -> list:
    return list(values[:1] if QUICK else values)


def duration(call: Callable, repeats: int = 1) -> float:
    """Seconds a call, over that many in a row."""
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


def take_turns(timers: Mapping[Hashable, Callable], seconds: float, rounds: int = 3) -> dict:
    """The readings of each timer. They take turns, so that a busy spell hits all alike.

    There are at least that many rounds, or just one if `seconds` is zero.
    """
    readings = {name: [] for name in timers}
    deadline, rounds = time.perf_counter() + seconds, rounds if seconds and not QUICK else 1
    while rounds > 0 or (not QUICK and time.perf_counter() < deadline):
        rounds -= 1
        for name, timer in timers.items():
            readings[name].append(timer())
    return readings


def timer_of(call: Callable) -> Callable[[], float]:
    """A short call needs its caches back, and a very short one must outlast the clock."""
    best = math.inf

    def timer() -> float:
        nonlocal best
        repeats = 20 if best < 1e-5 else 1
        reading = min(duration(call, repeats) for _ in range(3 if best < 1e-3 else 1))
        best = min(best, reading)
        return reading

    return timer


def best_times(calls: Mapping[Hashable, Callable], seconds: float, rounds: int = 3) -> dict:
    """The least seconds of each call, in turns."""
    readings = take_turns({name: timer_of(call) for name, call in calls.items()}, seconds, rounds)
    return {name: min(found) for name, found in readings.items()}


def best_time(call: Callable, seconds: float) -> float:
    return best_times({None: call}, seconds)[None]
