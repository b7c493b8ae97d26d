"""Moving horizon estimation on nonlinear models, and its examples."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpsmooth as hs

STEPS = 20
RNG = np.random.default_rng(0)
U = RNG.normal(size=(STEPS, 1))
Z = np.column_stack([np.sin(np.arange(STEPS) / 3)] * 2) + 0.1 * RNG.normal(size=(STEPS, 2))
Z[6] = Z[11, 1] = np.nan
EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"


def swing(x, u):
    return x + 0.2 * np.column_stack([x[:, 1], u[:, 0] / 5 - np.sin(x[:, 0])])


def look(x, u):
    return np.column_stack([np.sin(x[:, 0]), x[:, 0] + 0.1 * u[:, 0] * x[:, 1]])


def pendulum(**changes):
    arguments = {"transition": swing, "transition_cov": 0.02, "observation": look}
    prior = {"initial_mean": [0, 1], "initial_cov": 0.3}
    return hs.Model(**{**arguments, **prior, "observation_cov": 0.02, **changes})


CHOICES = {
    "plain": {},
    "bounds": {"constraints": hs.Bounds(-0.9, 0.9)},
    "disc": {"constraints": hs.NonlinearConstraint(lambda x, u: (x * x).sum(axis=1), upper=1.2)},
    "student": {"observation_loss": hs.StudentT(5)},
    "huber": {"observation_loss": hs.Huber(), "transition_loss": hs.Huber()},
}


@pytest.mark.parametrize("name", CHOICES)
@pytest.mark.parametrize("real_time", [False, True])
def test_stays_near_the_estimate_that_forgets_nothing(name, real_time):
    model = pendulum()
    estimator = hs.MovingHorizon(model, 5, real_time=real_time, **CHOICES[name])
    states = [estimator.update(z, u).state for z, u in zip(Z, U, strict=True)]
    for k in (4, 12, 19):
        full = hs.smooth(model, Z[: k + 1], inputs=U[: k + 1], **CHOICES[name]).states[-1]
        assert_allclose(states[k], full, atol=0.1 if real_time else 1e-3 if k <= 5 else 0.01)


@pytest.mark.parametrize("name", CHOICES)
@pytest.mark.parametrize("cov", [0.02, [[0.02, 0.01], [0.01, 0.02]]])
def test_preparing_does_not_change_the_step(name, cov):
    model = pendulum(observation_cov=cov)
    one, other = (hs.MovingHorizon(model, 3, real_time=True, **CHOICES[name]) for _ in "ab")
    for k in range(STEPS):
        changes = {"observation_cov": 0.5} if k == 14 else {}
        one.predict()
        early, late = (each.update(Z[k], U[k], **changes) for each in (one, other))
        assert early.iterations == 1
        assert_allclose(early.window, late.window, atol=1e-4)
        assert_allclose(early.covariance, late.covariance, atol=1e-4)


@pytest.mark.parametrize("loss", [None, hs.StudentT(5)], ids=repr)
@pytest.mark.parametrize("cov", [0.02, [[0.02, 0.01], [0.01, 0.02]]])
@pytest.mark.parametrize("observation", [lambda x, u: look(x, 0 * u + 1), np.eye(2)])
def test_factoring_ahead_does_not_change_the_step(observation, cov, loss):
    """With equalities on the newest state, `predict` also solves for a stand-in."""
    model = pendulum(observation=observation, observation_cov=cov)
    options = {"constraints": hs.LinearConstraint([1, 2], 0.5, 0.5, at=-1), "real_time": True}
    one, other = (hs.MovingHorizon(model, 3, observation_loss=loss, **options) for _ in "ab")
    for k in range(STEPS):
        changes = {"observation_cov": 0.5} if k == 14 else {}
        one.predict()
        early, late = (each.update(Z[k], U[k // 3], **changes) for each in (one, other))
        assert early.state @ [1, 2] == pytest.approx(0.5, abs=1e-8)
        assert_allclose(early.window, late.window, atol=1e-6)
        assert_allclose(early.covariance, late.covariance, atol=1e-8)
    if loss is None:  # A sample that overflows counts as missing.
        one.predict()
        with pytest.warns(hs.ConvergenceWarning):
            early = one.update([1e200, 0], U[6])
        assert_allclose(early.window, other.update([np.nan] * 2, U[6]).window, atol=1e-6)


def test_the_feedback_step_calls_no_function():
    calls = []

    def counted(x, steps):
        calls.append(len(x))
        return np.sin(x)

    estimator = hs.MovingHorizon(
        pendulum(transition=counted, observation=counted), 3, real_time=True
    )
    estimator.update(Z[0])
    for z in Z[1:]:
        estimator.predict()
        assert calls
        calls.clear()
        estimator.update(z)
        assert not calls


@pytest.mark.parametrize("real_time", [False, True])
@pytest.mark.parametrize("prior", [1.0, 0.0, None])
def test_functions_get_the_numbers_of_the_steps(real_time, prior):
    """They are linear here, so the Kalman filter is exact."""
    A, k = np.array([[1, 0.5], [0, 1]]), np.arange(STEPS)
    common = {"initial_mean": [0, 0], "initial_cov": prior, "observation_cov": 0.1}
    common |= {"transition_cov": [0, 0.1]}
    model = hs.Model(
        transition=lambda x, k: x @ A.T + np.cos(k)[:, None],
        observation=lambda x, k: x[:, 0] + k,
        **common,
    )
    offsets = {"transition_offset": np.cos(k[:-1, None]) * [1, 1], "observation_offset": k}
    filtered = hs.kalman_filter(
        hs.Model(transition=A, observation=[1, 0], **offsets, **common), Z[:, 0]
    )
    estimator = hs.MovingHorizon(model, 3, real_time=real_time)
    for step in k:
        estimator.predict()
        estimate = estimator.update(Z[step, 0])
        if step:
            assert_allclose(estimate.state, filtered.states[step], atol=1e-6)
            assert_allclose(estimate.covariance, filtered.covariances[step], atol=1e-6)
        else:
            assert np.isinf(estimate.covariance[1, 1]) == (prior is None)


def drift(x, u):
    return np.column_stack([x[:, 1], -np.sin(x[:, 0])])


@pytest.mark.parametrize("own_times", [False, True])
def test_a_differential_equation_at_uneven_times(own_times):
    times = np.cumsum(np.resize([0.3, 0.1, 0.0, 0.5], 12))

    def build(stamps):
        return hs.models.continuous(
            drift,
            stamps,
            diffusion_cov=0.1,
            observation=[1, 0],
            observation_cov=0.02,
            initial_cov=1,
        )

    estimator = hs.MovingHorizon(build(times if own_times else [0]), 4)
    for z, dt in zip(Z[:12, 0], np.diff(times, prepend=0), strict=True):
        state = estimator.update(z, dt=None if own_times else dt).state
    assert_allclose(state, hs.smooth(build(times), Z[:12, 0]).states[-1], atol=2e-3)


@pytest.mark.parametrize("real_time", [False, True])
def test_resumes_from_a_pickle_at_any_moment(real_time):
    one, other = (hs.MovingHorizon(pendulum(), 3, real_time=real_time) for _ in "ab")
    for z, u in zip(Z[:10], U, strict=False):
        one.predict()
        one = pickle.loads(pickle.dumps(one))
        assert_allclose(one.update(z, u).window, other.update(z, u).window, atol=1e-6)
        one = pickle.loads(pickle.dumps(one))


@pytest.mark.parametrize("real_time", [False, True])
def test_a_function_that_fails_leaves_the_history_whole(real_time):
    def fussy(x, u):
        return np.where(u > 50, np.nan, look(x, u))

    one, other = (
        hs.MovingHorizon(pendulum(observation=fussy), 3, real_time=real_time) for _ in "ab"
    )
    for k in range(12):
        one.predict()
        if k == 9:
            with pytest.raises(ValueError, match="observation is nan at step 9"):
                one.update(Z[k], 100)
        assert_allclose(one.update(Z[k], U[k]).window, other.update(Z[k], U[k]).window, atol=1e-6)


def test_a_call_from_inside_a_call_is_an_error():
    estimator = hs.MovingHorizon(pendulum(observation=lambda x, u: estimator.update([0, 0])), 3)
    with pytest.raises(RuntimeError, match="inside"):
        estimator.update([0, 0])


def test_the_reactor_example(tmp_path):
    pytest.importorskip("matplotlib")
    figures = runpy.run_path(str(EXAMPLES / "reactor.py"))["main"](tmp_path / "plot.png")
    assert figures["filter_lowest"] < -1
    assert figures["horizon_lowest"] >= 0
    assert figures["horizon_error"] < figures["filter_error"] / 10


def test_the_clearance_example(tmp_path):
    pytest.importorskip("matplotlib")
    figures = runpy.run_path(str(EXAMPLES / "clearance.py"))["main"](tmp_path / "plot.png")
    assert (
        abs(figures["clearance"] - figures["truth"]) < 2 * figures["std"] < 0.2 * figures["truth"]
    )
