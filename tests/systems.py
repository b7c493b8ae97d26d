"""Small models that several test files use."""

import numpy as np
from oracles import Case, Limit

import hpsmooth as hs


def walk(**changes):
    """The scalar random walk with unit variances throughout."""
    names = ["transition", "transition_cov", "observation", "observation_cov", "initial_cov"]
    return hs.Model(**{**dict.fromkeys(names, 1.0), "initial_mean": 0.0, **changes})


def diffuse_walk(**changes):
    return walk(**{"initial_mean": None, "initial_cov": None, **changes})


def same(x, u):
    return x


def box(steps, n, size):
    limit = np.full((steps, n), float(size))
    return Limit(np.eye(n), -limit, limit, np.arange(steps))


def spline(steps=50, dt=2 * np.pi / 50, seed=0, outliers=0.0, **changes):
    """A noisy sine under an integrated random walk, with slope and value kept in [-1, 1]."""
    rng = np.random.default_rng(seed)
    z = -np.sin(dt * np.arange(1, steps + 1)) + 0.5 * rng.normal(size=steps)
    z += 10 * rng.normal(size=steps) * (rng.random(steps) < outliers)
    fields = {
        "A": np.array([[1, 0], [dt, 1.0]]),
        "G": np.array([[dt**0.5, 0], [dt**1.5 / 2, (dt**3 / 12) ** 0.5]]),
        "f": np.zeros(2),
        "H": np.array([[0, 1.0]]),
        "sigma": np.array([0.5]),
        "z": z[:, None],
        "mean": -np.array([np.cos(dt), np.sin(dt)]),
        "deviation": np.full(2, 10.0),
        "limits": [box(steps, 2, 1)],
    }
    return Case(**{**fields, **changes})


def dense(n, steps, seed=0, **changes):
    """A dense stable system whose states often touch their bounds."""
    rng = np.random.default_rng(seed)
    A = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0]
    G = np.linalg.cholesky(
        0.1 * np.cov(rng.normal(size=(n, 3 * n))).reshape(n, n) + 0.02 * np.eye(n)
    )
    H = rng.normal(size=(n // 2 + 1, n)) / n**0.5
    x = np.tile(rng.normal(size=n), (steps, 1))
    for k in range(steps - 1):
        x[k + 1] = A @ x[k] + G @ rng.normal(size=n)
    fields = {
        "A": A,
        "G": G,
        "f": np.zeros(n),
        "H": H,
        "sigma": np.full(len(H), 0.3),
        "z": x @ H.T + 0.3 * rng.normal(size=(steps, len(H))),
        "mean": np.zeros(n),
        "deviation": np.ones(n),
        "limits": [box(steps, n, 0.6)],
    }
    return Case(**{**fields, **changes})
