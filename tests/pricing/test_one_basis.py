"""No trend is dropped, and whatever is set against a trended figure is trended too."""

import numpy as np
import pandas as pd
import pytest

from sparkrate.report.grids import class_basis_sentence, impact_sentence
from tests.pricing.plain_book import BOOK, BURNING_COST, BY_PERIL, CLAIMS, built, plain_spec

ROUTES = pytest.mark.parametrize("route", ["frequency_severity", "burning_cost"])
TO_2026 = {"year": "year", "rating_period": 2026}


def at_10_percent(years=3):
    """Half of the exposure is of 2023, and half of the year after."""
    return 120 * 1.1**years / 1.05


@ROUTES
@pytest.mark.parametrize(
    ("trend", "further"),
    [
        ({"burning_cost": 0.1}, {}),
        (0.1, {"deductible": 300}),
        ({"burning_cost": 0.1, "frequency": -0.05}, {}),
        ({"burning_cost": 0.1, "severity": 0.2}, {"large_loss_cap": 500}),
        ({"burning_cost": 0.1, "frequency": "estimate", "severity": "estimate"}, {}),
        ({"severity": 0.1, "frequency": "estimate"}, {}),
    ],
)
def test_the_cost_follows_the_given_trend_on_either_route(route, trend, further):
    premium = TO_2026 | {"trend": trend, "route": route} | further
    found = built(plain_spec(premium, **BURNING_COST), BOOK)
    # Where the models' own trend is another, they weigh the two years a little differently.
    assert found.tariff.score(BOOK).premium.mean() == pytest.approx(at_10_percent(), rel=0.005)
    assert not [warning for warning in found.warnings if "premium.trend" in warning]


def test_a_given_trend_takes_a_single_year_to_the_middle_of_a_leap_year():
    premium = {"trend": 0.1, "year": "year", "rating_period": 2028}
    found = built(plain_spec(premium), BOOK.assign(year=2026))
    assert found.tariff.score(BOOK).premium[0] == pytest.approx(120 * 1.21, rel=1e-9)
    assert not [warning for warning in found.warnings if "dropped" in warning]


def test_a_burning_cost_trend_needs_no_burning_cost_model():
    for severity in ({"terms": []}, {"terms": [], "link": "inverse"}):
        spec = plain_spec(TO_2026 | {"trend": {"burning_cost": 0.1}}, severity={"size": severity})
        scores = built(spec, BOOK.assign(year=2024)).tariff.score(BOOK)
        assert (scores.premium[0], scores.frequency[0]) == pytest.approx((120 * 1.21, 0.2))


@ROUTES
def test_an_estimated_trend_of_the_cost_takes_in_both_number_and_size(route):
    later = BOOK.assign(year=2024, claims=BOOK.claims * 2, paid=BOOK.paid * 3)
    policies = pd.concat([BOOK.assign(year=2023), later])
    premium = {"trend": "estimate", "year": "year", "rating_period": 2025, "route": route}
    tariff = built(plain_spec(premium, **BURNING_COST), policies).tariff
    assert tariff.score(BOOK).premium[0] == pytest.approx(120 * 9)


@pytest.mark.parametrize(
    ("trend", "sections", "warning"),
    [
        ({"frequency": 0.01, "severity": 0.02, "burning_cost": 0.1}, {}, "follows burning_cost"),
        (
            {"frequency": "estimate", "severity": 0.1},
            {"frequency": {}, "severity": {}, **BURNING_COST},
            "the severity trend of +10.0% is not applied",
        ),
    ],
)
def test_a_trend_that_cannot_apply_is_named(trend, sections, warning):
    found = built(plain_spec(TO_2026 | {"trend": trend}, **sections), BOOK)
    assert warning in " ".join(found.warnings)


def test_loss_ratios_and_risk_classes_are_at_the_rating_period():
    premium = TO_2026 | {"trend": {"frequency": 0.1}, "current": "now"}
    found = built(plain_spec(premium), BOOK.assign(now=100))
    segments = found.tables["impact_segments"].to_pylist()
    assert len(segments) == 5  # the whole book, two regions and two uses
    for row in segments:
        assert row["claim_amount"] == pytest.approx(120 * row["exposure"])
        assert row["new_loss_ratio"] == pytest.approx(1)
        assert row["current_loss_ratio"] == pytest.approx(at_10_percent() / 100)
    (only,) = found.summary["classes"]
    assert [only["predicted"], only["observed"]] == pytest.approx([at_10_percent() / 600] * 2)
    assert "brought to the rating period, 2026" in impact_sentence(found.summary["impact"])
    assert "rating period, 2026" in class_basis_sentence(found.summary)
    assert found.summary["means"]["frequency"] == pytest.approx(at_10_percent() / 600)


def test_a_segment_of_older_years_is_brought_further():
    policies = BOOK.assign(year=np.where(BOOK.region == "north", 2020, 2025), now=100)
    found = built(plain_spec(TO_2026 | {"trend": {"frequency": 0.1}, "current": "now"}), policies)
    segments = found.tables["impact_segments"].to_pandas().set_index("level")
    assert list(segments.current_loss_ratio[["north", "south"]]) == pytest.approx(
        [1.2 * 1.1**6, 1.2 * 1.1]
    )
    lift = found.tables["double_lift"].to_pandas()
    assert len(lift) > 1
    assert list(lift.observed) == pytest.approx(list(lift.new_premium))


def test_a_control_moves_the_basis_as_a_trend_does():
    times = np.where(BOOK.use == "trade", 3, 1)
    policies = BOOK.assign(claims=BOOK.claims * times, paid=BOOK.paid * times, now=120)
    spec = plain_spec(
        {"current": "now"},
        factors={"use": {"control": "home"}},
        frequency={"count": {"terms": ["use"]}},
    )
    found = built(spec, policies)
    assert found.summary["impact"]["current_loss_ratio"] == pytest.approx(1)
    assert found.summary["classes"][0]["observed"] == pytest.approx(0.2)
    assert "brought to use home" in impact_sentence(found.summary["impact"])


def test_claims_that_are_given_a_size_count_in_the_loss_ratio():
    def spec(**sections):
        return plain_spec({"current": "now"}, rejects={"missing_amounts": "modelled"}, **sections)

    policies = BOOK.assign(now=100, paid=BOOK.paid.mask(BOOK.id < 100))
    claims = CLAIMS.assign(paid=CLAIMS.paid.mask(CLAIMS.id < 100))
    for found, ratio in (
        (built(spec(), policies), 1.2),
        (built(spec(**BY_PERIL), policies, claims), 1.3),
    ):
        assert found.summary["impact"]["current_loss_ratio"] == pytest.approx(ratio)


def test_a_cover_over_two_accident_years_counts_in_each():
    start = pd.Timestamp("2022-01-01") + pd.to_timedelta(BOOK.id * 2, "D")
    policies = BOOK.assign(start=start, end=start + pd.Timedelta(days=364), now=100)
    claims = policies.query("claims > 0").assign(day=lambda rows: rows.end)[["id", "day", "paid"]]
    premium = {"cohort": "accident", "trend": 0.3, "rating_period": 2026, "current": "now"}
    spec = plain_spec(
        premium,
        policies={"id": "id", "exposure": {"start": "start", "end": "end"}},
        claims={"amount": "paid", "date": "day"},
    )
    assert built(spec, policies, claims).summary["impact"]["new_loss_ratio"] == pytest.approx(1)
