"""Random mixtures of models, constraints, losses and gaps, against Clarabel.

`python tests/test_random_problems.py COUNT [FIRST]` tallies many more than the tests draw.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import random_case

import hpsmooth as hs
from hpsmooth._kernels import tables

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 10**6)


def attempt(case, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hs.ConvergenceWarning)
        try:
            return case.smooth(**options)
        except (hs.InfeasibleError, hs.UnobservableError) as error:
            return error


def is_undetermined(case):
    """Whether some change of the diffuse states alters no observation and no equality."""
    steps, n = len(case.z), len(case.mean)
    path = [np.eye(n)[:, np.isinf(case.deviation)]]
    for A in np.broadcast_to(case.A, (steps - 1, n, n)):
        path.append(A @ path[-1])
    rows = [(case.H @ x)[np.isfinite(z)] for x, z in zip(path, case.z, strict=True)]
    for limit in case.limits:
        if limit.penalty is None and not limit.norm:
            for k, equal in zip(limit.steps, limit.lower == limit.upper, strict=True):
                before = 0 if limit.previous is None else limit.previous @ path[k - 1]
                rows.append((limit.matrix @ path[k] + before)[equal])
    seen = np.vstack([np.zeros((n, path[0].shape[1])), *rows])
    return seen.size > 0 and np.linalg.matrix_rank(seen, 1e-9 * np.abs(seen).max()) < seen.shape[1]


def verdict(case):
    """What hpsmooth did. An answer or an error that the oracle refutes raises."""
    result, (status, minimum, _) = attempt(case), case.minimum()
    if isinstance(result, hs.UnobservableError):
        assert is_undetermined(case)
        return "unobservable"
    if isinstance(result, hs.InfeasibleError):
        assert status != "optimal"
        return "infeasible"
    if not result.success:
        return "stopped with a warning"
    # Clarabel may break a limit by its tolerance, which a huge multiplier turns into a real gain.
    prices = sum(np.abs(multipliers).sum() for multipliers in result.multipliers)
    comparable = status == "optimal" and prices < 1e6 * max(1, minimum)
    case.check(result, minimum if comparable else np.inf)
    return "optimal" if comparable else "feasible, with no accurate minimum to compare"


@quick
@given(seeds)
def test_the_answer_is_feasible_and_optimal(seed):
    assert verdict(random_case(seed, 15)) != "stopped with a warning"


def test_an_inaccurate_factor_does_not_end_the_solve_early():
    """Stiff equalities beside a vague prior leave the Riccati recursion few digits."""
    case = random_case(13755)
    case.check(case.smooth(), rtol=1e-7)


@pytest.mark.parametrize("seed", [11853, 22009, 25742, 44418])
def test_constraints_settle_what_the_data_hardly_determine(seed):
    """Without them the states are huge, and that is where the iterations start."""
    case = random_case(seed)
    result, minimum = case.smooth(), case.minimum()[1]
    case.check(result, minimum, rtol=2e-8)
    assert result.objective == pytest.approx(minimum, rel=2e-8)


@pytest.mark.parametrize("seed", [11706, 20794, 28892, 31988, 46407])
def test_soft_equalities_neither_jam_the_steps_nor_make_them_cycle(seed):
    assert verdict(random_case(seed)) == "optimal"


def test_iterates_that_went_far_astray_give_no_wrong_answer():
    assert verdict(random_case(14996)) in ("optimal", "stopped with a warning")


@quick
@given(seeds)
def test_every_recursion_and_table_agrees(seed):
    case = random_case(seed, 15)
    expected = attempt(case)
    try:
        for name in tables.available_kernels():
            tables.use_kernels(name)
            assert type(attempt(case)) is type(expected)
            for method in ("auto", "information", "tridiagonal", "riccati", "kalman"):
                try:
                    result = attempt(case, method=method)
                except ValueError as refusal:
                    assert f"method={method!r} cannot" in str(refusal)
                    continue
                if getattr(result, "success", False):
                    assert abs(result.objective - expected.objective) <= 1e-6 * max(
                        1, expected.objective
                    )
    finally:
        tables.use_kernels()


@quick
@given(seeds, st.integers(0, 100))
def test_units_change_nothing(seed, draw):
    case, rng = random_case(seed, 15), np.random.default_rng(draw)
    case.limits = [limit for limit in case.limits if not limit.norm]
    unit, sensor_unit = (10.0 ** rng.integers(-9, 10, len(v)) for v in (case.mean, case.sigma))
    expected, result = attempt(case), attempt(case, unit=unit, sensor_unit=sensor_unit)
    assert type(result) is type(expected)
    if isinstance(result, hs.SmoothResult):
        case.check(result, expected.objective, unit)


if __name__ == "__main__":
    first, tally = int(sys.argv[2]) if len(sys.argv) > 2 else 0, Counter()
    for number in range(first, first + int(sys.argv[1])):
        try:
            tally[verdict(random_case(number))] += 1
        except AssertionError:
            tally[f"REFUTED: seed {number}"] += 1
    for name, count in tally.most_common():
        print(count, name)
