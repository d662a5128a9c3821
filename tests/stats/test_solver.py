import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import sparkrate
from sparkrate.stats import solver
from sparkrate.stats.likelihood import Sums
from sparkrate.stats.restriction import HELD, Restriction, dependent_columns
from sparkrate.stats.solver import in_lockstep, newton


def evaluator(value, slope, curvature, passes=None):
    def evaluate(points):
        if passes is not None:
            passes.append(len(points))
        at = [point.parameters for point in points]
        return [Sums(value(x).sum(), slope(x), np.diag(-curvature(x))) for x in at]

    return evaluate


def maximise(start, *functions, max_iterations=100):
    fit = newton(np.array([start]), Restriction(np.array([0])), max_iterations=max_iterations)
    return in_lockstep([fit], evaluator(*functions))[0]


# Undamped, Newton's method diverges on this from any |x| above 1.
PEAK = (lambda x: -np.hypot(1, x), lambda x: -x / np.hypot(1, x), lambda x: -(np.hypot(1, x) ** -3))
BELL = (
    lambda x: np.exp(-(x**2)),
    lambda x: -2 * x * np.exp(-(x**2)),
    lambda x: (4 * x**2 - 2) * np.exp(-(x**2)),
)


@pytest.mark.parametrize(("functions", "start"), [(PEAK, 1.5), (PEAK, -30.0), (BELL, 2.0)])
def test_converges_where_plain_newton_overshoots_or_runs_downhill(functions, start):
    solution = maximise(start, *functions)
    assert solution.converged
    assert solution.parameters[0] == pytest.approx(0, abs=1e-10)


def test_running_out_of_iterations_is_not_convergence():
    assert not maximise(-30.0, *PEAK, max_iterations=3).converged


def test_an_optimum_at_infinity_is_reported():
    solution = maximise(0.0, *[lambda x: -np.exp(x)] * 3)
    assert solution.converged
    assert solution.diverged[0] == pytest.approx(-1)


def test_fits_share_passes_as_far_as_memory_allows(monkeypatch):
    def passes_for_three():
        passes, free = [], Restriction(np.array([0]))
        fits = [newton(np.array([x]), free, max_iterations=50) for x in (0.1, 0.2, 0.3)]
        in_lockstep(fits, evaluator(*PEAK, passes))
        return passes

    assert passes_for_three()[:3] == [3, 3, 3]
    monkeypatch.setattr(solver, "PASS_BYTES", 16)
    assert passes_for_three()[0] == 2


def test_pooled_parameters_move_together_and_held_ones_stay():
    target = np.array([1.0, 2, 4, 5])
    square = (lambda x: -((x - target) ** 2), lambda x: -2 * (x - target), lambda x: -2 + 0 * x)
    fit = newton(np.zeros(4), Restriction(np.array([0, 1, 1, HELD])), max_iterations=9)
    (solution,) = in_lockstep([fit], evaluator(*square))
    np.testing.assert_allclose(solution.parameters, [1, 3, 3, 0])
    np.testing.assert_allclose(np.diag(solution.covariance), [0.5, 0.25, 0.25, 0])


def test_the_later_of_dependent_columns_is_named():
    a, b, c = np.random.default_rng(0).normal(size=(3, 20))
    x = np.column_stack([a, b, 1e6 * (a + b), c, 0 * a, c])
    assert dependent_columns(x.T @ x, 1e-11) == [2, 4, 5]


@pytest.mark.parametrize(("family", "years"), [("poisson", 3), ("poisson", 25), ("gamma", 3)])
def test_slopes_in_the_calendar_year_may_differ_widely(family, years):
    random, rows = np.random.default_rng(0), 3000
    data = pd.DataFrame(
        {"fuel": random.choice(["a", "b"], rows), "year": 2000 + random.integers(years, size=rows)}
    )
    is_b, since = data.fuel == "b", data.year - 2000
    mean = np.exp(since * np.where(is_b, 2, -1) / years)
    if family == "poisson":
        data["y"], columns = random.poisson(mean), {"claim_count": "y"}
    else:
        data["y"], columns = random.gamma(2, mean), {"claim_count": None, "claim_amount": "y"}
    factors = {"fuel": {"base": "a"}, "year": {"numeric": "linear"}}
    model = sparkrate.fit_model(
        data, ["fuel", "year", "year:fuel"], family=family, factors=factors, **columns
    )
    design = np.column_stack([np.ones(rows), is_b, since, since * is_b]).astype(float)
    theirs = {"poisson": sm.families.Poisson, "gamma": sm.families.Gamma}[family]
    expected = sm.GLM(data.y, design, theirs(sm.families.links.Log())).fit(tol=1e-13)
    scores = model.tariff.score(data)
    assert model.statistics["converged"]
    assert model.statistics["iterations"] < 15
    fitted = scores["frequency" if family == "poisson" else "severity"].to_numpy()
    np.testing.assert_allclose(fitted, expected.fittedvalues, rtol=1e-6)
