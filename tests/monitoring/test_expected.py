"""What is expected of later policies, for each kind of tariff."""

import numpy as np
import pandas as pd
import pytest

import sparkrate
from benchmarks import planted
from tests.monitoring.books import TERMS, book, found, monitored, rows_of, spec_in

EARLY, LATER = book([2020, 2021, 2022], 1), book([2023, 2024], 2)
COUNT, AMOUNT = ((measure, "(all)", "(all)") for measure in ("claim_count", "claim_amount"))


def earned(tariff, policies, column):
    return tariff.score(policies)[column] * policies.exposure


def test_a_trend_goes_to_each_rows_own_year(tmp_path):
    trend = {"year": "year", "trend": {"frequency": 0.1, "severity": 0.2}, "rating_period": 2030}
    early, later = (book(own, 3, growth=1.1, inflation=1.2) for own in ([2020, 2021], [2023, 2024]))
    fit, table = monitored(spec_in(tmp_path, premium=trend), early, later)
    for measure, column, rate in ((COUNT, "frequency", 1.1), (AMOUNT, "risk_premium", 1.32)):
        by_hand = earned(fit.tariff, later, column) * rate ** (later.year - 2030)
        periods = table.loc[measure[0], "(period)"]
        assert list(periods.expected) == pytest.approx(list(by_hand.groupby(later.year).sum()))
    assert not table.flagged.any()


def test_an_estimated_trend_widens_the_limits_of_later_years(tmp_path):
    widths = {}
    for rate in (0.0, "estimate"):
        trend = {"year": "year", "trend": {"frequency": rate}, "rating_period": 2023}
        spec = spec_in(tmp_path, premium=trend, severity={})
        periods = monitored(spec, EARLY, LATER)[1].loc["claim_count", "(period)"]
        widths[rate] = ((periods.upper - periods.lower) / periods.expected).to_numpy()
    # Three equal years have a variance of 2/3, and the later ones lie 2 and 3 from their mean.
    fit_variance = (1 + np.array([2, 3]) ** 2 * 1.5) / 3
    assert widths["estimate"] / widths[0.0] == pytest.approx(
        np.sqrt((1 + fit_variance) / (4 / 3)), rel=0.1
    )


def test_controls_are_the_rows_own_and_a_new_level_is_the_held_one(tmp_path):
    spec = spec_in(tmp_path, severity={}, frequency={"counts": {"terms": [*TERMS, "year"]}})
    spec["factors"] |= {"zone": {"control": "a"}, "year": {"control": "2022"}}
    fit, table = monitored(spec, EARLY, LATER)
    zones = rows_of(fit, "coefficients").query("term == 'zone'").set_index("level").relativity
    by_hand = earned(fit.tariff, LATER, "frequency") * LATER.zone.map(zones / zones["a"])
    assert table.expected[COUNT] == pytest.approx(by_hand.sum())
    assert list(table.loc["claim_count", "year"].index) == ["(unseen)"]
    assert not table.flagged.any()


def test_large_losses_and_nil_claims(tmp_path):
    early, later = (
        own.assign(claim_amount=own.claim_amount * (own.id % 5 > 0)) for own in (EARLY, LATER)
    )
    later.loc[later.claim_count.idxmax(), "claim_amount"] = 1e8
    fit, table = monitored(spec_in(tmp_path, premium={"large_loss_cap": 1000}), early, later)
    capped = [np.minimum(own.claim_amount, 1000 * own.claim_count).sum() for own in (early, later)]
    risk = earned(fit.tariff, later, "risk_premium").sum()
    assert (table.actual[AMOUNT], table.expected[AMOUNT]) == pytest.approx(
        (later.claim_amount.sum(), risk)
    )
    row = table.loc["capped_amount", "(all)", "(all)"]
    assert (row.actual, row.expected) == pytest.approx(
        (capped[1], risk * capped[0] / early.claim_amount.sum())
    )
    assert not table.flagged.any()


def test_claim_types_with_a_cover_and_a_deductible(tmp_path):
    def with_glass(data, seed, shift=1.0):
        random, holds = np.random.default_rng(seed), data.id % 2
        count = random.poisson(0.3 * shift * data.exposure * holds)
        paid = random.gamma(5 * count, 20)
        return data.assign(holds=holds, glass_n=count, glass_paid=paid, excess=50.0)

    types = {"glass": {"count": "glass_n", "amount": "glass_paid"}}
    types["rest"] = {"count": "claim_count", "amount": "claim_amount"}
    spec = spec_in(tmp_path, policies={"id": "id", "exposure": "exposure", "claim_types": types})
    spec["premium"] = {"cover": {"glass": "holds = 1"}, "deductible": {"rest": "excess"}}
    later = with_glass(LATER, 2, shift=1.5).assign(excess=np.where(LATER.id % 3, 50.0, 60.0))
    fit, table = monitored(spec, with_glass(EARLY, 1), later)
    for measure, column in ((COUNT, "net_frequency"), (AMOUNT, "risk_premium")):
        by_type = table.loc[measure[0], "(claim type)"]
        assert list(by_type.flagged) == [True, False]
        assert by_type.expected.sum() == pytest.approx(earned(fit.tariff, later, column).sum())
        assert list(by_type.exposure) == pytest.approx(
            [later.exposure @ later.holds, later.exposure.sum()]
        )
    assert list(by_type.actual) == pytest.approx([later.glass_paid.sum(), later.claim_amount.sum()])


def test_a_hurdle_expects_claims_at_each_rows_own_exposure(tmp_path):
    frequency = {"counts": {"family": "hurdle_poisson", "terms": TERMS}}
    fit, table = monitored(spec_in(tmp_path, frequency=frequency, severity={}), EARLY, EARLY)
    fitted = rows_of(fit, "one_way").query("factor == 'zone'").sort_values("level")
    assert list(table.loc["claim_count", "zone"].expected) == pytest.approx(list(fitted.expected))
    assert table.expected[COUNT] != pytest.approx(
        earned(fit.tariff, EARLY, "frequency").sum(), rel=1e-3
    )


@pytest.mark.parametrize(
    ("sections", "measures"),
    [
        ({"severity": {}}, {"claim_count"}),
        ({"frequency": {}}, {"claim_amount"}),
        (
            {
                "frequency": {},
                "severity": {},
                "burning_cost": {"c": {"terms": TERMS, "power": 1.5}},
            },
            {"claim_amount"},
        ),
        (
            {"severity": {"q": {"family": "quantile", "tau": 0.9, "bootstrap": 0, "terms": []}}},
            {"claim_count"},
        ),
        (
            {"frequency": {"c": {"terms": TERMS, "random": {"id": "gamma"}}}},
            {"claim_count", "claim_amount"},
        ),
    ],
)
def test_other_tariffs_expect_what_an_unchanged_book_has(tmp_path, sections, measures):
    table = monitored(spec_in(tmp_path, **sections), EARLY, LATER)[1]
    whole = table.xs("(all)", level="factor").droplevel("level")
    assert set(whole.index) == measures
    assert list(whole.actual_to_expected) == pytest.approx([1] * len(measures), abs=0.06)
    assert not table.flagged.any()


def test_accident_years_and_their_development(tmp_path):
    def files(year):
        """Every policy runs from July to June, and every fifth has a claim in each half."""
        policies = pd.DataFrame(
            {"id": range(500), "start": f"{year}-07-02", "end": f"{year + 1}-07-02"}
        )
        days = pd.DataFrame({"day": [f"{year}-09-01", f"{year + 1}-03-01"], "paid": 100.0})
        return policies, policies[["id"]][::5].merge(days, how="cross")

    spec = spec_in(
        tmp_path, factors={}, frequency={"counts": {"terms": []}}, severity={}, risk_classes=False
    )
    spec["policies"] = {"id": "id", "exposure": {"start": "start", "end": "end"}}
    spec |= {"claims": {"date": "day", "amount": "paid"}, "premium": {"cohort": "accident"}}
    sparkrate.fit(spec, **dict(zip(("policies", "claims"), files(2021), strict=True)))
    policies, claims = files(2025)
    claims = claims[(claims.day < "2026") | (claims.id % 25 == 0)]

    immature = sparkrate.monitor(spec, policies=policies, claims=claims)
    periods = found(immature).loc["claim_count", "(period)"]
    assert (list(periods.actual), list(periods.expected)) == ([100, 20], pytest.approx([100, 100]))
    assert any(own.startswith("The last period, 2026, has 80% fewer") for own in immature.warnings)
    factors = {"premium.development": {2026: {"count": 5}}}
    developed = found(sparkrate.monitor(spec, policies=policies, claims=claims, overrides=factors))
    assert list(developed.loc["claim_count", "(period)"].actual) == pytest.approx([100, 100])
    assert not developed.flagged.any()


def test_claims_without_an_amount_get_their_expected_size(tmp_path):
    spec = spec_in(tmp_path, rejects={"missing_amounts": "modelled"})
    later = LATER.assign(claim_amount=LATER.claim_amount.where(LATER.id % 2 == 0))
    fit, table = monitored(spec, EARLY, later)
    by_hand = later.claim_amount.fillna(later.claim_count * fit.tariff.score(later).severity)
    assert table.actual[AMOUNT] == pytest.approx(by_hand.sum())


def test_policies_that_repeat_their_claims_widen_the_limits(tmp_path):
    spec, once = spec_in(tmp_path, severity={}), book([2023], 5)
    sparkrate.fit(spec, policies=EARLY)
    repeated = pd.concat([once.assign(year=year) for year in range(2023, 2027)], ignore_index=True)
    same, apart = (
        found(sparkrate.monitor(spec, policies=own)).loc[COUNT]
        for own in (repeated, repeated.assign(id=repeated.index))
    )
    assert (same.upper - same.lower) / (apart.upper - apart.lower) == pytest.approx(2, rel=0.1)


def test_numeric_bands_factors_on_one_column_and_thousands_of_levels(tmp_path):
    spec = spec_in(tmp_path, severity={}, adequacy=False)
    spec["factors"] |= {"curve": {"column": "age", "numeric": "linear"}, "town": {}, "shop": {}}
    spec["frequency"] = {"counts": {"terms": [*TERMS, "curve"], "random": {"town": "gamma"}}}
    early = EARLY.assign(town=EARLY.id % 2000, shop="x")
    later = LATER.assign(town=LATER.id % 2001, shop=np.where(LATER.claim_count > 1, "y", "x"))
    table = monitored(spec, early, later)[1].loc["claim_count"]
    assert table.groupby("factor").size()[["age", "curve", "town"]].tolist() == [3, 10, 2001]
    assert table.groupby("factor").actual.sum().tolist() == [later.claim_count.sum()] * 9
    first = table.loc["curve"].position.idxmin()
    assert table.actual["curve", first] == later.claim_count[later.age < int(first[2:])].sum()
    assert table.flagged["shop"].all()  # which the tariff does not rate by
    assert not table.flagged["town"].any()


def test_searched_tariffs_with_surfaces_and_factors_that_they_leave_out(tmp_path):
    factors = {name: planted.FACTORS[name] for name in ("age", "value", "make", "fuel", "area")}
    spec = planted.spec(factors=factors, output=str(tmp_path), cross_validation=False)
    early, later = (planted.policies(6000, seed=seed) for seed in (1, 2))
    for name, terms in (("few", ["age", "area"]), ("more", ["age", "make", "fuel", "area"])):
        spec["frequency"] = {"glm": {"terms": terms, "interactions": 1}}
        fit = sparkrate.fit(spec | {"adequacy": False}, policies=early, publish_as=name)
    run = sparkrate.monitor(spec, policies=later, against="few")
    totals = found(run).loc["claim_count"].groupby("factor").expected.sum()
    assert {factor.name for factor in fit.tariff.factors} < set(totals.index)
    by_hand = earned(fit.tariff, later, "frequency").sum()
    assert list(totals) == pytest.approx([by_hand] * len(totals))
    relativities = rows_of(run, "monitoring_relativities")
    assert set(relativities.factor) == {"age", "make", "fuel"}
    assert (relativities.query("factor == 'make'").against_relativity == 1).all()


def test_risk_classes_that_are_only_the_fits_own_noise_are_not_flagged(tmp_path):
    spec = spec_in(tmp_path, severity={}, factors={"town": {}}, adequacy=False)
    spec["frequency"] = {"counts": {"terms": ["town"]}}
    early, later = (own.assign(town=own.id * 7 % 300) for own in (EARLY, LATER))
    classes = monitored(spec, early, later)[1].loc["claim_count", "(risk class)"]
    assert classes.z_score.abs().max() > 4
    assert not classes.flagged.any()
