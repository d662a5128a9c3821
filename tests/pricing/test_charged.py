"""What policies really pay: after discounts, fixed relativities, a scale and rebalancing."""

import json

import numpy as np
import pandas as pd
import pytest

import sparkrate
from sparkrate import InputError, Tariff
from sparkrate.api.run import stored_run
from tests.pricing.plain_book import BOOK, built, plain_spec
from tests.report.test_export import check
from tests.support import portfolio, spec_for

DISCOUNTED = {"no_claims_discount": "bonus", "expenses": {"per_policy": 30, "share": 0.25}}


def scores_of(spec, **options):
    return stored_run(sparkrate.score(spec, **options)).rows("scores").to_pandas()


def test_a_discount_takes_nothing_off_the_expenses():
    policies = BOOK.assign(bonus=0.4, now=200)
    found = built(plain_spec(DISCOUNTED | {"current": "now"}), policies)
    scores = found.tariff.score(policies)
    assert scores.premium[0] == pytest.approx((120 / 0.6 + 30) / 0.75)
    assert scores.payable_premium[0] == pytest.approx((120 + 30) / 0.75)
    assert found.summary["impact"]["change"] == pytest.approx(0, abs=1e-9)


def test_the_payable_premium_is_rounded_and_at_least_the_minimum(tmp_path):
    premium = DISCOUNTED | {"minimum": 101, "round_to": 5}
    tariff = built(plain_spec(premium), BOOK.assign(bonus=0.4)).tariff
    quotes = BOOK.head(4).assign(bonus=[0.9, 0.3, -0.5, 0])
    assert list(tariff.score(quotes).payable_premium) == [105, 225, 440, 305]
    check(tariff, quotes, tmp_path, {"no_claims_discount": "bonus"})


def test_quotes_without_a_discount_have_a_premium_and_none_payable(tmp_path, caplog):
    spec = plain_spec(DISCOUNTED, output=tmp_path)
    tariff = sparkrate.fit(spec, policies=BOOK.assign(bonus=0.4)).tariff
    for quotes, unknown in (
        (BOOK.head(4), 4),
        (BOOK.head(4).assign(bonus=[None, "protected", "40", "0.4"]), 3),
    ):
        warning = f"{unknown} rows with no discount below 1"
        run = sparkrate.score(spec, policies=quotes)
        assert warning in " ".join(run.warnings)
        caplog.clear()
        direct = tariff.score(quotes)
        assert warning in caplog.text
        for scores in (stored_run(run).rows("scores").to_pandas(), direct):
            assert list(scores.premium) == pytest.approx([230 / 0.75] * 4)
            assert scores.payable_premium.isna().sum() == unknown


def test_a_tariff_without_the_newer_keys_prices_as_it_did():
    spec = plain_spec({"deductible": "excess"})
    document = json.loads(built(spec, BOOK.assign(excess=0)).tariff.to_json())
    del document["claim_sizes"]
    for key in ("trend_loadings", "has_payable", "no_claims_discount", "rebalancing"):
        del document["pricing"][key]
    scores = Tariff.from_json(json.dumps(document)).score(BOOK.head(2).assign(excess=[500, 700]))
    assert list(scores.premium) == pytest.approx([0.2 * 100, 0])
    assert "payable_premium" not in scores


def crossed():
    """Trade in the south has four times the claims."""
    times = np.where((BOOK.region == "south") & (BOOK.use == "trade"), 4, 1)
    return BOOK.assign(claims=BOOK.claims * times, paid=BOOK.paid * times)


@pytest.mark.parametrize("terms", [["region", "use", "region:use"], ["region", "use:region"]])
@pytest.mark.parametrize("in_model", [False, True])
def test_a_fixed_relativity_holds_beside_an_interaction(terms, in_model):
    fixed = {"fixed": {"region": {"south": 1.5}}}
    count = {"terms": terms} | (fixed if in_model else {})
    spec = plain_spec({} if in_model else fixed, frequency={"count": count})
    rates = built(spec, crossed()).tariff.score(BOOK).groupby(["use", "region"]).premium.mean()
    # Each use has 120 policies in the north and 80 in the south.
    home, trade = 120 * 200 / 240, 120 * (120 + 4 * 80) / 240
    assert list(rates) == pytest.approx([home, 1.5 * home, trade, 1.5 * trade])


def test_a_fixed_relativity_holds_at_any_deductible(tmp_path):
    policies = BOOK.assign(excess=0, paid=BOOK.paid * np.where(BOOK.region == "south", 4, 1))
    premium = {"fixed": {"region": {"south": 1.5}}, "deductible": "excess"}
    tariff = built(plain_spec(premium, severity={"size": {"terms": ["region"]}}), policies).tariff
    quotes = BOOK.iloc[[0, -1]].assign(excess=500)
    north, south = tariff.score(quotes).premium
    assert south / north == pytest.approx(1.5)
    check(tariff, quotes, tmp_path, {"deductible": "excess"})


def test_the_report_shows_the_tariff_that_is_charged(tmp_path):
    count = {"terms": ["region", "use", "region:use"]}
    spec = plain_spec({"fixed": {"region": {"south": 1.375}}}, frequency={"count": count})
    run = sparkrate.fit(spec | {"output": tmp_path}, policies=crossed())
    page = run.report(tmp_path / "report.html").read_text()
    assert "1.3750" in page[page.index("</span> The tariff</h2>") :]


def with_history():
    """A year in which a few policies have all the claims, and a year costs 180."""
    claims = np.select([BOOK.id % 20 == 0, BOOK.id % 20 == 1], [5, 1])
    return BOOK.assign(claims=claims, paid=claims * (500.0 + BOOK.id // 20 % 2 * 200), year=2024)


def on_a_scale(tmp_path, **premium):
    with_history().assign(now=190).to_csv(tmp_path / "policies.csv", index=False)
    spec = plain_spec({"experience": "scale"} | premium, bonus_malus=True, output=tmp_path / "out")
    spec["policies"]["source"] = tmp_path / "policies.csv"
    return spec


def test_the_fit_says_what_a_scale_does_to_the_portfolio(tmp_path, command):
    spec = on_a_scale(tmp_path, current="now")
    run = sparkrate.fit(spec)
    relativity = stored_run(run).rows("bonus_malus").to_pandas().set_index("level").relativity
    # All start at the top, and the nine in ten without a claim come down one level.
    mean = 180 * (0.9 * relativity[4] + 0.1 * relativity[5])
    assert stored_run(run).summary["impact"]["change"] == pytest.approx(mean / 190 - 1)
    assert f"takes the mean premium from 180.00 to {mean:,.2f}" in " ".join(run.warnings)
    assert f"from 180.00 to {mean:,.2f}" in run.report(tmp_path / "report.html").read_text()

    scored = stored_run(sparkrate.score(spec))
    assert scored.rows("scores").to_pandas().payable_premium.mean() == pytest.approx(mean)
    assert list(scored.rows("drift").to_pandas().drift) == pytest.approx([0] * 6, abs=1e-9)
    again = sparkrate.fit(spec | {"premium": {"experience": "scale", "current_run": "latest"}})
    assert stored_run(again).summary["impact"]["change"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("premium", "mean", "within"),
    [
        ({"current": "now"}, 190, 1e-6),
        ({"current": "now", "minimum": 185}, 190, 1e-6),
        ({"current": "now", "minimum": 185, "round_to": 0.01}, 190, 0.001),
        ({"expenses": {"per_policy": 20, "per_claim": 100}, "profit": 0.5}, 460, 1e-6),
    ],
)
def test_rebalancing_keeps_the_total(premium, mean, within, tmp_path):
    spec = on_a_scale(tmp_path, rebalance=True, **premium)
    run = sparkrate.fit(spec)
    assert scores_of(spec).payable_premium.mean() == pytest.approx(mean, abs=within)
    steps = stored_run(run).rows("premium_steps").to_pandas().sort_values("position")
    assert list(steps.step[-2:]) == ["bonus-malus scale", "rebalancing"]
    assert steps.premium.iloc[-1] == pytest.approx(mean, abs=within)
    assert not [warning for warning in run.warnings if "rebalance" in warning]
    check(run.tariff, BOOK.head(2), tmp_path)


def test_a_total_that_cannot_be_kept_is_said(tmp_path):
    with pytest.raises(InputError, match=r"no factor can keep the total.* 200.00 a year"):
        sparkrate.fit(on_a_scale(tmp_path, rebalance=True, current="now", minimum=200))
    coarse = plain_spec({"rebalance": True, "current": "now", "round_to": 50})
    assert "+5.3% off" in " ".join(built(coarse, BOOK.assign(now=190)).warnings)


def test_rows_without_a_current_premium_do_not_count_in_the_total():
    policies = BOOK.assign(bonus=0.4, now=np.where(BOOK.id % 2, 250, np.nan))
    found = built(plain_spec(DISCOUNTED | {"current": "now", "rebalance": True}), policies)
    assert found.tariff.score(policies).payable_premium[0] == pytest.approx(250)


@pytest.mark.parametrize(
    "sections",
    [
        {"credibility": {"groups": ["fleet"]}},
        {"frequency": {"glm": {"terms": ["zone"], "random": {"fleet": "gamma"}}}},
    ],
)
def test_each_fleets_own_effect_is_in_the_impact_and_the_total(sections, tmp_path):
    portfolio(1500, fleet_alpha=2).assign(now=700).to_parquet(source := tmp_path / "p.parquet")
    premium = {"current": "now", "rebalance": True, "minimum": 400}
    spec = spec_for(source, severity={"size": {"terms": []}}, premium=premium, **sections)
    sparkrate.fit(spec := spec | {"output": tmp_path / "out", "adequacy": False})
    scores = scores_of(spec)
    assert scores.bonus_malus_factor.std() > 0.1
    assert np.average(scores.payable_premium, weights=scores.exposure) == pytest.approx(700)


def test_the_same_prices_on_spark(spark, tmp_path):
    policies = with_history().assign(now=190, excess=BOOK.id % 3 * 50)
    policies.to_parquet(source := tmp_path / "policies.parquet")
    premium = {"experience": "scale", "current": "now", "rebalance": True, "minimum": 170}
    premium |= {"deductible": "excess", "trend": 0.1, "year": "year", "rating_period": 2026}
    spec = plain_spec(premium, bonus_malus=True)
    spec["policies"]["source"] = source
    here, there = (built(spec | {"engine": {"mode": mode}}) for mode in ("driver", "distributed"))
    assert there.mode == "distributed"
    assert there.summary["impact"]["change"] == pytest.approx(0, abs=1e-6)
    frame = spark.createDataFrame(policies.head(3))
    pd.testing.assert_series_equal(
        there.tariff.score(frame).toPandas().payable_premium,
        here.tariff.score(policies.head(3)).payable_premium,
    )
