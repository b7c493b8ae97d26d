"""The SQP driver, against SciPy's general solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, minimize
from systems import walk

import hpsmooth as hs


def swing(x, u):
    return np.column_stack([x[:, 0] + 0.1 * x[:, 1], 0.94 * x[:, 1] - 0.5 * np.sin(x[:, 0])])


def swing_jacobian(x, u):
    jacobian = np.tile([[1, 0.1], [0, 0.94]], (len(x), 1, 1))
    jacobian[:, 1, 0] = -0.5 * np.cos(x[:, 0])
    return jacobian


def pendulum(steps=40, noise=(0.01, 0.05), seed=0, **changes):
    rng = np.random.default_rng(seed)
    truth = np.tile([1.2, 0.0], (steps, 1))
    for k in range(steps - 1):
        truth[k + 1] = swing(truth[k : k + 1], None)[0] + rng.normal(size=2) * noise
    arguments = {
        "transition": swing,
        "transition_cov": np.square(noise),
        "observation": lambda x, u: np.sin(x[:, 0]),
        "observation_cov": 0.1**2,
        "initial_mean": [1.0, 0],
        "initial_cov": 0.25,
    }
    z = np.sin(truth[:, 0]) + 0.1 * rng.normal(size=steps)
    return hs.Model(**{**arguments, **changes}), z, truth


def plane(**changes):
    return walk(transition=np.eye(2), observation=np.eye(2), **changes)


def general_minimum(z, start, constraints, noise=1.0):
    """Of a walk that is seen directly, by SLSQP."""

    def cost(flat):
        x = flat.reshape(z.shape)
        return (
            (x[0] ** 2).sum() + ((z - x) ** 2).sum() + (np.diff(x, axis=0) ** 2).sum() / noise
        ) / 2

    rules = [
        {"type": kind, "fun": lambda v, f=f: np.ravel(f(v.reshape(z.shape)))}
        for kind, f in constraints
    ]
    return minimize(
        cost, start.ravel(), method="SLSQP", constraints=rules, tol=1e-12, options={"maxiter": 500}
    )


@pytest.mark.parametrize("method", ["auto", "information", "tridiagonal", "riccati", "kalman"])
def test_mode_and_covariance_match_least_squares(method):
    model, z, truth = pendulum()

    def residuals(flat):
        x = flat.reshape(-1, 2)
        moves = (x[1:] - swing(x[:-1], None)) / [0.01, 0.05]
        return np.r_[(x[0] - [1, 0]) / 0.5, moves.ravel(), (z - np.sin(x[:, 0])) / 0.1]

    expected = least_squares(residuals, truth.ravel(), "3-point", xtol=1e-14, ftol=1e-14)
    result = hs.smooth(model, z, method=method, covariance="diagonal")
    assert result.objective == pytest.approx(expected.cost, rel=1e-8)
    assert_allclose(result.states.ravel(), expected.x, atol=1e-4)
    variances = np.diag(np.linalg.inv(expected.jac.T @ expected.jac))
    assert_allclose(result.std.ravel() ** 2, variances, rtol=1e-3)


@pytest.mark.parametrize("noise", [(0, 0.05), (0, 0)])
def test_singular_noise_obeys_the_dynamics(noise):
    model, z, _ = pendulum(25, noise)

    def path(unknowns):
        x = np.tile([1, 0] + 0.5 * unknowns[:2], (25, 1))
        for k in range(24):
            x[k + 1] = swing(x[k : k + 1], None)[0] + np.multiply(noise, unknowns[2 + k])
        return x

    expected = least_squares(
        lambda v: np.r_[v, (z - np.sin(path(v)[:, 0])) / 0.1], np.zeros(26), ftol=1e-14
    )
    result = hs.smooth(model, z)
    assert result.objective == pytest.approx(expected.cost, rel=1e-7)
    assert_allclose(result.states, path(expected.x), atol=1e-4)


def test_written_jacobians_and_one_step_functions_give_the_same_answer():
    model, z, truth = pendulum()
    expected = hs.smooth(model, z).states
    written = model.replace(transition_jac=swing_jacobian)
    assert_allclose(hs.smooth(written, z).states, expected, atol=1e-6)
    assert hs.check_jacobians(written, truth)["transition"] < 1e-6
    single = model.replace(
        transition=lambda x, k: swing(x[None], k)[0],
        transition_jac=lambda x, k: swing_jacobian(x[None], k)[0],
        observation=lambda x, k: np.sin(x[0]),
        vectorized=False,
    )
    assert_allclose(hs.smooth(single, z).states, expected, atol=1e-6)


def test_a_wrong_jacobian_is_found():
    model, _, truth = pendulum(
        transition_jac=lambda x, u: swing_jacobian(x, u) * [[1, 1], [1.01, 1]]
    )
    with pytest.raises(ValueError, match=r"transition.*row 1, column 0 at step \d+"):
        hs.check_jacobians(model, truth)
    limit = hs.NonlinearConstraint(lambda x, u: x**2, upper=1, jac=lambda x, u: x[:, :, None])
    with pytest.raises(ValueError, match=r"constraints\[0\]"):
        hs.check_jacobians(walk(), [1, 2, 3], constraints=[limit])


def test_functions_get_their_inputs_or_step_numbers():
    z, drive = np.arange(6.0) ** 2, np.arange(6.0) * 2
    expected = hs.smooth(walk(control=1.0), z, inputs=drive).states
    by_input = hs.smooth(walk(transition=lambda x, u: x + u), z, inputs=drive)
    by_number = hs.smooth(walk(transition=lambda x, k: x + drive[k, None]), z)
    assert_allclose(by_input.states, expected, atol=1e-7)
    assert_allclose(by_number.states, expected, atol=1e-7)


@pytest.mark.parametrize("radius", [0.3, 1.2, 6])
@pytest.mark.parametrize("equality", [True, False])
def test_a_circle_from_near_and_far(radius, equality):
    turn = np.linspace(0, 2, 12)
    z = radius * np.column_stack([np.cos(turn), np.sin(turn)])
    circle = hs.NonlinearConstraint(lambda x, u: (x**2).sum(axis=1), 1 if equality else -np.inf, 1)
    result = hs.smooth(plane(), z, constraints=[circle])
    rule = ("eq" if equality else "ineq", lambda x: 1 - (x**2).sum(axis=1))
    assert result.objective == pytest.approx(general_minimum(z, z / radius, [rule]).fun, rel=1e-7)
    assert (result.states**2).sum(axis=1).max() <= 1 + 1e-8


@pytest.mark.parametrize("written", [False, True])
def test_a_coupled_speed_limit(written):
    z = np.random.default_rng(0).normal(size=(12, 2)).cumsum(axis=0) * 2

    def jacobian(before, x, u):
        return 2 * (before - x)[:, None], 2 * (x - before)[:, None]

    limit = hs.NonlinearConstraint(
        lambda before, x, u: ((x - before) ** 2).sum(axis=1),
        upper=0.25,
        coupled=True,
        jac=jacobian if written else None,
    )
    result = hs.smooth(plane(), z, constraints=[limit])
    rule = ("ineq", lambda x: 0.25 - (np.diff(x, axis=0) ** 2).sum(axis=1))
    assert result.objective == pytest.approx(general_minimum(z, 0 * z, [rule]).fun, rel=1e-7)
    assert result.multipliers[0].shape == (11, 1)


def test_an_infeasible_linearization_turns_elastic():
    outside = hs.NonlinearConstraint(lambda x, u: x**2, lower=4)
    result = hs.smooth(
        walk(), [1.0, 1, 1], constraints=[outside, hs.Bounds(-3, 3)], initial_guess=0.1
    )
    assert_allclose(result.states, 2, atol=1e-7)
    flat = hs.smooth(walk(), [1.0, 1, 1], constraints=[outside], initial_guess=0)
    assert_allclose(flat.states, 2, atol=1e-7)


def test_constraints_that_cannot_hold_raise_and_soft_ones_give_way():
    with pytest.raises(hs.InfeasibleError, match=r"constraints\[0\].*step 1"):
        hs.smooth(
            walk(),
            [1.0, 1],
            constraints=[hs.NonlinearConstraint(lambda x, u: x**2, upper=-1, at=1)],
        )
    soft = hs.NonlinearConstraint(lambda x, u: x**2, upper=-1, penalty=0.5)
    result = hs.smooth(walk(), [3.0], constraints=[soft])
    assert result.states[0, 0] == pytest.approx(1, abs=1e-4)
    assert result.objective == pytest.approx(3.5)


def test_nan_at_a_trial_point_shortens_the_step():
    model = walk(
        observation=lambda x, u: np.log(x),
        observation_cov=1e-4,
        initial_mean=5.0,
        initial_cov=100.0,
    )
    result = hs.smooth(model, np.log([0.01, 0.02, 0.01]), initial_guess=5.0)
    assert_allclose(result.states[:, 0], [0.01, 0.02, 0.01], rtol=1e-4)
    assert min(one.step_length for one in result.history) < 1


@pytest.mark.parametrize("sensor", [np.square, np.sqrt, np.log])
def test_a_prior_mean_at_a_special_point_is_no_start(sensor):
    model = walk(observation=lambda x, u: sensor(x), observation_cov=1e-8)
    assert_allclose(np.abs(hs.smooth(model, sensor([2.0, 2.5])).states[:, 0]), [2, 2.5], atol=1e-5)


def test_bearings_wrap():
    turn = np.linspace(2.5, 9.5, 60)
    truth = 10 * np.column_stack([np.cos(turn), np.sin(turn)])

    def polar(x, u):
        return np.column_stack([np.hypot(*x.T), np.arctan2(x[:, 1], x[:, 0])])

    model = plane(initial_mean=truth[0]).replace(
        observation=polar, observation_cov=1e-6, angles=[1]
    )
    for z in (polar(truth, None), np.column_stack([np.full(60, 10), turn])):
        assert_allclose(hs.smooth(model, z).states, truth, atol=1e-3)


def test_a_linear_model_can_see_an_angle():
    heading = np.linspace(0, 12, 40)
    result = hs.smooth(walk(observation_cov=1e-8, angles=0), np.angle(np.exp(1j * heading)))
    assert_allclose(result.states[:, 0], heading, atol=1e-6)


def test_an_exact_nonlinear_sensor():
    model = walk(observation=lambda x, u: x**3, observation_cov=0.0, initial_mean=1.0)
    assert_allclose(hs.smooth(model, [8, np.nan, 64]).states[:, 0], [2, 3, 4], atol=1e-7)


@pytest.mark.parametrize("loss", [hs.Huber(), hs.L1(), hs.GroupL1(), hs.StudentT(4)], ids=repr)
def test_robust_losses_see_past_outliers(loss):
    model, z, truth = pendulum(60)
    z[5::10] += 20
    limits = [hs.NormBall(5), hs.Bounds([-1.5, -np.inf], [1.5, np.inf])]
    result = hs.smooth(model, z, observation_loss=loss, constraints=limits, covariance="diagonal")
    assert np.abs(result.states - truth)[:, 0].max() < 0.2
    assert result.weights[5::10].max() < 0.01


@pytest.mark.parametrize("unit, origin", [(1e-9, 0), (1e9, 0), (1, 5e6)])
def test_units_and_origin_change_nothing(unit, origin):
    model, z, _ = pendulum()
    units, shift = np.array([unit, 1 / unit]), np.array([origin, 0])
    moved = model.replace(
        transition=lambda x, u: swing((x - shift) / units, u) * units + shift,
        transition_cov=model.transition_cov * units**2,
        observation=lambda x, u: np.sin((x[:, 0] - origin) / unit),
        initial_mean=model.initial_mean * units + shift,
        initial_cov=0.25 * units**2,
    )
    assert_allclose(
        (hs.smooth(moved, z).states - shift) / units, hs.smooth(model, z).states, atol=1e-4
    )


def test_a_state_that_no_sensor_reveals_is_reported():
    model = plane(initial_cov=None).replace(observation=lambda x, u: x[:, 0] ** 3 + x[:, 0])
    with pytest.raises(hs.UnobservableError):
        hs.smooth(model, [1.0, 2, 3])


def test_history_callback_and_a_short_allowance():
    model, z, _ = pendulum()
    seen = []
    result = hs.smooth(model, z, callback=seen.append)
    assert len(seen) == len(result.history) == result.iterations
    assert result.history[-1].objective == pytest.approx(result.objective)
    with pytest.warns(hs.ConvergenceWarning):
        assert hs.smooth(model, z, max_iter=1).iterations == 1


def test_a_function_may_change_its_arguments_and_its_errors_come_through():
    def spoiling(x, u):
        x *= 2
        return x

    assert_allclose(
        hs.smooth(walk(observation=spoiling), [1, 2]).states,
        hs.smooth(walk(observation=2.0), [1, 2]).states,
    )
    with pytest.raises(ZeroDivisionError) as caught:
        hs.smooth(walk(observation=lambda x, u: 1 / 0), [1, 2])
    assert caught.traceback[-1].name == "<lambda>"


@pytest.mark.parametrize("seed", range(8))
def test_an_equality_may_repeat_an_exact_sensor(seed):
    """The two disagree by rounding, and nothing else reveals the diffuse state."""
    rng = np.random.default_rng(seed)
    truth, gain = 0.1 * rng.normal(size=(9, 1)), rng.uniform(0.1, 1)
    model = hs.Model(
        transition=lambda x, u: 0.05 * x, transition_cov=0.01, observation=lambda x, u: gain * x,
        observation_cov=0, initial_mean=[0.0],
    )  # fmt: skip
    same = hs.LinearConstraint([[1.1]], 1.1 * truth, 1.1 * truth)
    result = hs.smooth(model, gain * truth, constraints=same, covariance="diagonal")
    assert_allclose(result.states, truth, atol=1e-8)
    assert_allclose(result.std, 0, atol=1e-8)
