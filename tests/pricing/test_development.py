"""Immature years, taken to ultimate."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import sparkrate
from sparkrate import InputError
from sparkrate.spec.load import load_spec
from tests.pricing.plain_book import BOOK, BURNING_COST, built, plain_spec
from tests.support import dummies, portfolio, spec_for

# Of 2024, half of the claims are known, at 80% of their size: 40% of its cost of 120 a year.
_KNOWN = (BOOK.year == 2023) | (BOOK.id // 40 % 2 == 0)
IMMATURE = BOOK.assign(
    claims=BOOK.claims * _KNOWN, paid=BOOK.paid * _KNOWN * np.where(BOOK.year == 2024, 0.8, 1)
)
DEVELOPED = {"year": "year", "development": {2024: {"count": 2, "amount": 2.5}}}
FLAT = {"frequency": {"count": {"terms": []}}, "factors": {}}


def rows_of(fit, name):
    return fit.tables[name].to_pandas()


def test_the_price_is_the_ultimate_one_and_the_accounts_show_what_was_read():
    fit = built(plain_spec(DEVELOPED | {"current": "now"}, **FLAT), IMMATURE.assign(now=150))
    scores = fit.tariff.score(BOOK.head(1)).iloc[0]
    assert (scores.frequency, scores.severity, scores.premium) == pytest.approx((0.2, 600, 120))
    used = fit.reconciliation.used
    assert (used.exposure, used.claims, used.amount) == (400, 60, 200 * 120 * 1.4)
    assert rows_of(fit, "cells").iloc[0].tolist() == pytest.approx([400, 60, used.amount, 400])
    last = rows_of(fit, "cohorts").iloc[-1]
    assert (last.exposure, last.claim_count, last.claim_amount) == pytest.approx((200, 20, 9600))
    assert (last.ultimate_claim_count, last.ultimate_claim_amount) == pytest.approx((40, 24000))
    impact = fit.summary["impact"]
    assert (impact["claim_amount"], impact["current_loss_ratio"]) == pytest.approx((33600, 0.8))
    assert fit.summary["classes"][0]["observed"] == pytest.approx(0.2)


@pytest.mark.parametrize("models", [{}, {"frequency": {}, "severity": {}} | BURNING_COST])
def test_an_estimated_trend_is_not_bent(models):
    trend = {"trend": {"burning_cost": "estimate"}, "rating_period": 2026, "year": "year"}

    def mean_premium(premium):
        return built(plain_spec(premium, **models), IMMATURE).tariff.score(BOOK).premium.mean()

    assert mean_premium(trend) == pytest.approx(120 * 0.4**3, rel=0.02)
    assert mean_premium(trend | DEVELOPED) == pytest.approx(120, rel=0.02)


def test_a_cap_applies_to_the_ultimate_size():
    fit = built(plain_spec(DEVELOPED | {"large_loss_cap": 900}, **FLAT), IMMATURE)
    loadings = rows_of(fit, "loadings").iloc[0]
    assert (loadings.capped_cost, loadings.excess_cost) == pytest.approx((40 * 1100, 40 * 100))


def test_a_count_alone_leaves_the_sizes_as_they_are():
    premium = {"year": "year", "development": {2024: {"count": 2}}}
    scores = built(plain_spec(premium, **FLAT), IMMATURE).tariff.score(BOOK.head(1))
    assert scores.modelled_severity[0] == pytest.approx(33600 / 60)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_agree_with_statsmodels_on_the_reported_exposure(family):
    data = portfolio(fleet_alpha=1).assign(year=lambda own: 2022 + own.id % 3)
    data["claim_count"] = np.random.default_rng(1).binomial(
        data.claim_count, np.where(data.year == 2024, 0.8, 1)
    )
    data["claim_amount"] *= data.claim_count > 0
    spec = spec_for(
        frequency={"glm": {"terms": ["zone", "fuel", "age"], "family": family}},
        severity={"size": {"terms": ["fuel"]}},
        premium={"year": "year", "development": {2024: {"count": 1.25, "amount": 1.6}}},
        adequacy=False,
    )
    spec["premium"] |= {"smooth": True}
    scores = built(spec, data).tariff.score(data)
    reported = data.exposure / np.where(data.year == 2024, 1.25, 1)
    model = sm.Poisson if family == "poisson" else sm.NegativeBinomial
    expected = model(data.claim_count, dummies(data), exposure=reported).fit(
        method="newton", disp=0
    )
    assert scores.frequency.to_numpy() == pytest.approx(expected.predict(dummies(data)), rel=1e-4)
    ultimate = data.claim_amount @ np.where(data.year == 2024, 1.6, 1)
    assert scores.risk_premium @ data.exposure == pytest.approx(ultimate)
    assert scores.premium @ data.exposure == pytest.approx(ultimate)


def test_accident_years_develop_each_part_of_a_row_and_each_claim_by_its_date():
    """Each cover has 100 days in 2023 and 200 in 2024, of which 100 are reported."""
    policies = pd.DataFrame({"id": range(40), "start": "2023-09-23", "end": "2024-07-18"})
    claims = pd.DataFrame(
        {"id": [0, 0, 1, 2], "day": ["2023-10-01", "2024-02-01"] * 2, "paid": [300.0, 200.0] * 2}
    )
    spec = plain_spec(
        {"cohort": "accident", "development": {2024: {"count": 2, "amount": 3}}, "current": "now"},
        policies={"id": "id", "exposure": {"start": "start", "end": "end", "days_per_year": 365}},
        claims={"amount": "paid", "date": "day"},
        credibility={"groups": ["id"]},
        **FLAT,
    )
    fit = built(spec, policies.assign(now=50), claims)
    assert fit.summary["means"]["frequency"] == pytest.approx(4 / (40 * 200 / 365))
    assert rows_of(fit, "loadings").claims_cost[0] == pytest.approx(2 * 300 + 2 * 200 * 3)
    assert fit.summary["impact"]["projected_claim_amount"] == pytest.approx(1800)
    assert fit.tariff.credibility["estimated_collective"] == pytest.approx(1)


def test_claim_types_and_claims_without_an_amount():
    policies = IMMATURE.assign(panes=(BOOK.id % 10 == 1) * _KNOWN * 1, now=100)
    policies["glass"] = policies.panes * np.where(BOOK.year == 2024, 80.0, 100.0)
    policies.loc[policies.id.isin([1, 11]), "glass"] = np.nan
    types = {
        "injury": {"count": "claims", "amount": "paid"},
        "glass": {"count": "panes", "amount": "glass"},
    }
    spec = plain_spec(
        DEVELOPED | {"current": "now"},
        policies={"claim_types": types},
        rejects={"missing_amounts": "modelled"},
        **FLAT,
    )
    fit = built(spec, policies)
    assert fit.tariff.score(BOOK.head(1)).premium[0] == pytest.approx(130)
    assert fit.summary["impact"]["current_loss_ratio"] == pytest.approx(1.3)


def test_a_year_that_no_row_has_gets_a_warning():
    premium = {"year": "year", "development": {2024: {"count": 2}, 2042: {"count": 2}}}
    (warning,) = sparkrate.check(plain_spec(premium, **FLAT), policies=BOOK)
    assert warning.startswith("premium.development.2042: no row is of that year")


def test_the_year_may_be_named_in_another_section():
    spec = plain_spec({"development": DEVELOPED["development"]})
    with pytest.raises(InputError, match="needs each row's year"):
        load_spec(spec)
    spec["policies"] |= {"period": {"year": "year"}}
    assert load_spec(spec).premium.year == "year"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({2024: 1.3}, "give count, amount or both"),
        ({2024: {}}, "give count, amount or both"),
        ({"count": 1.1}, '"count" is no year'),
        ({2024: {"count": 0}}, "development.2024.count"),
    ],
)
def test_factors_that_cannot_be_meant(given, message):
    with pytest.raises(InputError, match=message):
        load_spec(plain_spec({"year": "year", "development": given}))
