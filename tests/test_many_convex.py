"""Series that share a convex problem are solved by one program, which must forget each in turn."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import random_case

import hpsmooth as hs
from hpsmooth._batch import convex

FIELDS = (
    "states", "std", "covariances", "lag_one_covariances", "disturbances", "weights", "objective",
    "iterations",
)  # fmt: skip
PLANE = hs.Model(
    transition=[[1, 0.1], [0, 0.9]],
    transition_cov=[0.1, 0.3],
    observation=[[1, 0], [1, 1]],
    observation_cov=[0.5, 2],
    initial_cov=10,
)
ROBUST = {"observation_loss": hs.Huber(), "constraints": [hs.Bounds(-1, 1)]}


def data(*shape, gaps=0.15):
    rng = np.random.default_rng(0)
    return np.where(rng.random(shape) < gaps, np.nan, 2 * rng.standard_t(3, shape))


def compare(model, series, inputs=None, **options):
    """Each series gets the very answer of `smooth`. Returns how many were solved jointly."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hs.ConvergenceWarning)
        batch = hs.smooth_many(model, series, inputs=inputs, workers=2, **options)
        for index, (found, z) in enumerate(zip(batch, series, strict=True)):
            rows = None if inputs is None else inputs[index]
            try:
                alone = hs.smooth(model, z, inputs=rows, **options)
            except ValueError as error:
                assert not found.success and str(error) in found.message
                continue
            for name in FIELDS:
                assert_array_equal(getattr(found, name), getattr(alone, name), name, strict=True)
            for ours, theirs in zip(found.multipliers, alone.multipliers, strict=True):
                assert_array_equal(ours, theirs, strict=True)
            assert (found.status, found.method) == (alone.status, alone.method)
            assert repr(found.history) == repr(alone.history)
            assert found.log_likelihood == alone.log_likelihood
    return len(batch) - len(batch._parts[0].others)


def compare_random(seed, monkeypatch):
    """A random problem, with data that are plain, gross, blank and full of gaps in turn."""
    case, rng = random_case(seed), np.random.default_rng(seed)
    with monkeypatch.context() as patch:
        patch.setattr(hs, "smooth", lambda model, z, **options: (model, z, options))
        model, z, options = case.smooth()
    if case.observation_loss == case.transition_loss == ("Gaussian",) and not case.limits:
        return 0
    series = z + rng.normal(size=(7, *z.shape))
    series[1] *= 1e4
    series[3] = np.nan
    series[5, rng.random(z.shape) < 0.5] = np.nan
    return compare(model, series, covariance=[None, "diagonal", "full"][seed % 3], **options)


def test_random_problems(monkeypatch):
    assert sum(compare_random(seed, monkeypatch) for seed in (*range(60), 1400, 1854)) > 150


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"observation_cov": [[1, 0.6], [0.6, 2]]},
        {"observation_cov": hs.Diagonal(1 + data(30, 2, gaps=0) ** 2)},
        {"observation": data(30, 2, 2, gaps=0), "observation_offset": data(30, 2, gaps=0)},
        {"transition_cov": [0, 1], "initial_cov": None},
    ],
)
@pytest.mark.parametrize("moments", [{}, {"lag_one": True}, {"covariance": "full"}])
def test_each_form_of_model(changes, moments, kernels):
    series = data(8, 30, 2)
    series[::2] = data(4, 30, 2, gaps=0)
    assert compare(PLANE.replace(**changes), series, **ROBUST, **moments) == 8


@pytest.mark.parametrize("method", ["information", "tridiagonal", "riccati", "kalman"])
def test_each_recursion(method):
    assert compare(PLANE, data(6, 20, 2), method=method, **ROBUST) == 6


@pytest.mark.parametrize(("constraint", "joint"), [(hs.Bounds(0), 5), (hs.Monotone(0), 0)])
def test_inputs_for_each(constraint, joint):
    model, inputs = PLANE.replace(control=[1, 2]), data(6, 20, 1, gaps=0)
    inputs[2, 7] = np.inf
    assert compare(model, data(6, 20, 2), inputs, constraints=constraint) == joint


def test_lengths_are_grouped_and_an_error_concerns_only_its_own(monkeypatch):
    monkeypatch.setattr(convex, "_MOST_WORK", 3000)
    series = [data(40, 2)[start:][:steps] for start, steps in enumerate([9, 20, 5] * 5 + [1, 14])]
    assert compare(PLANE, series, constraints=hs.Bounds(0, at=[2, 8])) == 10


def test_a_failure_is_named_and_leaves_no_trace():
    series = data(9, 20, 2)
    series[0, 4, 1], series[3], series[6] = -np.inf, np.nan, 1e200
    model = PLANE.replace(initial_cov=None)
    assert compare(model, series, **ROBUST) >= 6
    with pytest.warns(hs.ConvergenceWarning, match="Series 0: ValueError: z is infinite at step 4"):
        batch = hs.smooth_many(model, series, covariance="diagonal", **ROBUST)
    assert batch.status[3] is hs.Status.UNOBSERVABLE
    for name in ("states", "std", "objective", "iterations"):
        assert_array_equal(getattr(batch, name), [getattr(one, name) for one in batch])
    assert np.isnan(batch.log_likelihood).all()


def test_the_batch_owns_its_data_and_can_be_pickled():
    series = data(5, 20, 2)
    batch, alone = hs.smooth_many(PLANE, series, **ROBUST), hs.smooth(PLANE, series[3], **ROBUST)
    series[:] = np.nan
    for found in (batch[3], pickle.loads(pickle.dumps(batch))[3]):
        assert_array_equal(found.weights, alone.weights)
        assert_array_equal(found.multipliers, alone.multipliers)
        assert found.history == alone.history
