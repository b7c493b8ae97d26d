"""What only a long series reaches: spans, settled runs, leaps, and threads."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from systems import spline

import hpsmooth as hs
from hpsmooth import linalg

HUBER = {"observation_loss": ("Huber", 1.0), "transition_loss": ("Huber", 1.0)}


def system(n, p, steps, form):
    rng = np.random.default_rng(n + 10 * p)
    A = (1.1 if form == "unstable" else 0.95) * np.linalg.qr(rng.normal(size=(n, n)))[0]
    if form in ("varying", "varying, far", "diffuse", "unstable"):
        A = A * rng.uniform(0.9, 1.1, (steps - 1, 1, 1))
    model = hs.Model(
        transition=A, noise_gain=rng.normal(size=(n, p)), transition_cov=1,
        observation=rng.normal(size=(2, n)), observation_cov=0.5,
        initial_cov=None if form == "diffuse" else 1,
        transition_offset=rng.normal(size=n) if form == "offset" else None,
    )  # fmt: skip
    z = rng.normal(size=(steps, 2)) + (1e5 if form.endswith("far") else 0)
    if form == "gaps":
        z[rng.integers(steps, size=7)] = np.nan
    return model, z


@pytest.mark.parametrize(
    "form", ["constant", "varying", "gaps", "offset", "far", "varying, far", "diffuse", "unstable"]
)
@pytest.mark.parametrize(
    ("n", "p", "steps"),
    [(1, 1, 16_385), (2, 1, 9_001), (3, 5, 1_500), (4, 4, 4_609), (5, 5, 700), (6, 3, 1_100),
     (6, 6, 650), (7, 2, 900), (7, 7, 601), (8, 5, 550), (8, 8, 337), (11, 11, 200), (26, 26, 50)],
)  # fmt: skip
def test_riccati_agrees_with_the_square_root_recursion(kernels, n, p, steps, form):
    model, z = system(n, p, steps, form)
    found, expected = (
        hs.smooth(model, z, covariance="full", lag_one=True, method=method)
        for method in ("auto", "kalman")
    )
    assert found.method == "riccati"
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-11)
    for name in ("states", "disturbances", "covariances", "lag_one_covariances"):
        values = getattr(expected, name)
        assert_allclose(getattr(found, name), values, atol=1e-10 * np.abs(values).max())
    assert_array_equal(found.covariances, found.covariances.swapaxes(1, 2))


@pytest.mark.parametrize("steps", [1, 2, 8, 9, 10, 17, 3_100])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (2, 1), (2, 2), (3, 1), (3, 2), (3, 3)])
def test_scans_agree_with_the_square_root_recursion(kernels, n, p, steps):
    model, z = system(n, p, steps, "constant")
    with pytest.warns(hs.ConvergenceWarning):  # The two may end after different iterations.
        found, expected = (
            hs.smooth(model, 9 * z, observation_loss=hs.Huber(0.1), method=method, max_iter=3)
            for method in ("riccati", "kalman")
        )
    assert_allclose(found.states, expected.states, atol=1e-9)
    assert_allclose(found.disturbances, expected.disturbances, atol=1e-9)


@pytest.mark.parametrize("options", [{"observation_loss": hs.Huber(0.5)},
                                     {"constraints": hs.Bounds(upper=[np.inf, 0.03])}])  # fmt: skip
def test_a_large_level_costs_the_slope_no_agreement_with_its_noise(options):
    level, rng = 2.0**33, np.random.default_rng(1)
    z = level + np.sin(np.arange(2_000) / 200) + 0.3 * rng.normal(size=2_000)
    model = hs.Model(
        transition=[[1, 0.1], [0, 1]], noise_gain=[0, 0.01], transition_cov=1, observation=[1, 0],
        observation_cov=0.09, initial_mean=[level, 0], initial_cov=1,
    )  # fmt: skip
    result = hs.smooth(model, z, **options)
    assert_allclose(np.diff(result.states[:, 1]), 0.01 * result.disturbances[:, 0], atol=1e-9)


def test_two_pivots_whose_product_overflows():
    model = hs.Model(
        transition=np.eye(2), transition_cov=1, observation=np.eye(2), observation_cov=1e-160,
        initial_cov=1,
    )  # fmt: skip
    z = np.random.default_rng(0).normal(size=(20, 2))
    result = hs.smooth(model, z, covariance="diagonal")
    assert_allclose(result.states, z, rtol=1e-12)
    assert_allclose(result.std, 1e-80, rtol=1e-12)


@pytest.mark.parametrize("n", [7, 11])
def test_a_first_solve_that_lost_digits_is_refined(n):
    """The prior mean is far from the data, so the step from it cancels."""
    model, z = system(n, n, 400, "varying")
    model = model.replace(initial_mean=np.full(n, 1e9), initial_cov=1e18)
    found, expected = (hs.smooth(model, z, method=method) for method in ("auto", "kalman"))
    assert_allclose(found.states[100:], expected.states[100:], atol=1e-11)


def test_long_disturbances_outlive_later_solves():
    model, z = system(4, 4, 6_000, "constant")
    first = hs.smooth(model, z)
    hs.smooth(model, -z)
    moves = first.states[1:] - first.states[:-1] @ model.transition.T
    assert_allclose(first.disturbances @ model.noise_gain.T, moves, atol=1e-12)
    assert first.disturbances.flags.c_contiguous


@pytest.mark.parametrize("n", [1, 7, 12])
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_huge_or_tiny_variances_do_not_settle_early(n, unit):
    def spreads(unit):
        model = hs.Model(
            transition=np.eye(n), transition_cov=(0.01 * unit) ** 2,
            observation=np.eye(n) / unit, observation_cov=1, initial_cov=unit**2,
        )  # fmt: skip
        return hs.smooth(model, np.zeros((600, n)), covariance="diagonal").std / unit

    assert_allclose(spreads(unit), spreads(1.0), rtol=1e-10)


def test_a_variance_grows_on_past_the_root_of_the_largest_float():
    model = hs.Model(
        transition=np.diag([1, 1e3]), transition_cov=1, observation=[1, 0], observation_cov=1,
        initial_cov=25,
    )  # fmt: skip
    std = hs.smooth(model, np.zeros(52), covariance="diagonal").std
    assert std[-1, 1] == pytest.approx(5e153, rel=1e-6)


@pytest.mark.parametrize("losses", [{}, HUBER])
def test_iterations_hardly_grow_with_the_length(losses):
    short, long = (spline(steps, outliers=0.1 * bool(losses), **losses) for steps in (500, 50_000))
    counts = [case.smooth().iterations for case in (short, long)]
    assert counts[1] <= min(counts[0] + 3, 12)


def test_one_hard_spot_adds_no_iterations():
    assert spline(100_000, seed=1, outliers=0.1, **HUBER).smooth().iterations <= 11


def test_leaps_end_at_the_minimum():
    case = spline(1_500, outliers=0.1, **HUBER)
    result = case.smooth()
    assert [one.step_length for one in result.history[:5]] == [1] * 5
    case.check(result, rtol=1e-7)


def test_a_horizon_of_hundreds_of_steps_is_the_filter():
    model, z = system(3, 3, 330, "constant")
    estimator, filtered = hs.MovingHorizon(model, 300), hs.kalman_filter(model, z)
    estimates = [estimator.update(row) for row in z]
    assert_allclose(estimates[-1].state, filtered.states[-1], atol=1e-10)
    assert_allclose(estimates[-1].covariance, filtered.covariances[-1], atol=1e-10)


def chain(count, n):
    rng = np.random.default_rng(0)
    return np.tile(4.0 * n * np.eye(n), (count, 1, 1)), rng.uniform(-1, 1, (count - 1, n, n))


def test_two_threads_factor_a_long_chain():
    count, n = 20_001, 3
    (diagonal, lower), rhs = chain(count, n), np.random.default_rng(1).normal(size=(count, n))
    bands = np.zeros((2 * n, count, n))
    bands[0] = 4.0 * n
    for i, j in np.ndindex(n, n):
        bands[n + i - j, :-1, j] = lower[:, i, j]
    expected = scipy.linalg.solveh_banded(bands.reshape(2 * n, -1), rhs.ravel(), lower=True)
    factor = linalg.TridiagonalFactor(diagonal, lower, "two-filter")
    assert_allclose(factor.solve(rhs).ravel(), expected, atol=1e-13)


@pytest.mark.parametrize("spoiled", [[9_000], [19_000], [9_000, 19_990], [10_000]])
def test_either_thread_names_its_stage(spoiled):
    diagonal, lower = chain(20_001, 3)
    diagonal[spoiled] *= -1
    with pytest.raises(np.linalg.LinAlgError, match=f"stage {spoiled[0]}$"):
        linalg.TridiagonalFactor(diagonal, lower, "two-filter")
