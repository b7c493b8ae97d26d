"""Size limits, memory, Ctrl-C and threads.

What needs a process to itself runs this file as a script, with the name of a function below.
"""

import contextlib
import gc
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from entry_points import EVERYTHING, clean, functions, limits, model_of, stream
from numpy.testing import assert_array_equal
from systems import same

import hpsmooth as hs
from hpsmooth._problem.task import MAX_STEPS
from hpsmooth._structure import MAX_SIZE
from hpsmooth.compat import pykalman, simdkalman

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and RLIMIT_AS")
unsanitized = pytest.mark.skipif(
    "asan" in os.environ.get("LD_PRELOAD", ""), reason="AddressSanitizer manages memory itself"
)


def in_a_process(function, *arguments):
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [sys.executable, __file__, function.__name__, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def memory():
    """The bytes that this process has mapped, and those that are resident."""
    pages = Path("/proc/self/statm").read_text().split()[:2]
    return [int(count) * os.sysconf("SC_PAGE_SIZE") for count in pages]


def wide(n, sensors=1, **changes):
    """Its covariances never settle, if there are gaps."""
    rng = np.random.default_rng(0)
    arguments = {
        "transition": np.linalg.qr(rng.normal(size=(n, n)))[0],
        "observation": rng.normal(size=(sensors, n)),
        **dict.fromkeys(("transition_cov", "observation_cov", "initial_cov"), 1.0),
    }
    return hs.Model(**{**arguments, **changes})


def gappy(*shape):
    rng = np.random.default_rng(1)
    return np.where(rng.random(shape) < 0.2, np.nan, 5 * rng.normal(size=shape))


def test_sizes_above_the_limit_are_refused():
    unsized = {"transition": same, "observation": same, "transition_cov": 1, "observation_cov": 1}
    many = np.ones(MAX_SIZE + 1)
    for changes in [{"initial_mean": many}, {"noise_gain": many[None]}, {"observation_cov": many}]:
        with pytest.raises(ValueError, match=f"{next(iter(changes))} implies {len(many)}"):
            hs.Model(**{**unsized, "initial_mean": [0], **changes})
    with pytest.raises(ValueError, match=f"at most {MAX_SIZE}"):
        hs.smooth(hs.Model(**unsized, initial_mean=[0]), many[None])


def errors_in_little_memory():
    """The error of each call, with 1 GB to spare; and then whether a small solve still works."""
    import resource

    model, z, one = wide(200), gappy(200_000), wide(1)
    endless = np.broadcast_to(1.0, MAX_STEPS + 1)
    blocks = np.broadcast_to(np.eye(200), (200_000, 200, 200))
    calls = {
        "smooth": lambda: hs.smooth(model, z),
        "kalman": lambda: hs.smooth(model, z, method="kalman"),
        "constrained": lambda: hs.smooth(model, z, constraints=hs.Bounds(0)),
        "admm": lambda: hs.smooth(model, z, constraints=hs.Bounds(0), solver="admm"),
        "nonlinear": lambda: hs.smooth(model.replace(transition=same), z),
        "kalman_filter": lambda: hs.kalman_filter(model, z),
        "smooth_many": lambda: hs.smooth_many(model, [z, z]),
        "lanes": lambda: hs.smooth_many(wide(8), z * np.ones((16, 1)), covariance="full"),
        "results": lambda: hs.smooth_many(model, np.ones((400, 100)), covariance="full"),
        "fit": lambda: hs.fit(model, z),
        "parameters": lambda: hs.fit(model, z[:20], free="transition"),
        "cross_validate": lambda: hs.cross_validate(
            model, z, vary="transition_cov", candidates=[1]
        ),
        "sample": lambda: model.sample(10**9),
        "stack": lambda: model.replace(transition=blocks),
        "kinematic": lambda: hs.models.kinematic(
            np.arange(200_000) ** 1.5, dims=100, intensity=1, observation_cov=1
        ),
        "linalg": lambda: hs.linalg.TridiagonalFactor(blocks, blocks[1:]),
        "pykalman": lambda: pykalman.KalmanFilter(n_dim_state=200).smooth(z),
        "steps": lambda: hs.smooth(one, endless),
        "steps of the likelihood": lambda: hs.log_likelihood(one, endless),
    }
    ceiling = resource.getrlimit(resource.RLIMIT_AS)[1]
    resource.setrlimit(resource.RLIMIT_AS, (memory()[0] + 2**30, ceiling))
    errors = {}
    for name, call in calls.items():
        began, errors[name] = time.perf_counter(), "no error"
        try:
            call()
        except (MemoryError, ValueError) as error:
            errors[name] = str(error)
        print(f"{name}: {time.perf_counter() - began:.2f} s, {errors[name]}", file=sys.stderr)
    return errors, hs.smooth(one, [1, 2]).success


@linux
@unsanitized
def test_a_problem_too_large_for_memory_gives_its_size():
    errors, recovered = in_a_process(errors_in_little_memory)
    assert recovered
    for name, message in errors.items():
        assert re.search(r"\d\.? ([MGT]i?B|steps)", message), (name, message)


def long_calls():
    """Each is called again and again, until it is interrupted."""
    big, z = wide(500), gappy(200)
    middling, long, series = wide(24, 12), gappy(20_000, 12), gappy(2000, 2000)
    box, blocks = hs.Bounds(-0.1, 0.1), np.broadcast_to(np.eye(500), (30, 500, 500))
    curved = middling.replace(transition=lambda x, u: np.sin(x))
    estimator = hs.MovingHorizon(big, 50, constraints=box)
    small, endless = wide(4), gappy(3_000_000)
    longer = gappy(60_000, 12)
    crowd = wide(2, 300, observation_cov=np.eye(300) + 0.1)
    return {
        "smooth": lambda: hs.smooth(big, z, covariance="diagonal"),
        "kalman": lambda: hs.smooth(big, z, method="kalman"),
        "constrained": lambda: hs.smooth(middling, long, constraints=box),
        "small state": lambda: hs.smooth(small, endless[:500_000], constraints=box),
        "cones": lambda: hs.smooth(middling, long, transition_loss=hs.GroupL1()),
        "admm": lambda: hs.smooth(middling, long, constraints=box, solver="admm"),
        "nonlinear": lambda: hs.smooth(curved, long[:3000]),
        "kalman_filter": lambda: hs.kalman_filter(big, z),
        "log_likelihood": lambda: hs.log_likelihood(big, endless),
        "fit": lambda: hs.fit(middling, long),
        "smooth_many": lambda: hs.smooth_many(small, series, workers=1),
        "threads": lambda: hs.smooth_many(middling, [longer] * 2, constraints=box, workers=2),
        "sensors": lambda: hs.smooth(crowd, gappy(300, 300)),
        "MovingHorizon": lambda: estimator.update(9.0),
        "sample": lambda: big.sample(10_000),
        "linalg": lambda: hs.linalg.TridiagonalFactor(blocks, blocks[1:] / 3),
        "pykalman": lambda: pykalman.KalmanFilter(big.transition, big.observation).smooth(z),
        "simdkalman": lambda: simdkalman.KalmanFilter(1, 1, 1, 1).smooth(series),
    }


def delays_of_interrupts(after="0.15"):
    """How many seconds of processor time each call goes on for after a Ctrl-C."""
    signal.signal(signal.SIGPROF, signal.default_int_handler)
    delays = {}
    for name, call in long_calls().items():
        began = time.process_time()
        with contextlib.suppress(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_PROF, float(after))
            while True:
                call()
        for thread in threading.enumerate():
            if thread.name == "hpsmooth":
                thread.join()
        delays[name] = round(time.process_time() - began - float(after), 3)
    return delays, hs.smooth(wide(1), [1, 2]).success, sys.float_info.min / 2 > 0


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
def test_ctrl_c_stops_every_kind_of_solve():
    delays, recovered, has_subnormals = in_a_process(delays_of_interrupts)
    assert recovered and has_subnormals
    assert max(delays.values()) < 3, delays


def test_threads_may_share_a_model():
    given = clean()
    model, curved, z, constraints = model_of(given), functions(given), given["z"], limits(given)
    jobs = [
        lambda: hs.smooth(model, z, constraints=constraints, covariance="full").covariances,
        lambda: hs.smooth(model, z[::-1], observation_loss=hs.L1()).weights,
        lambda: hs.smooth(model, z, constraints=constraints, solver="admm").states,
        lambda: hs.smooth(curved, z, constraints=constraints).states,
        lambda: hs.kalman_filter(model, z).states,
        lambda: hs.smooth_many(model, [z] * 9, workers=2).states,
        lambda: stream(model, z, constraints=constraints),
        lambda: hs.fit(model, z, free={"observation_cov": "scale"}).log_likelihood,
    ]
    alone, interval = [job() for job in jobs], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            together = list(pool.map(lambda job: job(), jobs * 6))
    finally:
        sys.setswitchinterval(interval)
    for found, wanted in zip(together, alone * 6, strict=True):
        assert_array_equal(found, wanted)


def test_threads_may_share_a_factor():
    blocks = np.broadcast_to(np.eye(8), (2000, 8, 8))
    factor = hs.linalg.TridiagonalFactor(blocks, blocks[1:] / 3)
    stages = hs.linalg.RiccatiFactor(blocks[1:], blocks[1:], blocks, blocks[1:], blocks[0])
    sides = np.random.default_rng(0).normal(size=(12, 2000, 8))
    for solve in (factor.solve, lambda q: stages.solve(q, q[1:], q[1:], q[0])[0]):
        with ThreadPoolExecutor(4) as pool:
            assert_array_equal(list(pool.map(solve, sides)), list(map(solve, sides)))


def growth_of_memory(solves="4000"):
    """In resident bytes and in Python's blocks, over that many solves, half of which fail."""
    given = clean()
    model, z, constraints = model_of(given), given["z"], limits(given)
    hidden = model.replace(observation=np.zeros((2, 2)), initial_cov=None)
    estimator = hs.MovingHorizon(model, 5, constraints=constraints)
    calls = [
        lambda: hs.smooth(model, z, covariance="full"),
        lambda: hs.smooth(model, z, constraints=constraints, transition_loss=hs.GroupL1()).history,
        lambda: hs.kalman_filter(model, z),
        lambda: hs.smooth_many(model, [z, z], workers=1),
        lambda: estimator.update(z[0]),
        lambda: EVERYTHING["InformationFactor"](given),
    ]
    failures = [
        lambda: hs.smooth(model, z, constraints=[hs.Bounds(1), hs.Bounds(upper=0)]),
        lambda: hs.smooth(hidden, z),
        lambda: hs.smooth(model, z, constraints=constraints, max_iter=1),
        lambda: hs.smooth(model, z, constraints=constraints, callback=lambda _: 1 / 0),
        lambda: hs.kalman_filter(model.replace(transition=lambda x, u: 1 / 0), z),
        lambda: hs.linalg.TridiagonalFactor([[[1]], [[1]]], [[[2]]]),
    ]
    warnings.simplefilter("error")

    def after(rounds):
        for _ in range(rounds):
            for call, failure in zip(calls, failures, strict=True):
                call()
                with pytest.raises((ValueError, ZeroDivisionError, hs.ConvergenceWarning)):
                    failure()
        gc.collect()
        return np.array([memory()[1], sys.getallocatedblocks()])

    before = after(100)
    return (after(int(solves) // (2 * len(calls))) - before).tolist()


@linux
@unsanitized
def test_memory_stays_flat():
    resident, blocks = in_a_process(growth_of_memory)
    assert resident < 2**20 and blocks < 300


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))


def test_a_callback_has_subnormal_numbers():
    halves = []
    hs.smooth(
        wide(1),
        [3.0, -3.0],
        constraints=hs.Bounds(-0.1, 0.1),
        callback=lambda iteration: halves.append(sys.float_info.min / 2),
    )
    assert halves and min(halves) > 0
