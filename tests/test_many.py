"""smooth_many: its arguments, its failures, its threads and Dask."""

import pickle
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hpsmooth as hs

WALK = hs.Model(transition=1, transition_cov=0.5, observation=1, observation_cov=1)
DRIVEN = WALK.replace(control=2.0)
CURVED = WALK.replace(observation=lambda x, u: x**2, initial_mean=[0], initial_cov=100)
OPTIONS = [
    {},
    {"method": "kalman"},
    {"constraints": [hs.Bounds(0)]},
    {"observation_loss": hs.Huber(), "transition_loss": hs.L1()},
]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("options", OPTIONS)
def test_many_are_each_as_one(options):
    series = noise(11, 20, 1)
    series[series > 1.3] = np.nan
    batch = hs.smooth_many(WALK, series, covariance="full", **options)
    alone = [hs.smooth(WALK, z, covariance="full", **options) for z in series]
    for name in ("states", "std", "covariances", "weights", "disturbances", "objective"):
        assert_allclose(getattr(batch, name), [getattr(one, name) for one in alone], atol=1e-12)
    assert batch.success.dtype == bool and batch.success.all()
    assert list(batch.status) == [hs.Status.SUCCESS] * 11
    assert batch.lag_one_covariances is None
    assert repr(batch) == "<BatchResult: 11 series, all solved>"
    assert_array_equal(batch[-1].states, batch[9:][1].states)
    with pytest.raises(IndexError):
        batch[11]


@pytest.mark.parametrize(("count", "options"), [(3000, {}), (30, OPTIONS[2])])
def test_results_do_not_depend_on_workers(count, options):
    series = noise(count, 100)
    one, *others = (hs.smooth_many(WALK, series, workers=w, **options) for w in (1, 3, -1, None))
    for other in others:
        assert_array_equal(other.states, one.states)
        assert_array_equal(other.objective, one.objective)


def test_any_layout_is_read_and_then_left_alone():
    whole = (10 * noise(12, 9)).astype(np.int32)
    expected = hs.smooth_many(WALK, np.array(whole.T[::2], float))
    objects = np.empty(5, object)
    objects[:] = list(whole.T[::2])
    for form in (whole.T[::2], whole.T[::2].tolist(), iter(whole.T[::2]), objects):
        assert_array_equal(hs.smooth_many(WALK, form).states, expected.states)
    masked = np.ma.masked_greater(whole, 5)
    assert_array_equal(hs.smooth_many(WALK, masked).weights[..., 0], whole <= 5)

    series = noise(3, 8)
    batch, alone = hs.smooth_many(WALK, series), hs.smooth(WALK, series[1])
    series[:] = np.nan
    assert_allclose(batch[1].disturbances, alone.disturbances)


def test_series_and_models_of_different_shapes():
    pair = hs.Model(
        transition=np.eye(2), transition_cov=1, observation=np.eye(2), observation_cov=1
    )
    models, series = [WALK, pair, WALK], [noise(5), noise(7, 2), [1, None, 3]]
    batch = hs.smooth_many(models, series)
    for result, model, z in zip(batch, models, series, strict=True):
        assert_allclose(result.states, hs.smooth(model, z).states)
    assert batch.success.all()
    with pytest.raises(AttributeError, match=r"result\[i\].states"):
        _ = batch.states


def test_no_series():
    assert list(hs.smooth_many(WALK, [])) == list(hs.smooth_many([], [])) == []
    batch = hs.smooth_many(WALK, np.empty((0, 7, 1)))
    assert batch.states.shape == (0, 7, 1) and batch.success.shape == (0,)


@pytest.mark.parametrize("options", OPTIONS[::2])
@pytest.mark.parametrize("count", [4, 6])
def test_inputs_for_all_or_for_each(options, count):
    series, inputs = noise(count, 6), noise(count, 6, seed=1)
    alone = [
        hs.smooth(DRIVEN, z, inputs=u, **options).states
        for z, u in zip(series, inputs, strict=True)
    ]
    for form in (inputs, inputs[..., None], list(inputs), inputs.tolist()):
        assert_allclose(hs.smooth_many(DRIVEN, series, inputs=form, **options).states, alone)
    for form in (inputs[2], inputs[2, :, None], inputs[2].tolist()):
        assert_allclose(hs.smooth_many(DRIVEN, series, inputs=form, **options).states[2], alone[2])


def test_guesses_for_all_or_for_each():
    series, signs = 9 + 0.1 * noise(3, 5), np.array([1.0, -1.0, 1.0])
    full = 3 * signs[:, None, None] * np.ones((5, 1))
    for guess in (3 * signs[:, None], full, list(full)):
        batch = hs.smooth_many(CURVED, series, initial_guess=guess, workers=2)
        assert_allclose(batch.states, full, atol=0.1)
    assert_allclose(hs.smooth_many(CURVED, series, initial_guess=[-3]).states, -3, atol=0.1)


def test_a_failure_spoils_nothing_else():
    series = noise(5, 6)
    series[1, 2], series[3] = np.inf, np.nan
    with pytest.warns(hs.ConvergenceWarning, match="2 of 5 series failed") as caught:
        batch = hs.smooth_many(WALK, series, covariance="diagonal", workers=2)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert batch.success.tolist() == [True, False, True, False, True]
    assert (batch[1].status, batch[3].status) == (hs.Status.ERROR, hs.Status.UNOBSERVABLE)
    assert "infinite at step 2" in batch.message[1]
    for field in (batch.states, batch.std, batch.objective, batch.log_likelihood):
        assert np.isnan(field[1::2]).all() and np.isfinite(field[::2]).all()
    assert_allclose(batch.states[4], hs.smooth(WALK, series[4]).states)


def test_each_kind_of_failure_has_a_status():
    def broken(x, u):
        raise ZeroDivisionError("no luck")

    models = [WALK, WALK.replace(observation_cov=0), CURVED.replace(observation=broken), WALK, WALK]
    series = [[1.0, 2.0], [1.0, -1.0], [1.0, 2.0], [], ["a", "b"]]
    with pytest.warns(hs.ConvergenceWarning, match="1 infeasible, 3 error"):
        batch = hs.smooth_many(models, series, constraints=hs.Bounds(0))
    assert [status.name for status in batch.status[:3]] == ["SUCCESS", "INFEASIBLE", "ERROR"]
    assert batch[2].message == "ZeroDivisionError: no luck"
    with pytest.warns(hs.ConvergenceWarning, match="3 max_iterations"):
        hs.smooth_many(WALK, noise(3, 30), constraints=hs.Bounds(0), max_iter=1)


def test_faulty_inputs_fail_only_their_series():
    inputs = [noise(4), noise(3), np.array([0, 0, 0, np.nan]), noise(4, 2), noise(4)]
    with pytest.warns(hs.ConvergenceWarning):
        batch = hs.smooth_many(DRIVEN, noise(5, 4), inputs=inputs)
    assert batch.success.tolist() == [True, False, False, False, True]


@pytest.mark.parametrize(
    ("models", "series", "options", "error", "message"),
    [
        (WALK, noise(5), {}, ValueError, "series must have shape"),
        (WALK, [1.0, 2.0], {}, ValueError, "for one series use smooth"),
        (WALK, 3, {}, TypeError, "series must be"),
        (WALK, noise(3, 0), {}, ValueError, "at least one step"),
        (WALK, noise(3, 5, 2), {}, ValueError, "needs 1 columns"),
        ([WALK], noise(3, 5), {}, ValueError, "1 models for 3 series"),
        ([WALK, None], noise(2, 5), {}, TypeError, r"models\[1\]"),
        (DRIVEN, noise(3, 5), {}, ValueError, "inputs are required"),
        (DRIVEN, noise(3, 5), {"inputs": noise(2, 5, 1)}, ValueError, "entries for 2 series"),
        (CURVED, noise(5, 5), {"inputs": noise(5, 5)}, ValueError, "could be"),
        (WALK, noise(3, 5), {"initial_guess": noise(4, 2)}, ValueError, "initial_guess"),
        (WALK, noise(3, 5), {"constraints": hs.Bounds(at=9)}, ValueError, "at holds 9"),
        (WALK, noise(3, 5), {"observation_loss": "huber"}, TypeError, "observation_loss"),
        (WALK, noise(3, 5), {"covariance": True}, ValueError, "covariance"),
        (WALK, noise(3, 5), {"workers": 0}, ValueError, "workers"),
    ],
)
def test_misuse_raises(models, series, options, error, message):
    with pytest.raises(error, match=message):
        hs.smooth_many(models, series, **options)


def test_an_interrupt_stops_all_the_threads():
    calls = []

    def interrupt(iteration):
        calls.append(iteration)
        if len(calls) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hs.smooth_many(WALK, noise(200, 20), **OPTIONS[2], callback=interrupt, workers=2)
    for thread in threading.enumerate():
        if thread.name == "hpsmooth":
            thread.join()
    assert len(calls) < 100


def test_a_batch_may_start_another():
    series, inner = noise(4, 20), []

    def smooth_more(iteration):
        inner.append(hs.smooth_many(WALK, series, **OPTIONS[2], callback=id, workers=3).states)

    hs.smooth_many(WALK, series, **OPTIONS[2], callback=smooth_more, workers=3)
    assert inner and all(np.array_equal(states, inner[0]) for states in inner)


def test_the_caller_does_all_the_work_if_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    series = noise(3000, 100)
    expected = hs.smooth_many(WALK, series, workers=1).states
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert_array_equal(hs.smooth_many(WALK, series, workers=8).states, expected)


def test_progress(capsys, monkeypatch):
    hs.smooth_many(WALK, noise(7, 5))
    assert capsys.readouterr() == ("", "")
    hs.smooth_many([WALK, WALK.replace(observation_cov=0)], noise(2, 5), progress=True)
    assert "2/2" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    hs.smooth_many(WALK, noise(7, 5), progress=True)
    out, err = capsys.readouterr()
    assert not out and "hpsmooth[progress]" in err and "7/7" in err


def test_a_batch_can_be_pickled_even_if_a_model_cannot():
    batch = hs.smooth_many([WALK, CURVED], 9 + noise(2, 5))
    copy = pickle.loads(pickle.dumps(batch))
    assert_array_equal(copy.states, batch.states)
    assert_array_equal(copy.disturbances, batch.disturbances)


def test_dask_is_lazy_and_solves_each_chunk_once():
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    series, inputs, calls = noise(10, 12), noise(10, 12, 1, seed=1), []
    lazy = hs.smooth_many(
        DRIVEN,
        da.from_array(series, chunks=(4, 5)),
        inputs=da.from_array(inputs, chunks=3),
        constraints=hs.Bounds(0),
        covariance="diagonal",
        callback=calls.append,
    )
    assert not calls and lazy.states.chunks == ((4, 4, 2), (12,), (1,))
    assert lazy.covariances is None and "3 chunks" in repr(lazy)
    states, std, iterations = dask.compute(lazy.states, lazy.std, lazy.iterations)
    assert len(calls) == iterations.sum() > 0
    eager = hs.smooth_many(
        DRIVEN, series, inputs=inputs, constraints=hs.Bounds(0), covariance="diagonal", callback=id
    )
    assert_allclose(states, eager.states, atol=1e-9)
    assert_allclose(std, eager.std, atol=1e-6)
    assert_array_equal(lazy[-3].states, states[7])
    with pytest.raises(ValueError, match="needs 1 columns"):
        hs.smooth_many(WALK, da.zeros((4, 5, 2)))
    with pytest.raises(ValueError, match="does not broadcast"):
        hs.smooth_many(WALK, da.zeros((4, 5)), constraints=hs.Bounds(np.zeros((5, 3))))


def test_dask_on_a_cluster_of_processes():
    distributed, da = pytest.importorskip("distributed"), pytest.importorskip("dask.array")
    series = noise(9, 15, 1)
    series[8, 3] = np.inf
    models = [WALK.replace(transition_cov=1 + index) for index in range(9)]
    models[2] = CURVED.replace(observation=lambda x, u: x + x**3)
    with pytest.warns(hs.ConvergenceWarning):
        eager = hs.smooth_many(models, series, covariance="full")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster),
    ):
        lazy = hs.smooth_many(models, da.from_array(series, chunks=4), covariance="full").persist()
        assert_array_equal(lazy.states.compute(), eager.states)
        assert lazy.success.compute().tolist() == [True] * 8 + [False]
        with pytest.warns(hs.ConvergenceWarning, match="1 of 9"):
            batch = lazy.compute()
    assert_array_equal(batch.covariances, eager.covariances)
    assert_array_equal(batch[5].disturbances, eager[5].disturbances)
    assert batch[8].status is hs.Status.ERROR
