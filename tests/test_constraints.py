"""Linear constraints, over every recursion and kernel table."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import Limit
from scipy import optimize
from systems import box, dense, spline, walk

import hpsmooth as hs

METHODS = ["auto", "information", "tridiagonal", "riccati", "kalman"]


def row(steps, matrix, lower, upper, previous=None, **options):
    at = np.arange(previous is not None, steps)
    limits = (np.full((len(at), len(matrix)), limit, float) for limit in (lower, upper))
    previous = None if previous is None else np.array(previous, float)
    return Limit(np.array(matrix, float), *limits, at, previous, **options)


REGULAR = {
    "bounds": spline,
    "slanted": lambda: spline(120, limits=[row(120, [[0.6, 0.8]], -0.3, 0.5)]),
    "rate limit": lambda: spline(120, limits=[row(120, [[1, 0]], -0.05, 0.05, [[-1, 0]])]),
    "equality": lambda: dense(4, 30, limits=[row(30, [[1, 1, 0, 0]], 0.2, 0.2), box(30, 4, 0.6)]),
    "repeated row": lambda: spline(limits=[row(50, [[0, 1], [0, 2]], -np.inf, [0.5, 1])]),
    "repeated equality": lambda: dense(3, 20, limits=[row(20, [[1, 1, 0], [2, 2, 0]], 0, 0)]),
    "soft": lambda: spline(limits=[row(50, [[0, 1]], -0.3, 0.3, penalty=1.5)]),
    "soft equality": lambda: spline(limits=[row(50, [[1, 0]], 0, 0, penalty=0.5)]),
    "offsets, nine states": lambda: dense(9, 25, f=np.linspace(-0.2, 0.2, 9)),
    "linked, nine states": lambda: dense(
        9, 25, f=np.full(9, 0.1), limits=[row(25, np.eye(9)[:2], -0.1, 0.1, -np.eye(9)[:2])]
    ),
}
DEGENERATE = {
    "fine sampling": lambda: spline(3000, 1e-3),
    "diffuse start": lambda: spline(deviation=np.full(2, np.inf)),
    "known start": lambda: spline(deviation=np.zeros(2)),
    "known start on its bound": lambda: spline(deviation=np.zeros(2), mean=np.array([-1.0, 0])),
    "one noise": lambda: spline(G=np.array([[0.3], [0]])),
    "no noise": lambda: spline(G=np.zeros((2, 1)), limits=[row(50, [[0, 1]], -0.2, 0.2)]),
    "noise-free decay": lambda: spline(
        1500, A=np.diag([0.5, 1]), G=np.array([[0], [0.1]]), H=np.ones((1, 2))
    ),
    "noise-free growth": lambda: spline(
        1500, A=np.diag([1.5, 1]), G=np.array([[0], [0.1]]), H=np.ones((1, 2))
    ),
    "exact sensor": lambda: dense(4, 30, sigma=np.array([0, 0.3, 0.3]), limits=[box(30, 4, 1.5)]),
}


@pytest.mark.parametrize("name", REGULAR)
def test_every_method_reaches_the_minimum(name, kernels):
    case = REGULAR[name]()
    minimum = case.minimum()[1]
    for method in METHODS:
        result = case.smooth(method=method)
        case.check(result, minimum)
        assert result.iterations <= 20
        assert method in ("auto", result.method)


@pytest.mark.parametrize("name", DEGENERATE)
def test_auto_solves_what_some_recursions_cannot(name):
    case = DEGENERATE[name]()
    result = case.smooth()
    case.check(result)
    assert result.iterations <= 30


@pytest.mark.parametrize(
    "name, method, reason",
    [
        ("known start", "information", "initial_cov is singular"),
        ("known start", "tridiagonal", "initial_cov is singular"),
        ("one noise", "tridiagonal", "one component for each state"),
        ("diffuse start", "information", "singular to rounding at step 0"),
    ],
)
def test_a_method_that_cannot_says_why(name, method, reason):
    with pytest.raises(ValueError, match=f"{method}.*{reason}"):
        DEGENERATE[name]().smooth(method=method)


@pytest.mark.parametrize("n", [*range(1, 41), 65, 130])
def test_every_size_agrees_with_the_square_root_recursion(n, kernels):
    case = dense(n, 4, seed=n)
    expected = case.smooth(method="kalman", covariance="full", tol=1e-11)
    for method in ("auto", "riccati"):
        result = case.smooth(method=method, covariance="full", tol=1e-11)
        assert_allclose(result.states, expected.states, atol=2e-5)
        assert_allclose(result.covariances, expected.covariances, atol=1e-5)


def test_multipliers_balance_the_gradient_and_have_their_signs():
    z = np.array([3.0, -4, 0.1, 0.2, 5])
    result = hs.smooth(walk(), z, constraints=[hs.Bounds(-0.5, 1)], tol=1e-12)
    x, (multipliers,) = result.states[:, 0], result.multipliers
    steps = np.diff(np.eye(5), axis=0)
    gradient = x - z + steps.T @ steps @ x + x * (np.arange(5) == 0)
    assert_allclose(gradient + multipliers[:, 0], 0, atol=1e-8)
    assert multipliers[1, 0] < -1 and multipliers[4, 0] > 1
    assert_allclose(multipliers[np.abs(x - 0.25) < 0.7], 0, atol=1e-8)


@pytest.mark.parametrize(
    "make",
    [
        lambda limit: hs.LinearConstraint([1], limit, limit, at=[3, 1]),
        lambda limit: hs.LinearConstraint([1], upper=limit, previous=[-1], at=[2]),
        lambda limit: hs.Bounds(limit + 2, at=-1),
    ],
)
def test_a_multiplier_is_the_price_of_its_limit(make):
    def solve(limit):
        return hs.smooth(walk(), [0, 1, 4, 1], constraints=[make(limit)], tol=1e-12)

    slope = (solve(0.101).objective - solve(0.099).objective) / 0.002
    assert solve(0.1).multipliers[0].sum() == pytest.approx(-slope, rel=1e-6)


def test_multipliers_have_one_row_for_each_step_where_the_constraint_holds():
    constraints = [hs.Bounds(), hs.Bounds(0, at=[4, 1]), hs.Monotone([0, 1]), hs.NormBall(9)]
    model = walk(transition=np.eye(2), observation=np.eye(2))
    result = hs.smooth(model, -np.ones((5, 2)), constraints=constraints)
    assert [one.shape for one in result.multipliers] == [(5, 2), (2, 2), (4, 2), (5, 1)]


@pytest.mark.skipif(not hasattr(optimize, "isotonic_regression"), reason="needs SciPy 1.12")
@pytest.mark.parametrize("increasing", [True, False])
def test_monotone_with_a_free_walk_is_isotonic_regression(increasing):
    z = np.random.default_rng(0).normal(size=200) + np.linspace(0, 3, 200) * (2 * increasing - 1)
    model = walk(transition_cov=1e10, initial_cov=None)
    result = hs.smooth(model, z, constraints=hs.Monotone(0, increasing=increasing), tol=1e-11)
    assert_allclose(
        result.states[:, 0], optimize.isotonic_regression(z, increasing=increasing).x, atol=1e-6
    )


def test_spellings_of_one_time_varying_limit_agree():
    z, floor = [1.0, -3, 2, -4], np.array([-np.inf, 0, -np.inf, 0.5])
    spellings = [
        hs.Bounds(floor),
        hs.Bounds(floor[:, None]),
        hs.Bounds([0, 0.5], at=[1, -1]),
        hs.Bounds(floor, at=np.isfinite(floor)),
        hs.LinearConstraint(-np.arange(1.0, 5).reshape(4, 1, 1), upper=-floor * np.arange(1, 5)),
    ]
    for constraint in spellings:
        states = hs.smooth(walk(), z, constraints=[constraint]).states[:, 0]
        assert_allclose(states, [1 / 3, 0, 5 / 6, 0.5], atol=1e-7)


def test_control_inputs_enter_a_linked_constraint():
    model, inputs = walk(control=1.0), np.full(6, 2.0)
    limit = hs.LinearConstraint([1], upper=0.5, previous=[-1])
    result = hs.smooth(model, 2.0 * np.arange(6), inputs=inputs, constraints=[limit])
    assert_allclose(np.diff(result.states[:, 0]), 0.5, atol=1e-7)
    assert_allclose(result.disturbances, -1.5, atol=1e-7)


def test_hard_bounds_hold_exactly_and_idle_ones_change_nothing():
    assert np.abs(spline().smooth().states).max() <= 1
    idle = spline(limits=[box(50, 2, 1e20)]).smooth()
    assert idle.iterations == 0
    assert_allclose(idle.states, spline(limits=[]).smooth().states, atol=1e-12)
    assert_array_equal(idle.multipliers[0], 0)


def test_a_huge_limit_beside_a_tight_one_costs_no_accuracy():
    result = hs.smooth(walk(), [2, -4, 2], constraints=[hs.Bounds([-1e30, 0, -1e30], 1e30)])
    assert_allclose(result.states[:, 0], [2 / 3, 0, 1], atol=1e-7)


def test_an_equality_can_be_what_determines_a_state():
    model = walk(transition=np.eye(2), observation=[1, 0], initial_cov=None)
    total = hs.LinearConstraint([1, 1], 3, 3)
    result = hs.smooth(model, [1.0, 2.0], constraints=[total], covariance="full")
    assert_allclose(result.states, [[1.4, 1.6], [1.6, 1.4]], atol=1e-7)
    assert_allclose(result.covariances @ [1, 1], 0, atol=1e-12)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("conflict", [1, 1e-5])
def test_infeasible_constraints_are_named(unit, conflict):
    model = walk(transition_cov=0.0, observation_cov=unit**2, initial_cov=unit**2)
    constraints = [
        hs.Bounds(-9 * unit),
        hs.Bounds(conflict * unit, at=[3]),
        hs.Bounds(upper=0, at=[7]),
    ]
    with pytest.raises(hs.InfeasibleError, match=r"constraints\[[12]\].*step [37]") as caught:
        hs.smooth(model, np.zeros(20), constraints=constraints)
    assert (caught.value.constraint, caught.value.step) in [(1, 3), (2, 7)]


def test_a_known_start_outside_its_bounds_is_infeasible():
    with pytest.raises(hs.InfeasibleError, match="step 0"):
        hs.smooth(walk(initial_cov=0.0), [1, 2], constraints=[hs.Bounds(1)])


@pytest.mark.parametrize("noise", [1e-6, 1e-12])
def test_a_costly_constraint_is_not_called_infeasible(noise):
    jump = [hs.Bounds(1, at=[5]), hs.Bounds(upper=0, at=[4])]
    result = hs.smooth(walk(transition_cov=noise), np.zeros(10), constraints=jump)
    assert result.objective == pytest.approx(0.5 / noise, rel=1e-4)


@pytest.mark.parametrize("order", [1, 2, np.inf])
@pytest.mark.parametrize("n", [3, 12])
def test_norm_balls(order, n, kernels):
    case = dense(n, 20, limits=[Limit(np.eye(n)[1:], None, 0.4, np.arange(20), norm=order)])
    result = case.smooth(covariance="diagonal")
    case.check(result)
    assert np.linalg.norm(result.states[:, 1:], order, axis=1).max() == pytest.approx(0.4, abs=1e-7)
    wider = dense(n, 20, limits=[Limit(np.eye(n)[1:], None, 0.4001, np.arange(20), norm=order)])
    fall = (result.objective - wider.smooth().objective) / 1e-4
    assert result.multipliers[0].sum() == pytest.approx(fall, rel=5e-3)


def test_a_callback_sees_each_iteration_and_can_stop():
    seen = []
    result = spline().smooth(callback=seen.append)
    assert [one.iteration for one in seen] == list(range(1, result.iterations + 1))
    assert_allclose(seen[-1].states, result.states, atol=1e-8)
    assert seen[-1].objective == result.history[-1].objective == pytest.approx(result.objective)
    with pytest.warns(hs.ConvergenceWarning, match="callback"):
        stopped = spline().smooth(callback=lambda one: one.iteration == 2)
    assert (stopped.status, stopped.iterations, stopped.success) == (hs.Status.STOPPED, 2, False)


def test_a_solve_cut_short_says_so():
    with pytest.warns(hs.ConvergenceWarning, match="max_iter"):
        assert spline().smooth(max_iter=2).status is hs.Status.MAX_ITERATIONS


@pytest.mark.parametrize("has_tqdm", [True, False])
def test_progress_goes_to_stderr_only_when_asked(has_tqdm, capsys, monkeypatch):
    spline().smooth()
    assert capsys.readouterr() == ("", "")
    if not has_tqdm:
        monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    spline().smooth(progress=True)
    printed = capsys.readouterr()
    assert "objective" in printed.err and not printed.out


@pytest.mark.parametrize(("growth", "offset"), [(1.0, 3.0), (3.0, 0.0), (3.0, 3.0)])
def test_a_constraint_that_repeats_noiseless_dynamics_changes_nothing(growth, offset):
    """Its terms cancel only to rounding, since 0.1 * 3 is not 0.3."""
    model = hs.Model(
        transition=growth, transition_offset=offset, transition_cov=0, observation=1,
        observation_cov=1, initial_cov=1,
    )  # fmt: skip
    z, limit = np.array([1.0, 4, 8, 20]), offset / 10
    same = hs.LinearConstraint([[0.1]], limit, limit, previous=[[-growth / 10]])
    assert_allclose(hs.smooth(model, z, constraints=same).states, hs.smooth(model, z).states)
