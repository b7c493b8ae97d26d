"""Misuse names its argument and its step, and overflow is never called a success."""

import traceback
import warnings

import numpy as np
import pytest
from entry_points import ESTIMATORS, EVERYTHING, STEPS, clean, model_of, stream
from systems import same, walk

import hpsmooth as hs
from hpsmooth import linalg
from hpsmooth.compat import ckbs, filterpy, pykalman, simdkalman

Z = [1.0, 2.0, 3.0, 2.0]
DROP_INS = ("pykalman", "filterpy", "simdkalman")
OURS = [entry for entry in (*ESTIMATORS, "log_likelihood", "fit") if entry not in DROP_INS]


def stack(steps, step, value):
    return np.where(np.arange(steps) == step, value, 1.0)[:, None, None]


def under(*constraints):
    return hs.smooth(walk(), Z, constraints=constraints)


def kinematic(times=Z[:3], **changes):
    return hs.models.kinematic(times, **{"intensity": 1, "observation_cov": 1, **changes})


def continuous(drift, **changes):
    ones = dict.fromkeys(("diffusion_cov", "observation", "observation_cov"), 1.0)
    return hs.models.continuous(drift, Z[:3], **{**ones, **changes})


def validate(**changes):
    arguments = {"vary": "transition_cov", "candidates": [1], "folds": 2, **changes}
    return hs.cross_validate(walk(), Z, **arguments)


ONES = np.ones((3, 1, 1))
MISUSES = [
    ("transition .*step 1", lambda: walk(transition=stack(3, 1, np.nan))),
    ("transition .*square", lambda: walk(transition=np.ones((2, 3)))),
    ("transition .*real", lambda: walk(transition="one")),
    ("transition .*real", lambda: walk(transition={"a": 1})),
    ("transition .*shapes", lambda: walk(transition=[[1, 2], [3]])),
    ("transition", lambda: walk(transition=10**400)),
    ("observation .*step 2", lambda: walk(observation=stack(4, 2, np.inf))),
    ("observation_cov .*step 2", lambda: walk(observation_cov=stack(4, 2, -1))),
    ("observation_cov .*step 1", lambda: walk(observation_cov=hs.Diagonal([1, np.nan]))),
    ("observation_cov", lambda: walk(observation_cov=None)),
    ("transition_cov", lambda: walk(transition_cov=same)),
    ("initial_cov", lambda: walk(initial_cov=-np.inf)),
    ("initial_mean", lambda: walk(initial_mean=[0, 0])),
    ("noise_gain", lambda: walk(noise_gain=[1, 1])),
    ("cross_cov", lambda: walk(cross_cov=2)),
    ("control", lambda: walk(transition=same, control=1)),
    ("transition_jac", lambda: walk(transition_jac=same)),
    ("vectorized", lambda: walk(vectorized="no")),
    ("angles", lambda: hs.smooth(walk(angles=3), Z)),
    ("angles", lambda: walk(angles=[[0], [0, 1]])),
    ("transitoin", lambda: walk().replace(transitoin=1)),
    ("steps", lambda: walk().sample(-1)),
    ("rng", lambda: walk().sample(3, "seed")),
    ("initial_state", lambda: walk().sample(3, initial_state=[1, 2])),
    ("model", lambda: hs.smooth(Z, walk())),
    ("transition has 5 entries", lambda: hs.smooth(walk(transition=np.ones((5, 1, 1))), Z)),
    ("z", lambda: hs.smooth(walk(), None)),
    ("z is empty", lambda: hs.smooth(walk(), [])),
    ("z", lambda: hs.smooth(walk(), iter(Z))),
    ("z", lambda: hs.smooth(walk(), np.arange(3).astype("M8[D]"))),
    ("z", lambda: hs.smooth(walk(), np.zeros(3, [("a", float)]))),
    ("inputs .*step 1", lambda: hs.smooth(walk(control=1), Z, inputs=[1, None, 1, 1])),
    ("inputs", lambda: hs.smooth(walk(control=1), Z, inputs=Z[1:])),
    ("covariance", lambda: hs.smooth(walk(), Z, covariance=True)),
    ("solver", lambda: hs.smooth(walk(), Z, solver="ADMM")),
    ("tol", lambda: hs.smooth(walk(), Z, tol=np.nan)),
    ("tol", lambda: hs.smooth(walk(), Z, tol=10**400)),
    ("max_iter", lambda: hs.smooth(walk(), Z, max_iter=2.5)),
    ("callback", lambda: hs.smooth(walk(), Z, callback=1)),
    ("initial_guess .*step 2", lambda: hs.smooth(walk(), Z, initial_guess=[0, 0, np.nan, 0])),
    ("observation_loss", lambda: hs.smooth(walk(), Z, observation_loss=hs.Huber)),
    ("transition_loss", lambda: hs.smooth(walk(), Z, transition_loss=[hs.L1()] * 2)),
    ("observation returned None", lambda: hs.smooth(walk(observation=lambda x, u: None), Z)),
    ("observation .*complex", lambda: hs.smooth(walk(observation=lambda x, u: x * 1j), Z)),
    ("observation .*step 2", lambda: hs.smooth(walk(observation=lambda x, k: 1 / (k - 2)), Z)),
    ("transition_jac", lambda: hs.smooth(walk(transition=same, transition_jac=lambda *_: Z), Z)),
    (r"constraints\[1\]", lambda: under(hs.Bounds(0), (0, 1))),
    (r"constraints\[0\].*lower", lambda: under(hs.Bounds([0, 0]))),
    (r"constraints\[0\].*matrix", lambda: under(hs.LinearConstraint([1, 1], 0))),
    (r"constraints\[0\].*index", lambda: under(hs.Monotone(1))),
    (r"constraints\[0\].*radius", lambda: under(hs.NormBall([1, 1]))),
    (r"constraints\[0\].*step 0", lambda: under(hs.LinearConstraint(1, 0, previous=1, at=0))),
    (r"constraints\[1\].*step 2", lambda: under(hs.Bounds(upper=0), hs.Bounds(1, at=2))),
    ("lower", lambda: hs.Bounds(np.nan)),
    ("at ", lambda: hs.Bounds(0, at=0.5)),
    ("at ", lambda: hs.Bounds(0, at=[[0], [1, 2]])),
    ("at ", lambda: hs.Bounds(0, at=2**64 - 1)),
    ("penalty", lambda: hs.Bounds(0, penalty=0)),
    ("matrix .*step 1", lambda: hs.LinearConstraint(stack(3, 1, np.nan), 0)),
    ("matrix", lambda: hs.LinearConstraint(None, 0)),
    ("fun", lambda: hs.NonlinearConstraint(1)),
    ("radius", lambda: hs.NormBall(-1)),
    ("ord", lambda: hs.NormBall(1, ord=3)),
    ("weight", lambda: hs.L1(weight=0)),
    ("epsilon", lambda: hs.Vapnik(np.inf)),
    ("tau", lambda: hs.Quantile(1)),
    ("alpha", lambda: hs.ElasticNet("half")),
    ("df", lambda: hs.StudentT(0)),
    ("rows", lambda: hs.PiecewiseLinearQuadratic([(1, 2, 0)])),
    ("rows", lambda: hs.PiecewiseLinearQuadratic(3)),
    ("times.*2", lambda: kinematic([0, 2, 1])),
    ("times", lambda: hs.smooth(kinematic(), Z)),
    ("order", lambda: kinematic(order=-1)),
    ("order", lambda: kinematic(order=10**6)),
    ("dims", lambda: kinematic(dims=10**6)),
    ("intensity", lambda: kinematic(intensity=-1)),
    ("drift", lambda: continuous(np.ones((2, 3)))),
    ("diffusion_cov", lambda: continuous(-1, diffusion_cov=np.nan)),
    ("substeps", lambda: continuous(same, substeps=0)),
    ("states", lambda: hs.check_jacobians(walk(), np.ones((3, 2)))),
    ("rtol", lambda: hs.check_jacobians(walk(), Z, rtol=-1)),
    ("model", lambda: hs.kalman_filter(None, Z)),
    ("inputs", lambda: hs.log_likelihood(walk(control=1), Z)),
    ("model", lambda: hs.fit(None, Z)),
    ("free", lambda: hs.fit(walk(), Z, free="noise")),
    ("free", lambda: hs.fit(walk(), Z, free=None)),
    ("start", lambda: hs.fit(lambda p: walk(), Z)),
    ("bounds", lambda: hs.fit(lambda p: walk(), Z, start=[1], bounds=[(2, 3)])),
    ("vary", lambda: validate(vary="noise")),
    ("candidates", lambda: validate(candidates=[-1])),
    ("candidates", lambda: validate(candidates=np.array(1.0))),
    ("folds", lambda: validate(folds=5)),
    ("toll", lambda: validate(toll=1e-3)),
    ("models", lambda: hs.smooth_many([walk()], [Z, Z])),
    ("models", lambda: hs.smooth_many(None, [Z, Z])),
    ("series", lambda: hs.smooth_many(walk(), 1.0)),
    ("workers", lambda: hs.smooth_many(walk(), [Z], workers=0)),
    ("horizon", lambda: hs.MovingHorizon(walk(), -1)),
    ("z", lambda: hs.MovingHorizon(walk(), 2).update([1, 2])),
    ("observation_cov", lambda: hs.MovingHorizon(walk(), 2).update(1, observation_cov=-1)),
    ("lower", lambda: linalg.TridiagonalFactor(ONES, ONES)),
    ("diagonal .*stage 1", lambda: linalg.TridiagonalFactor(stack(3, 1, np.nan), ONES[1:])),
    ("rhs", lambda: linalg.TridiagonalFactor(3 * ONES, ONES[1:]).solve(Z)),
    ("stage 2", lambda: linalg.RiccatiFactor(ONES, ONES, [*ONES, [[1]]], stack(3, 2, -9), [[1]])),
    ("Q", lambda: linalg.InformationFactor(ONES, ONES, ONES, ONES, [[1]])),
    ("mu", lambda: linalg.newton_step(-1, *[ONES[0]] * 5, ONES[:1], ONES[:1], ONES[:0])),
    ("transition_cov", lambda: pykalman.KalmanFilter(transition_covariance=-1).smooth(Z)),
    ("dim_x", lambda: filterpy.KalmanFilter(0, 1)),
    ("process_noise", lambda: simdkalman.KalmanFilter(1, np.nan, 1, 1).smooth(Z)),
    ("max_itr", lambda: ckbs.ckbs_affine("9", 1e-3, *[1] * 9)),
    ("max_itr", lambda: ckbs.ckbs_affine(None, 1e-3, *[1] * 9)),
]


@pytest.mark.parametrize("named, call", MISUSES)
def test_misuse_names_its_argument(named, call):
    with pytest.raises((ValueError, TypeError), match=named):
        call()


@pytest.mark.parametrize("entry", OURS)
def test_an_infinite_observation_names_its_step(entry):
    given = clean()
    given["z"][7, 1] = -np.inf
    with pytest.raises(ValueError, match=r"z is infinite .*step 7"):
        EVERYTHING[entry](given)


SPOILERS = {
    "complex": lambda array: array + 1j,
    "text": lambda array: np.full(array.shape, "a"),
    "infinite": lambda array: np.full(array.shape, -np.inf),
    "too wide": lambda array: np.concatenate([array, array], axis=-1),
}


@pytest.mark.parametrize("entry", [*OURS, *DROP_INS])
@pytest.mark.parametrize("how", SPOILERS)
def test_no_spoilt_argument_is_accepted(entry, how):
    for name in ("z", "transition_cov", "observation_cov", "initial_mean", "initial_cov"):
        given = clean()
        given[name] = SPOILERS[how](given[name])
        with pytest.raises((ValueError, TypeError), match=None if entry in DROP_INS else name):
            EVERYTHING[entry](given)


@pytest.mark.parametrize("entry", [*OURS, *DROP_INS])
@pytest.mark.parametrize("wrong", [[[1, 2], [2, 1]], [[2, 1], [0, 2]], [[0, 1], [1, 1]]])
def test_a_matrix_that_is_no_covariance_is_refused(entry, wrong):
    with pytest.raises(ValueError, match=r"symmetric|definite"):
        EVERYTHING[entry]({**clean(), "transition_cov": np.array(wrong)})


def overflowing():
    """Problems whose answer, or whose cost or variance, is beyond float64."""
    given, long = clean(), np.ones((400, 2))
    hidden = {"transition": np.diag([1.0, 10.0]), "observation": np.array([[1.0, 0], [1, 0]])}
    spike = np.where(np.arange(STEPS)[:, None] == 5, 1e200, given["z"])
    return {
        "data": {**given, "z": given["z"] * 1e200},
        "largest data": {**given, "z": (given["z"] - 4) * 4e307},
        "spike": {**given, "z": spike},
        "prior": {**given, "initial_mean": np.array([1e308, 1e308])},
        "transition": {**given, "transition": given["transition"] * 1e200},
        "precise sensor": {**given, "observation_cov": given["observation_cov"] * 1e-320},
        "unstable": {**given, **hidden, "z": long, "initial_mean": np.ones(2)},
    }


SOLVES = {
    "Gaussian": {"covariance": "full"},
    "kalman": {"method": "kalman", "covariance": "diagonal"},
    "bounds": {"constraints": hs.Bounds(upper=[0.5, np.inf]), "covariance": "diagonal"},
    "L1": {"observation_loss": hs.L1()},
    "GroupL1": {"transition_loss": hs.GroupL1()},
    "StudentT": {"observation_loss": hs.StudentT(4), "max_iter": 20},
    "admm": {"observation_loss": hs.Huber(), "solver": "admm", "max_iter": 50},
    "fista": {"observation_loss": hs.Huber(), "solver": "fista", "max_iter": 50},
}


def results_of(entry, model, z):
    if entry in SOLVES:
        return [hs.smooth(model, z, **SOLVES[entry])]
    if entry == "smooth_many":
        return list(hs.smooth_many(model, np.array([z] * 9), covariance="diagonal", workers=1))
    if entry == "MovingHorizon":
        estimator = hs.MovingHorizon(model, 3)
        return [estimator.update(row) for row in z]
    if entry == "fit":
        return [hs.fit(model, z, max_iter=5)]
    return [hs.kalman_filter(model, z)]


@pytest.mark.parametrize("entry", [*SOLVES, "smooth_many", "MovingHorizon", "fit", "filter"])
@pytest.mark.parametrize("case", overflowing())
def test_overflow_is_never_a_success(entry, case):
    given = overflowing()[case]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            results = results_of(entry, model_of(given), given["z"])
        except (FloatingPointError, ValueError) as error:
            assert "overflow" in str(error)
            return
    fields = ["states", "state", "std", "covariances", "objective"]
    if entry != "filter":  # Its states can be right where the likelihood rounds to zero.
        fields.append("log_likelihood")
    for result in results:
        for name in fields:
            value = getattr(result, name, None)
            if getattr(result, "success", True) and value is not None:
                assert np.isfinite(value).all(), name


@pytest.mark.parametrize("entry", ["filterpy", "simdkalman"])
@pytest.mark.parametrize("steps", [60, 200])
def test_a_variance_that_overflows_midway_is_an_error(entry, steps):
    hidden = {"transition": np.diag([1, 1e3]), "observation": np.array([[1.0, 0], [1, 0]])}
    plain = {"transition_cov": np.eye(2), "initial_cov": np.eye(2), "z": np.ones((steps, 2))}
    with pytest.raises(FloatingPointError, match="overflow"):
        EVERYTHING[entry]({**clean(), **hidden, **plain})


def test_a_solve_that_overflows_says_so():
    with pytest.warns(hs.ConvergenceWarning, match="overflow"):
        assert not hs.smooth(walk(), [1e200, 0]).success


@pytest.mark.parametrize("far", [1e20, 1e300, np.finfo(float).max])
def test_a_huge_limit_is_no_limit(far):
    found = under(hs.Bounds(-far, 1.3), hs.LinearConstraint(1, 1, far))
    assert found.states == pytest.approx(under(hs.Bounds(1, 1.3)).states)


class OwnError(Exception):
    pass


def failing_after(calls, function=same):
    left = iter(range(calls))

    def users_function(*arguments):
        if next(left, None) is None:
            raise OwnError("mine")
        return function(*arguments)

    return users_function


def slope(x, u):
    return np.ones((len(x), 1, 1))


CALLERS = {
    "transition": lambda f: hs.smooth(walk(transition=f()), Z),
    "observation": lambda f: hs.smooth(walk(observation=f(), vectorized=False), Z),
    "jacobian": lambda f: hs.smooth(walk(observation=same, observation_jac=f(slope)), Z),
    "constraint": lambda f: under(hs.NonlinearConstraint(f(), upper=1)),
    "callback": lambda f: hs.smooth(walk(), Z, observation_loss=hs.L1(), callback=f(id)),
    "admm": lambda f: hs.smooth(walk(), Z, observation_loss=hs.L1(), solver="admm", callback=f(id)),
    "drift": lambda f: hs.smooth(continuous(f()), Z[:3]),
    "sample": lambda f: walk(transition=f()).sample(5),
    "kalman_filter": lambda f: hs.kalman_filter(walk(transition=f()), Z),
    "log_likelihood": lambda f: hs.log_likelihood(walk(observation=f()), Z),
    "fit": lambda f: hs.fit(walk(transition=f()), Z),
    "build": lambda f: hs.fit(f(lambda p: walk(transition=p)), Z, start=[0.5]),
    "vary": lambda f: validate(vary=f(lambda value: {}), candidates=[1, 2]),
    "score": lambda f: validate(score=f(abs)),
    "smooth_many": lambda f: hs.smooth_many(walk(transition=f()), [Z, Z], workers=2),
    "MovingHorizon": lambda f: stream(walk(transition=f()), Z),
    "check_jacobians": lambda f: hs.check_jacobians(walk(transition=f(), transition_jac=slope), Z),
}


@pytest.mark.parametrize("caller", CALLERS)
@pytest.mark.parametrize("calls", [0, 1])
def test_an_exception_in_a_function_keeps_its_traceback(caller, calls):
    with pytest.raises(OwnError, match="mine") as caught:
        CALLERS[caller](lambda *function: failing_after(calls, *function))
    assert traceback.extract_tb(caught.tb)[-1].name == "users_function"
