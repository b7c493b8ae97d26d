"""Simulated series have the model's means and covariances."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import diffuse_walk

import hpsmooth as hs


def test_the_noises_have_their_joint_covariance():
    A, H = np.array([[0.5, 0.2], [0, -0.3]]), np.array([[1.0, 2], [0, 1]])
    joint = np.array([[2, 0.6, -0.4], [0.6, 1, 0.3], [-0.4, 0.3, 0.5]])
    model = hs.Model(
        transition=A, noise_gain=[1, 3], transition_cov=2, control=[1, 0], transition_offset=[0, 4],
        observation=H, observation_cov=joint[1:, 1:], observation_offset=7, cross_cov=joint[:1, 1:],
    )  # fmt: skip
    inputs = np.sin(np.arange(100_000))
    x, z = model.sample(len(inputs), rng=0, inputs=inputs)
    moved = x[1:] - x[:-1] @ A.T - np.outer(inputs[:-1], [1, 0]) - [0, 4]
    assert_allclose(moved[:, 1], 3 * moved[:, 0], atol=1e-12)
    noises = np.column_stack([moved[:, 0], (z - x @ H.T - 7)[:-1]])
    assert_allclose(noises.T @ noises / len(noises), joint, atol=0.03)


def test_the_first_state():
    model = diffuse_walk(
        transition=np.eye(2), observation=[1, 1], initial_mean=[3, 5], initial_cov=[np.inf, 4]
    )
    rng = np.random.default_rng(0)
    firsts = np.array([model.sample(1, rng)[0][0] for _ in range(1000)])
    assert_array_equal(firsts[:, 0], 3)
    assert_allclose([firsts[:, 1].mean(), firsts[:, 1].std()], [5, 2], atol=0.2)
    assert_array_equal(model.sample(2, initial_state=[8, 9])[0][0], [8, 9])


def test_stacks_apply_at_their_own_steps():
    model = diffuse_walk(
        transition=np.reshape([2, 3, 4], (3, 1, 1)),
        transition_cov=hs.Diagonal([0, 0, 1]),
        observation_cov=hs.Diagonal([1, 0, 0, 0]),
        initial_mean=1,
    )
    x, z = model.sample(4, 0)
    assert_array_equal(x[:, 0] == [1, 2, 6, 24], [True, True, True, False])
    assert_array_equal((z == x)[:, 0], [False, True, True, True])


@pytest.mark.parametrize("vectorized", [True, False])
def test_functions_give_the_same_draws_as_matrices(vectorized):
    model = diffuse_walk(transition=0.5, observation=3, initial_mean=[1], vectorized=vectorized)
    wrapped = model.replace(transition=lambda x, u: x / 2, observation=lambda x, u: 3 * x)
    assert_allclose(wrapped.sample(9, 4), model.sample(9, 4))
    assert np.abs(wrapped.replace(angles=0).sample(50, 4)[1]).max() <= np.pi


def test_continuous_time():
    times = np.array([0, 0.5, 2])
    model = hs.models.continuous(
        lambda x, u: -x, times, diffusion_cov=0, observation=1, observation_cov=0, substeps=50
    )
    assert_allclose(model.sample(3, initial_state=1)[1][:, 0], np.exp(-times), rtol=1e-7)
    with pytest.raises(ValueError, match="3 times"):
        model.sample(4)


@pytest.mark.parametrize(
    ("model", "arguments", "error", "words"),
    [
        (diffuse_walk(), {"steps": 0}, ValueError, "steps"),
        (diffuse_walk(), {"rng": "seed"}, TypeError, "rng"),
        (diffuse_walk(), {"initial_state": [1, 2]}, ValueError, "initial_state"),
        (diffuse_walk(control=1), {}, ValueError, "inputs are required"),
        (diffuse_walk(control=1), {"inputs": [1]}, ValueError, "one row for each"),
        (diffuse_walk(transition=1e200), {}, FloatingPointError, "overflows at step 3"),
        (
            diffuse_walk(transition=lambda x, u: np.ones((1, 2))),
            {},
            ValueError,
            "transition returned shape",
        ),
        (
            diffuse_walk(observation=lambda x, u: x + np.nan, initial_mean=[0]),
            {},
            ValueError,
            "step 0",
        ),
    ],
)
def test_bad_arguments(model, arguments, error, words):
    with pytest.raises(error, match=words):
        model.sample(**{"steps": 5, **arguments})
