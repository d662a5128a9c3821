"""Caps on renewals, and rebalancing under them. The tariff's full rate is 120 for all."""

import numpy as np
import pytest

import sparkrate
from sparkrate import InputError, Tariff
from sparkrate.api.run import stored_run
from sparkrate.report.grids import impact_sentence
from sparkrate.spec.load import load_spec
from tests.pricing.plain_book import BOOK, built, plain_spec
from tests.report.test_export import check
from tests.support import portfolio, spec_for

CAPS = {"current": "now", "max_change": {"up": 0.10, "down": 0.05}}
# A hundred policies each: three kinds of renewal, and new business.
RENEWALS = BOOK.assign(now=np.resize([80, 115, 150, np.nan], 400))


def fitted(premium, policies=RENEWALS):
    return built(plain_spec(CAPS | premium, factors={"region": {}}, risk_classes=False), policies)


def test_caps_by_hand():
    fit = fitted({})
    scores = Tariff.from_json(fit.tariff.to_json()).score(RENEWALS.head(4))
    assert list(scores.premium) == pytest.approx([88, 120, 142.5, 120])
    assert list(scores.payable_premium) == list(scores.premium)
    assert list(scores.uncapped_premium) == pytest.approx([120] * 4)
    assert fit.summary["premium_steps"][-1]["step"] == "caps on renewals"
    assert fit.summary["means"]["premium"] == pytest.approx(470.5 / 4)

    # 88, 96.80, 106.48, 117.128, 120; and 142.50, 135.375, 128.60625, 122.1759375, 120.
    up, down = fit.tables["impact_caps"].to_pylist()
    names = ("years_to_full_rate", "rows", "cap_cost", "cost_until_full_rate")
    assert [up[name] for name in names] == pytest.approx([5, 100, 3200, 7159.2])
    assert [down[name] for name in names] == pytest.approx([5, 100, -2250, -4865.71875])
    north = fit.tables["impact_segments"].to_pylist()[1]
    names = ("capped_up", "capped_down", "cap_cost", "uncapped_premium")
    assert [north[name] for name in names] == pytest.approx([60, 60, 60 * 9.5, 180 * 120])
    assert (
        "The cap of 10% on rises holds 33.3% of the renewals, and costs 3,200, which is 9.1% of "
        "the new premium. The last pays the full rate in year 5."
    ) in impact_sentence(fit.summary["impact"])


@pytest.mark.parametrize(
    ("premium", "factor", "expected"),
    [
        # The total is 345. Two kinds stay at their limits, which leaves 345 - 88 - 142.5.
        ({}, 114.5 / 120, [88, 114.5, 142.5, 114.5]),
        ({"minimum": 90}, 112.5 / 120, [90, 112.5, 142.5, 112.5]),
        ({"max_change": {"up": 0.10}}, 130.5 / 120, [88, 126.5, 130.5, 130.5]),
        ({"max_change": {"down": 0.05}}, 93.25 / 120, [93.25, 109.25, 142.5, 93.25]),
        ({"round_to": 5}, 115 / 120, [85, 115, 145, 115]),
    ],
)
def test_rebalancing_by_hand(premium, factor, expected):
    fit = fitted(premium | {"rebalance": True})
    assert fit.summary["rebalancing"] == pytest.approx(factor)
    assert list(fit.tariff.score(RENEWALS.head(4)).premium) == pytest.approx(expected)
    assert fit.summary["impact"]["change"] == pytest.approx(0, abs=1e-10)
    lifted = [own for own in fit.warnings if "takes 100 renewals past the cap" in own]
    assert len(lifted) == ("minimum" in premium)


def test_of_many_factors_that_keep_the_total_the_nearest_to_one_is_taken():
    policies = BOOK.assign(now=np.resize([50, 200], 400))
    fit = fitted({"max_change": {"up": 0.2, "down": 0.05}, "rebalance": True}, policies)
    assert fit.summary["rebalancing"] == 1


@pytest.mark.parametrize(
    ("premium", "message"),
    [
        ({"minimum": 100}, r"as far down as it may go, they average 117\.25 a year"),
        ({"max_change": {"down": 0}}, "Raise premium.max_change.down"),
        ({"max_change": {"up": 0}}, "Raise premium.max_change.up"),
    ],
)
def test_no_factor_can_keep_the_total(premium, message):
    with pytest.raises(InputError, match=message):
        fitted(premium | {"rebalance": True})


def test_a_cap_of_nothing_never_reaches_the_full_rate():
    fit = fitted({"max_change": {"down": 0}})
    (row,) = fit.tables["impact_caps"].to_pylist()
    assert (row["years_to_full_rate"], row["cap_cost"]) == (None, pytest.approx(-3000))


def test_the_payable_premium_is_capped_and_the_workbook_agrees(tmp_path):
    premium = {"no_claims_discount": "bonus", "round_to": 0.01, "minimum": 60}
    premium["max_change"] = {"up": "15%", "down": 0.05}
    tariff = fitted(premium, RENEWALS.assign(bonus=0.5)).tariff
    quotes = BOOK.head(6).assign(
        bonus=[0, 0.5, 0.5, 0.5, 0.5, 0.5], now=[200, 100.05, 150.01, 40, 0, 121]
    )
    scores = tariff.score(quotes)
    assert list(scores.payable_premium) == [230, 115.05, 142.51, 60, 120, 120]
    assert list(scores.uncapped_premium) == [240] + [120] * 5
    assert list(scores.premium) == [240] * 6
    check(tariff, quotes, tmp_path, {"no_claims_discount": "bonus", "current_premium": "now"})


def test_current_premiums_that_are_absent_or_wrong(caplog):
    tariff = fitted({}).tariff
    assert tariff.score(BOOK.head(2)).premium.tolist() == pytest.approx([120, 120])
    assert '2 rows with no column "now"' in caplog.text
    scores = tariff.score(BOOK.head(3).assign(now=["80", "-80", "eighty"]))
    assert scores.premium[:2].tolist() == pytest.approx([88, 120])
    assert "1 row with a negative" in caplog.text
    assert scores.reject_reason[2] == "unreadable value"


def test_score_keeps_the_total_after_a_scale_the_minimum_and_caps(tmp_path):
    data = portfolio(1500, fleet_alpha=1)
    data["now"] = np.random.default_rng(3).uniform(250, 900, len(data)).round(2)
    data.loc[data.id % 10 == 0, "now"] = np.nan
    premium = {"experience": "scale", "minimum": 300, "round_to": 0.01, "rebalance": True}
    spec = spec_for(
        severity={"size": {"terms": []}},
        bonus_malus=True,
        premium=CAPS | premium,
        **{"output": tmp_path, "adequacy": False, "risk_classes": False},
    )
    data.to_parquet(tmp_path / "book.parquet")
    spec["policies"]["source"] = str(tmp_path / "book.parquet")
    sparkrate.fit(spec)
    run = sparkrate.score(spec)
    scores = stored_run(run).rows("scores").to_pandas().astype({"id": int})
    rows = scores.merge(data[["id", "now"]]).dropna(subset="now")
    assert rows.premium @ rows.exposure == pytest.approx(rows.now @ rows.exposure, rel=1e-6)
    expected = rows.uncapped_premium.clip(0.95 * rows.now, 1.1 * rows.now).clip(lower=300)
    assert rows.premium.to_numpy() == pytest.approx(expected, abs=0.01)
    assert (rows.uncapped_premium != rows.a_priori_premium).any()


@pytest.mark.parametrize(
    ("premium", "message"),
    [
        ({"max_change": 0.1}, "needs a column of current premiums"),
        ({"max_change": 0.1, "current_run": "latest"}, "cannot tell a renewal"),
        (CAPS | {"max_change": {"up": 10}}, "up is 10"),
        (CAPS | {"max_change": {"down": -0.05}}, "down is -0.05"),
        (CAPS | {"max_change": {}}, "give up, down or both"),
    ],
)
def test_caps_that_cannot_be_meant(premium, message):
    with pytest.raises(InputError, match=message):
        load_spec(plain_spec(premium))
