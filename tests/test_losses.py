"""Every loss, in the interior-point method."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import EXAMPLES, LOSSES
from scipy.optimize import minimize
from systems import dense, spline, walk

import hpsmooth as hs

each_loss = pytest.mark.parametrize("loss", EXAMPLES, ids=lambda loss: loss[0])


@each_loss
def test_value_is_the_definition(loss):
    r = np.random.default_rng(0).normal(size=(40, 3)) * 2
    expected = LOSSES[loss[0]](cp.Constant(r), *loss[1:]).value
    assert_allclose(getattr(hs, loss[0])(*loss[1:], weight=2.5)(r), 2.5 * expected, atol=1e-14)


@each_loss
@pytest.mark.parametrize("roles", ["observation", "transition", "observation transition"])
def test_minimum_with_bounds_outliers_and_gaps(loss, roles):
    case = dense(4, 30, weights=(0.7, 1.6), **{f"{role}_loss": loss for role in roles.split()})
    case.z[::9] += 5
    case.z[3::7, 0] = case.z[11] = np.nan
    minimum = case.minimum()[1]
    for method in ("auto", "information", "tridiagonal", "kalman"):
        case.check(case.smooth(method=method), minimum)


@pytest.mark.parametrize("loss", [("L1",), ("Vapnik", 0.3)])
def test_the_information_recursion_outlasts_the_weights_of_a_flat_loss(loss):
    for seed in range(100):
        case = dense(4, 30, seed, weights=(0.7, 1.6), transition_loss=loss)
        case.z[::9] += 5
        found, expected = (case.smooth(method=method) for method in ("information", "kalman"))
        assert_allclose(found.objective, expected.objective, rtol=2e-8)


@each_loss
def test_singular_noise(loss):
    case = spline(G=np.array([[0.3], [0.02]]), transition_loss=loss, deviation=np.zeros(2))
    case.check(case.smooth())


@pytest.mark.parametrize("dt", [1e-1, 1e-3, 1e-5])
def test_iterations_stay_flat_as_the_problem_stiffens(dt):
    huber = ("Huber", 1.0)
    case = spline(2000, dt, outliers=0.1, observation_loss=huber, transition_loss=huber)
    result = case.smooth()
    assert result.iterations < 30
    assert_allclose(result.states, case.smooth(method="kalman", tol=1e-10).states, atol=1e-3)


@pytest.mark.parametrize("height", [10, 1e4, 1e9, 1e15, 1e36])
@pytest.mark.parametrize("loss", [hs.Huber(1.0), hs.L1(), hs.GroupL1()], ids=repr)
def test_the_height_of_a_spike_does_not_matter(height, loss):
    expected = hs.smooth(walk(), [0, 0.5, 5, 0, 0], observation_loss=loss, tol=1e-11).states
    result = hs.smooth(walk(), [0, 0.5, height, 0, 0], observation_loss=loss)
    assert_allclose(result.states, expected, atol=3e-4)
    assert result.weights[2, 0] < 0.2 < 0.99 < result.weights[0, 0]


def test_huber_spike_has_its_closed_form():
    result = hs.smooth(walk(), [0, 0, 1e9, 0, 0], observation_loss=hs.Huber(1.0))
    assert_allclose(result.states[:, 0], np.array([5, 15, 40, 16, 8]) / 49, atol=1e-7)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.77])
def test_a_constant_under_the_quantile_loss_is_the_quantile(tau):
    z = np.random.default_rng(1).normal(size=101)
    model = walk(transition_cov=0.0, initial_cov=None)
    result = hs.smooth(model, z, observation_loss=hs.Quantile(tau))
    assert_allclose(result.states, np.sort(z)[int(tau * 101)], atol=1e-6)


def test_a_loss_for_each_component_splits_into_separate_problems():
    z = np.random.default_rng(2).standard_t(2, size=(30, 4))
    losses = [hs.L1(), None, hs.Huber(0.5, weight=2), hs.StudentT(3)]
    noises = [hs.Gaussian(weight=3), hs.L1(), None, None]
    model = walk(transition=np.eye(4), observation=np.eye(4))
    result = hs.smooth(model, z, observation_loss=losses, transition_loss=noises, tol=1e-10)
    for i in range(4):
        alone = hs.smooth(
            walk(), z[:, i], observation_loss=losses[i], transition_loss=noises[i], tol=1e-10
        )
        assert_allclose(result.states[:, i], alone.states[:, 0], atol=1e-3)
        assert_allclose(result.weights[:, i], alone.weights[:, 0], atol=1e-3)


@pytest.mark.parametrize(
    "rows, same",
    [
        ([(-1.5, 1.5, 1)], hs.Huber(1.5)),
        ([(0, 1, 0, 1, -0.3), (0, 1, 0, -1, -0.3)], hs.Vapnik(0.3)),
        ([(0, np.inf, 1), (-np.inf, 0, 1)], hs.Gaussian()),
        ([(-np.inf, np.inf, 2), (-np.inf, np.inf, 2)], hs.Gaussian()),
    ],
)
def test_own_rows_equal_the_named_loss(rows, same):
    z = np.random.default_rng(3).standard_t(2, size=30)
    own = hs.smooth(walk(), z, observation_loss=hs.PiecewiseLinearQuadratic(rows))
    named = hs.smooth(walk(), z, observation_loss=same)
    assert own.objective == pytest.approx(named.objective, rel=1e-7)
    assert_allclose(own.states, named.states, atol=1e-3)


def test_losses_act_on_residuals_whitened_by_the_lower_cholesky_factor():
    covariance = np.array([[1, 0.8], [0.8, 2]])
    z = np.random.default_rng(4).standard_t(2, size=(20, 2))
    model = walk(observation=[[1], [2]], observation_cov=covariance)
    inverse = np.linalg.inv(np.linalg.cholesky(covariance))
    white = walk(observation=inverse @ [[1], [2]])
    ours = hs.smooth(model, z, observation_loss=hs.Quantile(0.3))
    assert_allclose(
        ours.states,
        hs.smooth(white, z @ inverse.T, observation_loss=hs.Quantile(0.3)).states,
        atol=1e-6,
    )


def test_disturbances_show_an_impulse():
    z = np.where(np.arange(60) < 25, 0, 8.0) + 0.05 * np.random.default_rng(5).normal(size=60)
    model = walk(transition_cov=0.01**2, observation_cov=0.05**2)
    impulses = hs.smooth(model, z, transition_loss=hs.L1()).disturbances[:, 0]
    assert impulses[24] == pytest.approx(8, abs=0.1)
    assert np.abs(np.delete(impulses, 24)).max() < 0.05


@pytest.mark.parametrize("role", ["observation", "transition"])
def test_student_t_reaches_a_local_minimum(role):
    z = np.random.default_rng(6).standard_t(1.5, size=15)
    result = hs.smooth(walk(), z, tol=1e-11, **{f"{role}_loss": hs.StudentT(3, weight=0.8)})

    def cost(x):
        heavy, plain = (z - x, np.diff(x)) if role == "observation" else (np.diff(x), z - x)
        return (x[0] ** 2 + plain @ plain) / 2 + 0.8 * 2 * np.log1p(heavy**2 / 3).sum()

    polished = minimize(cost, result.states[:, 0], tol=1e-10)
    assert result.objective == pytest.approx(polished.fun, rel=1e-9)
    assert_allclose(result.states[:, 0], polished.x, atol=1e-4)


def test_student_t_ignores_a_spike_within_bounds():
    result = hs.smooth(
        walk(), [1, 1, 1e6, 1, 1], observation_loss=hs.StudentT(4), constraints=hs.Bounds(upper=0.5)
    )
    assert_allclose(result.states, 0.5, atol=1e-6)
    assert result.weights[2, 0] < 1e-9
