"""The filter's inputs, memory and errors, and the extended filter. See also test_precision.py."""

import tracemalloc

import numpy as np
import pandas as pd
import precise
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from systems import diffuse_walk

import hpsmooth as hs
from hpsmooth._filtering import parts
from hpsmooth._filtering.driver import filtered_states
from hpsmooth._problem.task import make_task

inf, nan = np.inf, np.nan


def trend(**changes):
    return diffuse_walk(**{"transition": [[1, 1], [0, 1]], "observation": [1, 0], **changes})


def test_a_state_that_is_still_diffuse_has_an_infinite_variance():
    result = hs.kalman_filter(trend(), [nan, 3, 5])
    assert_allclose(result.std**2, [[inf, inf], [1, inf], [1, 4]])
    assert_allclose(result.states[1:], [[3, result.states[1, 1]], [5, 2]])
    assert np.isfinite(result.states).all()


def test_states_that_the_sensors_never_see_leave_the_likelihood_alone():
    z = [1, 3, 2]
    hidden = diffuse_walk(transition=np.eye(2), observation=[1, 0])
    assert hs.log_likelihood(hidden, z) == pytest.approx(hs.log_likelihood(diffuse_walk(), z))
    assert hs.log_likelihood(hidden, [nan, nan]) == 0


def test_a_stable_state_stays_diffuse_through_a_long_gap():
    model, z = diffuse_walk(transition=0.5), [1, 3, 2]
    expected = hs.log_likelihood(model, z) + 800 * np.log(2)
    assert hs.log_likelihood(model, [nan] * 800 + z) == pytest.approx(expected)


@pytest.mark.parametrize("control", [[[1, 0], [2, 1]], np.arange(24.0).reshape(6, 2, 2)])
def test_inputs_across_parts(control, monkeypatch):
    monkeypatch.setattr(parts, "PART_SIZE", 6)
    model = trend(control=control, transition_offset=1, initial_cov=1)
    inputs = np.random.default_rng(0).normal(size=(7, 2))
    z = model.sample(7, 0, inputs=inputs)[1]
    result, answer = hs.kalman_filter(model, z, inputs=inputs), precise.solve(model, z, inputs)
    assert_allclose(result.states, answer.filtered_states, atol=1e-12)
    assert result.log_likelihood == pytest.approx(answer.log_likelihood)


def test_any_container():
    z = np.array([[1, 2], [nan, 3], [4, 6]])
    model = diffuse_walk(observation=[[1], [2]])
    expected = hs.kalman_filter(model, z).states
    for same in [
        [[1, 2], [None, 3], [4, 6]],
        np.asfortranarray(z, np.float32),
        np.ma.masked_equal([[1, 2], [0, 3], [4, 6]], 0),
        pd.DataFrame(z),
        pd.DataFrame(z).astype("Int64"),
    ]:
        assert_array_equal(hs.kalman_filter(model, same).states, expected)


@pytest.mark.parametrize("container", [np.asarray, np.float32, np.ma.masked_invalid, pd.Series])
def test_the_likelihood_takes_memory_that_does_not_grow(container):
    peaks = []
    for steps in (100_000, 400_000):
        z = np.zeros(steps)
        z[::1000] = nan
        z, model = container(z), trend(control=[0, 1], observation_cov=hs.Diagonal(np.ones(steps)))
        inputs = np.ones(steps, np.int8)
        tracemalloc.start()
        hs.log_likelihood(model, z, inputs=inputs)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 50_000


def swing(x, u):
    return np.column_stack([x[:, 0] + 0.1 * x[:, 1], x[:, 1] - np.sin(x[:, 0]) + u[:, 0]])


def swing_jac(x, u):
    return np.array([[[1, 0.1], [-np.cos(angle), 1]] for angle in x[:, 0]])


def sense(x, u):
    return np.column_stack([np.sin(x[:, 0]), x[:, 0] * x[:, 1]])


def sense_jac(x, u):
    return np.array([[[np.cos(angle), 0], [speed, angle]] for angle, speed in x])


@pytest.mark.parametrize(
    "jacobians", [{}, {"transition_jac": swing_jac, "observation_jac": sense_jac}]
)
def test_extended_filter_is_the_textbook_one(jacobians, kernels):
    Q, R = np.diag([1e-3, 1e-2]), np.array([[0.02, 0.01], [0.01, 0.05]])
    x, P, inputs = np.array([[0.5, 0]]), 0.1 * np.eye(2), np.cos(np.arange(25))[:, None] / 9
    model = hs.Model(
        transition=swing, transition_cov=Q, observation=sense, observation_cov=R,
        initial_mean=x, initial_cov=P, **jacobians,
    )  # fmt: skip
    z = model.sample(25, 0, inputs=inputs)[1]
    z[3, 0] = z[7] = nan
    result, total = hs.kalman_filter(model, z, inputs=inputs), 0
    for k, seen in enumerate(~np.isnan(z)):
        H, innovation = sense_jac(x, None)[0, seen], z[k] - sense(x, None)[0]
        assert_allclose(result.innovations[k], innovation, atol=1e-7)
        if seen.any():
            S = H @ P @ H.T + R[seen][:, seen]
            K = P @ H.T @ np.linalg.inv(S)
            x, P = x + K @ innovation[seen], P - K @ H @ P
            total += multivariate_normal.logpdf(innovation[seen], cov=S)
        assert_allclose(result.states[k], x[0], atol=1e-7)
        assert_allclose(result.covariances[k], P, atol=1e-8)
        A = swing_jac(x, None)[0]
        x, P = swing(x, inputs[[k]]), A @ P @ A.T + Q
    assert hs.log_likelihood(model, z, inputs=inputs) == pytest.approx(total, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("vectorized", [True, False])
def test_linear_functions_give_the_linear_filter(unit, vectorized):
    A, H = np.array([[0.9, 0.3], [-0.2, 0.8]]), np.array([[0.3, 0.7], [0.9, 2.1]])
    model = hs.Model(
        transition=A, transition_cov=unit**2, observation=H, observation_cov=unit**2,
        cross_cov=0.3 * unit**2 * np.eye(2), initial_mean=[unit, 0], vectorized=vectorized,
    )  # fmt: skip
    z = model.sample(20, 0)[1]
    wrapped = model.replace(transition=lambda x, u: x @ A.T, observation=lambda x, u: x @ H.T)
    result, expected = hs.kalman_filter(wrapped, z), hs.kalman_filter(model, z)
    assert_allclose(result.states[1:], expected.states[1:], atol=1e-7 * unit)
    assert_allclose(result.std, expected.std, rtol=1e-7)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)


@pytest.mark.parametrize("observation", [1, lambda x, u: np.arctan2(np.sin(x), np.cos(x))])
def test_angles_wrap(observation):
    model = diffuse_walk(
        transition_cov=0.1, observation_cov=0.01, initial_mean=[np.pi], initial_cov=1
    )
    z = np.pi + 0.4 * np.arange(30)
    result = hs.kalman_filter(model.replace(observation=observation, angles=0), z % (2 * np.pi))
    assert_allclose(result.states, hs.kalman_filter(model, z).states, atol=1e-7)


def test_errors_name_the_step(monkeypatch):
    monkeypatch.setattr(parts, "PART_SIZE", 2)
    with pytest.raises(ValueError, match="z is infinite at step 3"):
        hs.log_likelihood(diffuse_walk(), np.array([1, 2, 3, inf]))
    with pytest.raises(ValueError, match=r"inputs must be finite.* step 2"):
        hs.log_likelihood(diffuse_walk(control=1), np.ones(4), inputs=np.array([1, 2, nan, 3]))
    with pytest.raises(ValueError, match="needs 1 columns"):
        hs.kalman_filter(diffuse_walk(), np.ones((4, 2)))
    with pytest.raises(ValueError, match="inputs are required"):
        hs.kalman_filter(diffuse_walk(control=1), np.ones(4))
    with pytest.raises(FloatingPointError, match="overflows at step"):
        hs.kalman_filter(diffuse_walk(transition=1e20, initial_cov=1), np.full(40, nan))
    with pytest.raises(ValueError, match="transition is not finite at step 2"):
        hs.kalman_filter(diffuse_walk(transition=lambda x, u: np.sqrt(x)), [4, 2, -50, 1])


def test_the_start_for_the_smoother_is_tolerant():
    model, z = diffuse_walk(transition=lambda x, u: np.sqrt(x), initial_mean=[1]), [4, 2, -50, 1]
    assert filtered_states(make_task(model, z)) is None
    bounded = filtered_states(make_task(model, z, constraints=hs.Bounds(0.25, 3)))
    assert_array_equal(bounded[[0, 2], 0], [3, 0.25])
    z = np.r_[np.full(10, 8.0), 1e9, np.full(10, 8.0)]
    cube = diffuse_walk(observation=lambda x, u: x**3, transition_cov=0.01, initial_mean=[1.5])
    robust = filtered_states(make_task(cube, z, observation_loss=hs.Huber()))
    assert_allclose(robust[5:], 2, atol=0.31)
    with pytest.raises(ZeroDivisionError):
        filtered_states(make_task(diffuse_walk(transition=lambda x, u: 1 // 0), z))
