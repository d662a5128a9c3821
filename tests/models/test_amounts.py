"""Severities, burning costs and quantiles, and the tables of adequacy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import sparkrate
from sparkrate import SparkrateError
from sparkrate.diagnostics import residuals
from sparkrate.diagnostics.tables import adequacy_tables
from sparkrate.models import quantiles
from sparkrate.spec.load import load_spec
from tests.models.catalogue import drawn
from tests.support import compare_models, dummies, estimates, portfolio, spec_for

DATA = portfolio(6000, seed=8)
CLAIMED = DATA.query("claim_count > 0")
TERMS = ["zone", "fuel", "age"]
FACTORS = {
    "zone": {"base": "a"},
    "fuel": {"base": "diesel"},
    "age": {"bands": [30, 60], "base": 30},
}


def fit(data=DATA, terms=TERMS, **options):
    columns = {"exposure": "exposure", "id": "id", "claim_amount": "claim_amount"}
    factors = {name: keys for name, keys in FACTORS.items() if name in terms}
    return sparkrate.fit_model(data, terms, factors=factors, **columns | options)


def free(model):
    return model.coefficients.dropna(subset="std_error")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("link", "theirs"), [("identity", "Identity"), ("inverse", "InversePower"), ("log", "Log")]
)
def test_averages_weigh_as_their_claims_under_any_link(link, theirs):
    model = fit(family="gamma", link=link, adequacy=True)
    family = sm.families.Gamma(getattr(sm.families.links, theirs)())

    def reference(columns):
        y, x = CLAIMED.claim_amount / CLAIMED.claim_count, dummies(CLAIMED)[:, columns]
        return sm.GLM(y, x, family, var_weights=CLAIMED.claim_count).fit(tol=1e-13, use_t=True)

    full, without_zone = reference(slice(None)), reference([0, 4, 5, 6])
    for ours, expected in (
        ("estimate", full.params),
        ("std_error", full.bse),
        ("p_value", full.pvalues),
    ):
        np.testing.assert_allclose(free(model)[ours], expected, rtol=1e-5, atol=1e-14)
    f = (without_zone.deviance - full.deviance) / 3 / full.scale
    row = model.table("term_tests").iloc[0]
    assert (row.f, row.p_f) == pytest.approx((f, stats.f.sf(f, 3, full.df_resid)), rel=1e-5)


def test_a_gamma_burning_cost_is_that_of_the_cells():
    model = fit(family="gamma", section="burning_cost")
    cells = (
        DATA.assign(age=np.array([20, 40, 70])[np.digitize(DATA.age, [30, 60])])
        .groupby(TERMS)
        .sum()
        .reset_index()
    )
    family = sm.families.Gamma(sm.families.links.Log())
    expected = sm.GLM(
        cells.claim_amount / cells.exposure, dummies(cells), family, var_weights=cells.exposure
    ).fit(tol=1e-13)
    np.testing.assert_allclose(free(model).estimate, expected.params, atol=1e-7)
    assert model.statistics["log_likelihood"] is None


def test_tweedies_power_is_estimated():
    model = fit(drawn("tweedie"), ["zone"], family="tweedie")
    assert model.statistics["parameters"] == pytest.approx(
        {"power": 1.4, "dispersion": 3}, rel=0.02
    )


def test_a_lognormal_from_averages_finds_the_single_claims():
    random = np.random.default_rng(1)
    counts = random.integers(1, 5, 20_000)
    amounts = np.bincount(
        np.repeat(np.arange(20_000), counts), random.lognormal(7, 0.6, counts.sum())
    )
    data = pd.DataFrame(
        {"id": range(20_000), "exposure": 1, "claim_count": counts, "claim_amount": amounts}
    )
    model = fit(data, [], family="lognormal")
    assert (
        model.coefficients.estimate[0],
        model.statistics["parameters"]["sigma"],
    ) == pytest.approx((7, 0.6), abs=0.01)


def test_nil_claims_recoveries_and_a_huge_claim_leave_a_gamma_sound():
    amounts = DATA.claim_amount.mask(DATA.id % 7 == 0, 0).mask(
        DATA.id % 11 == 0, -50.0 * DATA.claim_count
    )
    data = DATA.assign(claim_amount=amounts.mask(DATA.id == CLAIMED.id.iloc[5], 1e12))
    paid = data.query("claim_amount > 0").groupby("zone").sum(numeric_only=True)
    fitted = fit(data, ["zone"], family="gamma").coefficients.relativity
    assert list(fitted[0] * fitted[1:]) == pytest.approx(list(paid.claim_amount / paid.claim_count))


def test_an_exact_fit_has_coefficients_but_no_dispersion():
    data = pd.DataFrame(
        {
            "id": [1, 2],
            "zone": ["a", "b"],
            "exposure": 1,
            "claim_count": 1,
            "claim_amount": [100, 300],
        }
    )
    model = fit(data, ["zone"], family="gamma")
    assert list(model.coefficients.relativity) == pytest.approx([100, 1, 3])
    assert model.statistics["dispersion"] is model.statistics["log_likelihood"] is None


def test_an_infinite_mean_is_said_and_never_selected():
    data = drawn("burr").assign(
        claim_amount=stats.burr12.rvs(1.2, 0.6, size=20_000, random_state=1)
    )
    models = {name: {"family": name, "terms": []} for name in ("burr", "lognormal")}
    found = compare_models(
        spec_for(frequency={}, severity=models, factors={}, cross_validation=False), data
    )
    assert found.models["burr"].statistics["aic"] < found.selected.statistics["aic"]
    assert found.selected.name == "lognormal"
    assert "its fitted mean is infinite, since the tail index is 0.7" in found.warnings[0]


def least_check_loss(x, y, tau):
    """By the dual linear program, which has a constraint for each column and not for each row."""
    return -optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=(tau - 1, tau)).fun


@pytest.mark.parametrize("tied", [False, True])
def test_the_check_loss_is_least_also_past_the_direct_program(tied):
    data = portfolio(7000, seed=2).assign(claim_count=1)
    amounts = np.random.default_rng(3).lognormal(7 + dummies(data) @ np.linspace(0, 0.6, 7))
    data["claim_amount"] = np.ceil(amounts / 2000) * 2000 if tied else amounts
    model = fit(data, family="quantile", tau=0.9, bootstrap=0)
    least = least_check_loss(dummies(data), np.log(data.claim_amount), 0.9)
    assert model.statistics["parameters"]["check_loss"] == pytest.approx(least, rel=1e-10)


@pytest.mark.parametrize(("rows", "shipped"), [(1500, True), (20_000, False)])
def test_bootstrap_errors_are_near_the_asymptotic_ones(rows, shipped, monkeypatch):
    monkeypatch.setattr(quantiles, "SHIPPED_BYTES", 2**25 * shipped)
    data = (
        drawn("quantile").head(rows).assign(fuel=lambda d: np.where(d.id % 2, "diesel", "petrol"))
    )
    model = fit(data, ["fuel"], family="quantile", tau=0.75, bootstrap=100).coefficients
    logs = np.log(data.claim_amount)
    error = (0.75 * 0.25 / (rows / 2)) ** 0.5 / stats.gaussian_kde(logs)(logs.quantile(0.75))[0]
    assert [model.std_error[0], model.std_error[2]] == pytest.approx(
        [error, error * 2**0.5], rel=0.3
    )
    assert model.p_value[0] == pytest.approx(2 / 101)
    assert model.p_value[2] > 0.05


def test_a_quantile_premium_is_the_quantile_of_all_policies():
    data = drawn("tweedie").query("exposure == 1")
    spec = {"family": "quantile", "section": "burning_cost", "bootstrap": 0}
    whole = fit(data, [], tau=0.9, **spec)
    premium, found = whole.coefficients.relativity[0], whole.statistics["parameters"]
    assert (
        (data.claim_amount < premium * (1 - 1e-9)).mean()
        <= 0.9
        <= (data.claim_amount <= premium * (1 + 1e-9)).mean()
    )
    assert found["claim_free"] == pytest.approx((data.claim_amount == 0).mean())
    assert found["safety_loading"] == pytest.approx(premium / data.claim_amount.mean() - 1)

    models = {
        "cells": {
            "family": "quantile",
            "terms": ["zone"],
            "tau": 0.45,
            "claim_free": "cell",
            "bootstrap": 0,
        }
    }
    by_cell = compare_models(
        spec_for(frequency={}, burning_cost=models, factors={"zone": {}}), data
    )
    expected = data.groupby("zone").claim_amount.quantile(0.45, "higher")
    assert list(
        np.exp(estimates(by_cell.selected)[0] + estimates(by_cell.selected)[1:3])
    ) == pytest.approx(list(expected[:2]), rel=0.02)
    assert expected["c"] == 0
    assert "Their quantile is 0" in by_cell.warnings[-1]
    with pytest.raises(SparkrateError, match="so the quantile is 0. Raise tau"):  # noqa: RUF043
        fit(data, [], tau=0.2, **spec)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_residuals_and_influence_are_those_of_a_glm_on_the_cells(family):
    model = fit(family=family, adequacy=True)
    cells = model.table("residuals")
    x = dummies(cells.assign(age=cells.age.map({"< 30": 20, "[30, 60)": 40, ">= 60": 70})))
    kind = (
        sm.families.Poisson() if family == "poisson" else sm.families.Gamma(sm.families.links.Log())
    )
    scale = 1.0 if family == "poisson" else model.statistics["dispersion"]
    expected = sm.GLM(cells.observed, x, kind, var_weights=cells.exposure).fit(
        tol=1e-13, scale=scale
    )
    leverage, pearson = (
        expected.get_hat_matrix_diag(observed=False),
        expected.resid_pearson / scale**0.5,
    )
    np.testing.assert_allclose(cells.pearson_residual, pearson, atol=1e-6)
    np.testing.assert_allclose(
        cells.deviance_residual, expected.resid_deviance / scale**0.5, atol=1e-6
    )
    np.testing.assert_allclose(cells.leverage, leverage, rtol=1e-5)
    np.testing.assert_allclose(
        cells.cooks_distance, pearson**2 * leverage / 7 / (1 - leverage) ** 2, atol=1e-6
    )


def test_gini_and_lift_go_by_weight_and_share_out_ties():
    data = pd.DataFrame(
        {
            "id": range(4),
            "zone": list("aaab"),
            "exposure": 1.0,
            "claim_count": [0, 2, 1, 3],
            "claim_amount": 0,
        }
    )
    merged = pd.DataFrame(
        {
            "id": [0, 1],
            "zone": list("ab"),
            "exposure": [3.0, 1],
            "claim_count": 3,
            "claim_amount": 0,
        }
    )
    single, summed = (fit(rows, ["zone"], adequacy=True) for rows in (data, merged))
    # Three quarters of the exposure have half of the claims.
    assert single.statistics["gini"] == summed.statistics["gini"] == pytest.approx(0.25)
    pd.testing.assert_frame_equal(single.table("lift"), summed.table("lift"))
    assert list(single.table("lift").observed) == pytest.approx([1] * 15 + [3] * 5)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        ("negative_binomial", "no overdispersion"),
        ("poisson_inverse_gaussian", "no overdispersion"),
        ("poisson_lognormal", "no overdispersion"),
        ("zinb", "no excess zeros"),
        ("hurdle_negative_binomial", "no overdispersion"),
    ],
)
def test_without_overdispersion_a_mixture_ends_at_its_boundary(family, message):
    data = DATA.assign(claim_count=np.random.default_rng(0).binomial(4, 0.25 * DATA.exposure))
    model = fit(data, family=family, cross_validation={"folds": 3})
    plain = fit(
        data,
        family="hurdle_poisson" if "hurdle" in family else "poisson",
        cross_validation={"folds": 3},
    )
    assert message in " ".join(model.warnings)
    for name in ("log_likelihood", "cv_deviance"):
        assert model.statistics[name] == pytest.approx(plain.statistics[name], rel=1e-7)


def test_a_sample_of_the_residuals_has_whole_cells(monkeypatch):
    monkeypatch.setattr(residuals, "MOST_CELLS", 40)
    terms = ["zone", "fuel", "age"]
    data = DATA.assign(age=DATA.age.astype(str))
    spec = spec_for(factors={name: {} for name in terms}, cross_validation=False)
    spec["frequency"]["glm"]["family"] = "negative_binomial"  # which keeps the rows
    sample = adequacy_tables(load_spec(spec), compare_models(spec, data))["residuals"].to_pandas()
    sample, whole = sample.set_index(terms), data.groupby(terms)[["exposure", "claim_count"]].sum()
    assert len(sample) == 40
    np.testing.assert_allclose(sample.exposure, whole.exposure[sample.index])
    np.testing.assert_allclose(
        sample.observed * sample.exposure, whole.claim_count[sample.index], atol=1e-9
    )
