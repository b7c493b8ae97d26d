"""The scripts in docs/examples reach the conclusions of the papers that they follow."""

import runpy
from pathlib import Path

import pytest

pytest.importorskip("matplotlib")
EXAMPLES = Path(__file__).parent.parent / "docs" / "examples"


@pytest.fixture
def run(tmp_path):
    def run(name, **options):
        main = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]
        figures = main(tmp_path / "plot.png", **options)
        assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
        return figures

    return run


def test_bounds_improve_the_spline(run):
    figures = run("spline")
    assert figures["constrained"] < figures["free"]
    assert figures["largest"] == pytest.approx(1) and figures["largest"] <= 1
    assert figures["iterations"] <= 14


def test_the_shore_improves_the_ship(run):
    figures = run("ship")
    assert figures["constrained"] < figures["free"]
    assert figures["constrained aground"] == 0 < figures["free aground"]


def test_the_trend_of_co2_only_rises(run):
    figures = run("co2")
    assert figures["falls"] == 0 < figures["free falls"]
    first, last = 315, 371.5  # The record's first and last years.
    assert figures["rise"] == pytest.approx(last - first, abs=1.5)


def test_lasso_finds_the_impulses(run):
    fits = run("motor_impulses", runs=7)
    assert fits["L2-opt"] < 30 < 70 < fits["LASSO-CV"]


def test_l1_resists_outliers_and_costs_little_without(run):
    fits = run("motor_outliers", runs=20)
    assert fits["outliers"]["L2-nom"] < fits["outliers"]["L2-opt"] < 90 < fits["outliers"]["L1-nom"]
    assert 0 < fits["no outliers"]["L2-nom"] - fits["no outliers"]["L1-nom"] < 1


def test_bounds_and_huber_both_help(run):
    fits = run("exp_sine", runs=20)
    assert fits["L2"] < fits["bounded L2"] < fits["bounded Huber"]
    assert fits["L2"] < fits["Huber"] < fits["bounded Huber"]
    assert fits["bounded Huber"] > 90


def test_factoring_pays(run):
    counts = run("solver_convergence", max_iter=300)["Huber"]
    assert counts["interior-point"] < counts["admm"] < counts["chambolle-pock"]
    assert counts["chambolle-pock-matrix-free"] is counts["subgradient"] is None


def test_the_timed_solvers_agree(run):
    records = run("admm_crossover", sizes=(4, 8), steps=30, repeats=1)
    assert len(records) == 8
    assert all(record["difference"] <= 10 * record["tol"] for record in records)
