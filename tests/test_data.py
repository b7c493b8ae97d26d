"""pandas, Polars and xarray in; tables and plots out."""

import datetime
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hpsmooth as hs

pd = pytest.importorskip("pandas")

PAIR = hs.Model(transition=np.eye(2), transition_cov=0.5, observation=np.eye(2), observation_cov=1)
WALK = hs.Model(transition=1, transition_cov=0.5, observation=1, observation_cov=1)
Z = np.array([[1, 4], [np.nan, 5], [3, np.nan]])
DAYS = pd.date_range("2024-01-01", periods=3, name="day")
EXPECTED = hs.smooth(PAIR, Z).states


@pytest.mark.parametrize("dtypes", [("Int64", "Float32"), ("float64", "UInt8"), (object, object)])
def test_pandas_nulls_are_gaps(dtypes):
    frame = pd.DataFrame(Z, DAYS, ["a", "b"]).astype(dict(zip("ab", dtypes, strict=True)))
    table = hs.smooth(PAIR, frame).to_pandas()
    assert_array_equal(table, EXPECTED)
    assert table.index.equals(DAYS) and list(table) == ["x0", "x1"]
    assert_allclose(hs.smooth(WALK, frame["a"]).states, EXPECTED[:, :1])


def test_polars_nulls_are_gaps():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"a": [1, None, 3], "b": [4.0, 5.0, None]})
    assert_array_equal(hs.smooth(PAIR, frame).to_pandas(), EXPECTED)
    for column in (frame["a"], frame["a"].cast(pl.Decimal(5, 1))):
        assert_allclose(hs.smooth(WALK, column).states, EXPECTED[:, :1])
    assert hs.smooth(WALK, pl.Series([True, None, False])).weights.ravel().tolist() == [1, 0, 1]
    with pytest.raises(TypeError, match="collect"):
        hs.smooth(PAIR, frame.lazy())
    days = [datetime.date(2024, 1, day) for day in (1, 2, 3)]
    for entry in (hs.smooth, hs.kalman_filter, hs.log_likelihood):
        with pytest.raises(TypeError, match="column 'day' is Date"):
            entry(PAIR, pl.DataFrame({"day": days, "a": [1.0, 2.0, 3.0]}))


@pytest.mark.parametrize(
    "column", [DAYS, DAYS.tz_localize("UTC"), DAYS - DAYS[0], DAYS.to_period("D"), list("123")]
)
def test_columns_that_are_not_numbers_are_refused(column):
    with pytest.raises(TypeError, match="z must hold real numbers"):
        hs.smooth(PAIR, pd.DataFrame({"when": column, "level": [1.0, 2.0, 3.0]}))


def test_xarray_keeps_its_time_coordinate():
    xr = pytest.importorskip("xarray")
    array = xr.DataArray(Z, {"day": DAYS, "sensor": ["a", "b"]}, ("day", "sensor"))
    fleet = array.expand_dims(site=4)
    results = [hs.smooth(PAIR, array), hs.smooth(PAIR, array.to_dataset("sensor"))]
    results.append(hs.smooth_many(PAIR, fleet)[3])
    results.append(hs.smooth_many(PAIR, fleet.to_dataset("sensor"))[3])
    with pytest.raises(ValueError, match="time must be the second"):
        hs.smooth_many(PAIR, fleet.transpose("day", ...))
    pytest.importorskip("dask.array")
    results.append(hs.smooth_many(PAIR, fleet.chunk(site=2)).compute()[3])
    for result in results:
        assert result.to_pandas().index.equals(DAYS)
        assert_allclose(result.states, EXPECTED)


@pytest.mark.parametrize("options", [{}, {"constraints": hs.Bounds(0)}])
def test_each_of_many_series_keeps_its_index(options):
    series = [pd.Series([1.0, 2, 3], DAYS), pd.Series([1.0, 2], [10, 20])]
    batch = pickle.loads(pickle.dumps(hs.smooth_many(WALK, series, **options)))
    for result, given in zip(batch, series, strict=True):
        assert result.to_pandas().index.equals(given.index)
    with pytest.raises(TypeError, match="each column"):
        hs.smooth_many(WALK, pd.DataFrame(Z))


def test_a_table_has_names_and_bands():
    result = hs.smooth(PAIR, pd.DataFrame(Z, DAYS), covariance="diagonal")
    table = pickle.loads(pickle.dumps(result)).to_pandas(["u", "v"], level=0.9)
    assert table.index.equals(DAYS)
    assert list(table) == ["u", "v", "u_std", "u_lower", "u_upper", "v_std", "v_lower", "v_upper"]
    interval = stats.norm(result.states[:, 1], result.std[:, 1]).interval(0.9)
    assert_allclose(table[["v_lower", "v_upper"]].T, interval)
    assert list(result.to_pandas(level=None)) == ["x0", "x1", "x0_std", "x1_std"]
    for wrong in (
        {"names": ["u"]},
        {"names": ["u", "u"]},
        {"names": ["u", "u_std"]},
        {"level": 95},
    ):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            result.to_pandas(**wrong)


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("Agg")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


def curves(axes):
    return {line.get_label(): line.get_ydata() for line in axes.lines}


@pytest.mark.parametrize("pickled", [False, True])
def test_a_plot_shows_everything(pyplot, pickled):
    z = np.sin(np.arange(30) / 5)
    z[7] = 25
    result = hs.smooth(
        WALK,
        pd.Series(z, pd.period_range("2020", periods=30, freq="M")),
        observation_loss=hs.Huber(),
        constraints=hs.Bounds(-0.5),
        covariance="diagonal",
    )
    figure = (pickle.loads(pickle.dumps(result)) if pickled else result).plot("level")
    figure.canvas.draw()
    (axes,) = figure.axes
    shown = curves(axes)
    assert_array_equal(shown["data"], z)
    assert_array_equal(shown["estimate"], result.states[:, 0])
    assert shown["outliers"].tolist() == [25] and set(shown["bounds"]) == {-0.5}
    assert axes.collections[0].get_label() == "95% band" and axes.get_ylabel() == "level"


@pytest.mark.parametrize("index", [DAYS.tz_localize("UTC"), DAYS - DAYS[0], list("abc"), [1, 5, 6]])
def test_any_index_can_be_plotted(pyplot, index):
    figure = hs.smooth(WALK, pd.Series([1, 2, 4], index), constraints=hs.Bounds(0, at=-1)).plot()
    figure.canvas.draw()
    assert_array_equal(curves(figure.axes[0])["bounds"], [np.nan, np.nan, 0])


@pytest.mark.parametrize("observation", [[1, 2], lambda x, u: x @ [1, 2]])
def test_a_sensor_that_mixes_states_has_its_own_panel(pyplot, observation):
    model = PAIR.replace(observation=observation, observation_offset=5.0, initial_cov=1)
    result = hs.smooth(model, [6.0, 7.0, 9.0])
    shown = curves(result.plot().axes[2])
    assert shown["data"].tolist() == [6, 7, 9]
    assert_allclose(shown["estimate"], result.states @ [1, 2] + 5)
    _, axes = pyplot.subplots()
    result.plot(["u", "v"], states="v", ax=axes)
    assert_array_equal(curves(axes)["estimate"], result.states[:, 1])
    with pytest.raises(ValueError, match="1 axes for 2 states"):
        result.plot(states=[0, 1], ax=axes)
    with pytest.raises(TypeError, match="ax must be"):
        result.plot(ax=1)


@pytest.mark.parametrize(
    ("module", "method", "extra"),
    [("pandas", "to_pandas", "pandas"), ("matplotlib.pyplot", "plot", "plot")],
)
def test_a_missing_package_names_its_extra(monkeypatch, module, method, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"hpsmooth\[{extra}\]"):
        getattr(hs.smooth(PAIR, Z), method)()


def test_no_optional_package_is_imported_unasked(tmp_path):
    script = (
        "import sys, hpsmooth as hs\n"
        "model = hs.Model(transition=1, transition_cov=1, observation=1, observation_cov=1)\n"
        "hs.smooth_many(model, [[1, None], [2]])\n"
        "assert not {'pandas', 'polars', 'xarray', 'dask', 'matplotlib', 'tqdm'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0
