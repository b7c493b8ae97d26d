"""Subproblems and differences. A linear problem, stated through functions, keeps its answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import random_case
from systems import walk

import hpsmooth as hs
from hpsmooth._nonlinear.remedies import damping_block
from hpsmooth._nonlinear.subproblems import InPlace
from hpsmooth._problem.lowering import Lowering
from hpsmooth._problem.stages import Block, Term
from hpsmooth._problem.task import make_task

SMOOTH = hs.smooth


def as_function(matrices):
    if matrices.ndim == 2:
        return lambda x, k: x @ matrices.T
    return lambda x, k: np.einsum("kij,kj->ki", matrices[k], x)


def disguised(limit):
    if not isinstance(limit, hs.LinearConstraint):
        return limit
    now, before = limit.matrix, limit.previous

    def linked(previous, x, k):
        return x @ now.T + previous @ before.T

    function = as_function(now) if before is None else linked
    options = {"at": limit.at, "penalty": limit.penalty, "coupled": before is not None}
    return hs.NonlinearConstraint(function, limit.lower, limit.upper, **options)


def smooth_by_functions(model, z, constraints=(), **options):
    functions = {name: as_function(getattr(model, name)) for name in ("transition", "observation")}
    limits = [disguised(limit) for limit in constraints]
    return SMOOTH(model.replace(**functions), z, constraints=limits, **options)


@pytest.mark.parametrize("seed", range(40))
def test_a_random_linear_problem(seed, monkeypatch):
    case = random_case(seed, 15)
    try:
        minimum = case.smooth().objective
    except (hs.InfeasibleError, hs.UnobservableError) as error:
        monkeypatch.setattr(hs, "smooth", smooth_by_functions)
        with pytest.raises(type(error)):
            case.smooth()
    else:
        monkeypatch.setattr(hs, "smooth", smooth_by_functions)
        case.check(case.smooth(), minimum)


@pytest.mark.parametrize("seed", [96, 412, 513, 584, 866, 989, 1382])
def test_a_tiny_step_is_held_only_to_the_rounding_of_the_states(seed, monkeypatch):
    case = random_case(seed)
    minimum = case.smooth().objective
    monkeypatch.setattr(hs, "smooth", smooth_by_functions)
    case.check(case.smooth(), minimum)


RNG = np.random.default_rng(0)
SENSORS = {
    "correlated": {"observation_cov": [[1, 0.5], [0.5, 2]]},
    "varying": {"observation_cov": hs.Diagonal(RNG.uniform(0.5, 2, (9, 2)))},
    "an exact combination": {"observation_cov": np.ones((2, 2))},
    "correlated with the noise": {"cross_cov": 0.2 * RNG.uniform(-1, 1, (3, 2))},
    "varying noise": {"transition_cov": RNG.uniform(1, 2, (8, 1, 1)) * (np.eye(3) + 0.5)},
    "offsets": {"observation_offset": [1, 2], "transition_offset": RNG.normal(size=(8, 3))},
}


@pytest.mark.parametrize("name", SENSORS)
def test_every_kind_of_noise(name):
    rng = np.random.default_rng(1)
    matrices = {"transition": rng.normal(size=(3, 3)) / 2, "observation": rng.normal(size=(2, 3))}
    model, z = walk(**matrices, initial_mean=np.ones(3), **SENSORS[name]), rng.normal(size=(9, 2))
    z[3] = z[5, 0] = np.nan
    expected = hs.smooth(model, z, covariance="full")
    result = smooth_by_functions(model, z, covariance="full")
    assert result.objective == pytest.approx(expected.objective)
    for field in ("states", "disturbances", "covariances"):
        assert_allclose(getattr(result, field), getattr(expected, field), atol=1e-6)


def test_curvature_may_follow_damping():
    """Their blocks have the same terms, but a program cannot take one for the other."""
    plain = Lowering(make_task(walk(), [3.0, 3.0])).linear_problem()
    curvature = Block(np.full((2, 1, 1), 2.0), [Term(np.zeros((1, 1)), 2)], True)
    solver = InPlace("auto")
    for block, weight in ((damping_block(2, np.ones(1)), 1), (curvature, 4)):
        assert not solver(plain._replace(blocks=[*plain.blocks, block]), 1e-8, True)
        hessian = np.array([[3, -1], [-1, 2]]) + weight * np.eye(2)
        assert_allclose(solver.program.states()[:, 0], np.linalg.solve(hessian, [3, 3]))


def four_states(observation, **changes):
    return walk(transition=np.eye(4), observation=observation, initial_mean=np.zeros(4), **changes)


@pytest.mark.parametrize("steps", [5, 3000])  # With the values in one call, and in several calls.
@pytest.mark.parametrize("sign", [1, -1])
def test_states_that_matter_only_later_are_found(steps, sign):
    """At the start only the first state has a slope. Then two more have, which may cancel."""

    def look(x, u):
        return x[:, 0] + np.maximum(x[:, 0] - 1, 0) ** 2 * (x[:, 1] + sign * x[:, 2])

    def slopes(x, u):
        ramp, total = np.maximum(x[:, 0] - 1, 0), x[:, 1] + sign * x[:, 2]
        return np.column_stack([1 + 2 * ramp * total, ramp**2, sign * ramp**2, 0 * ramp])

    model, z = four_states(look, transition_cov=0.01), np.full(steps, 5.0)
    expected = hs.smooth(model.replace(observation_jac=slopes), z, initial_guess=0)
    assert expected.states[:, 1].min() > 0.1
    assert_allclose(hs.smooth(model, z, initial_guess=0).states, expected.states, atol=1e-5)


def test_states_that_a_function_ignores_share_one_probe():
    sizes = []

    def look(x, u):
        sizes.append(len(x))
        return np.exp(x[:, 2])

    hs.smooth(four_states(look), np.full(10, 2.0), initial_guess=0)
    assert sizes[:2] == [10, 80]
    assert max(sizes[2:]) == 40


def test_a_function_may_reuse_its_result_and_change_its_steps():
    buffers = {}

    def thrifty(x, k):
        out = np.add(np.sin(x), k[:, None], out=buffers.setdefault(len(x), np.empty(x.shape)))
        k[:] = 0
        return out

    z = np.arange(6) + 0.5
    expected = hs.smooth(walk(observation=lambda x, k: np.sin(x) + k[:, None]), z)
    assert_allclose(hs.smooth(walk(observation=thrifty), z).states, expected.states)


def broken_at_two(x, k):
    return np.where(k == 2, np.nan, 1.0)[:, None, None] * np.eye(2)


@pytest.mark.parametrize("cov", [1.0, [[1, 0.5], [0.5, 1]]])
@pytest.mark.parametrize("name", ["transition", "observation"])
def test_a_jacobian_that_is_not_finite_is_named(name, cov):
    functions = {"transition": np.eye(2), "observation": np.eye(2)}
    functions |= {name: lambda x, k: x, f"{name}_jac": broken_at_two}
    with pytest.raises(ValueError, match=f"Jacobian of {name} is nan at step 2"):
        hs.smooth(walk(**functions, observation_cov=cov, initial_mean=[0, 0]), np.ones((5, 2)))


@pytest.mark.parametrize("at", [None, 2, [1, 2]])
@pytest.mark.parametrize("coupled", [False, True])
def test_so_is_that_of_a_constraint(coupled, at):
    def jacobian(*arguments):
        slopes = broken_at_two(*arguments[-2:])
        return (slopes, slopes) if coupled else slopes

    limit = hs.NonlinearConstraint(lambda x, *_: x, upper=9, jac=jacobian, coupled=coupled, at=at)
    model = walk(transition=np.eye(2), observation=np.eye(2), initial_mean=[0, 0])
    with pytest.raises(ValueError, match=r"Jacobian of constraints\[0\].* is nan at step 2"):
        hs.smooth(model, np.ones((5, 2)), constraints=limit)


def test_a_callback_keeps_numpys_warnings():
    with pytest.warns(RuntimeWarning, match="divide"):
        hs.smooth(walk(observation=lambda x, u: x), [1, 2], callback=lambda _: np.ones(1) / 0)
