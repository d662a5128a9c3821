"""The tariff against boosted trees: its share of their gain, and where they know better."""

import numpy as np
import pytest
import statsmodels.api as sm
import yaml

from sparkrate.diagnostics.segments import Axis
from sparkrate.portfolio.levels import MISSING, Factor, band_labels
from sparkrate.report.challenger import sentences_of
from tests.pricing.plain_book import built
from tests.support import portfolio, spec_for

TERMS = ["zone", "fuel", "age"]
TREES = {"learner": "boosted_trees", "terms": TERMS}
FOLDS = {"cross_validation": {"column": "fold"}, "adequacy": False, "risk_classes": False}


def drawn(risk_of, rows=20_000):
    data, random = portfolio(rows), np.random.default_rng(1)
    risk = risk_of(data)
    claims = random.poisson(0.4 * risk * data.exposure)
    return data.assign(claim_count=claims, claim_amount=random.gamma(2 * claims, 500 * risk))


def challenged(data, terms=TERMS):
    spec = spec_for(frequency={"glm": {"terms": terms}, "trees": TREES}, **FOLDS)
    spec["factors"]["age_again"] = {"column": "age", "bands": [30]}
    fit = built(spec, data)
    return fit.summary["challenger"][0], fit.tables["challenger_segments"].to_pandas()


@pytest.fixture(scope="module")
def data():
    """In zone b alone, petrol cars claim three times as often, for three times as much."""
    return drawn(lambda data: np.where((data.zone == "b") & (data.fuel == "petrol"), 3, 1))


@pytest.mark.parametrize(
    ("section", "total", "weight", "family"),
    [
        ("frequency", "claim_count", "exposure", sm.families.Poisson()),
        ("severity", "claim_amount", "claim_count", sm.families.Gamma()),
        ("burning_cost", "claim_amount", "exposure", sm.families.Tweedie(var_power=1.5)),
    ],
)
def test_a_missing_interaction_is_measured_and_named(data, section, total, weight, family):
    glm = {"terms": TERMS} | ({"power": 1.5} if section == "burning_cost" else {})
    fit = built(spec_for(**{"frequency": {}, section: {"glm": glm, "trees": TREES}}, **FOLDS), data)
    (found,) = fit.tables["challengers"].to_pylist()
    rows = data[data[weight] > 0]
    others = rows[[total, weight]].sum() - rows.groupby("fold")[[total, weight]].transform("sum")
    flat = family.deviance(rows[total] / rows[weight], others[total] / others[weight], rows[weight])
    flat /= len(rows) if section == "frequency" else rows[weight].sum()
    tariff, trees = fit.tables["models"]["cv_deviance"].to_pylist()
    deviances = [found[f"{name}_deviance"] for name in ("flat", "tariff", "challenger")]
    assert deviances == pytest.approx([flat, tariff, trees], rel=1e-7)
    assert found["share_of_gain"] == pytest.approx((flat - tariff) / (flat - trees), rel=1e-5)
    assert found["share_of_gain"] + 3 * found["share_std_error"] < 1

    segments = fit.tables["challenger_segments"].to_pandas()
    assert {*segments.factor, *segments.other_factor.dropna()} == {"zone", "fuel"}
    (planted,) = segments.query("level == 'b' and other_level == 'petrol'").itertuples()
    own = rows.query("zone == 'b' and fuel == 'petrol'")
    assert (planted.exposure, planted.actual) == pytest.approx(tuple(own[[weight, total]].sum()))
    assert planted.tariff_expected < planted.challenger_expected


def test_a_missing_factor_is_named_once_and_not_in_every_pair():
    data = drawn(lambda data: np.where(data.age < 30, 2, 1) * np.where(data.zone == "b", 2, 1))
    _, segments = challenged(data, ["zone", "fuel"])
    assert segments.other_factor.isna().all()
    assert list(segments.factor + " " + segments.level) == ["age < 30", "age >= 30"]


def test_a_true_tariff_has_the_whole_gain_and_no_weak_segment():
    found, segments = challenged(portfolio(20_000))
    assert found["share_of_gain"] == pytest.approx(1, abs=0.05)
    assert segments.empty


def test_on_noise_nothing_is_claimed():
    found, segments = challenged(drawn(lambda data: 1))
    assert (found["share_of_gain"], len(segments)) == (None, 0)
    assert "no benchmark" in sentences_of(found)[0]


def test_ranges_are_named_by_their_ends():
    bands = Factor("age", "age", (*band_labels([30, 45, 60]), MISSING), 0, (30, 45, 60))
    assert Axis.of(bands, np.ones(5), 24).labels == [
        *("< 30", "< 45", "< 60", f"not {MISSING}", "[30, 45)", "[30, 60)", ">= 30"),
        *("[45, 60)", ">= 45", ">= 60", MISSING),
    ]
    numbers = Factor("seats", "seats", ("2", "4", "5"), 0)
    assert Axis.of(numbers, np.ones(3), 24).labels == ["2", "2 to 4", "4", "4 to 5", "5"]


def test_by_claim_type_they_see_only_holders_and_change_no_price():
    data = portfolio(6000)
    glass = np.where(data.fuel == "petrol", data.id % 3 == 0, 0)
    data = data.assign(glass_count=glass, glass_paid=glass * (100 + data.age))
    types = {
        "glass": {"count": "glass_count", "amount": "glass_paid"},
        "injury": {"count": "claim_count", "amount": "claim_amount"},
    }

    def fit(frequency, severity):
        spec = spec_for(
            frequency={"count": {"terms": ["zone"]}, **frequency},
            severity={"size": {"terms": []}, **severity},
            premium={"cover": {"glass": "fuel = 'petrol'"}},
            cross_validation={"folds": 2},
        )
        spec["factors"]["zone"] = {"control": "a"}
        return built(spec | {"policies": {"id": "id", "claim_types": types}}, data)

    both = fit({"trees": TREES}, {"sizes": TREES | {"claim_type": "glass"}})
    assert both.tariff.to_json() == fit({}, {}).tariff.to_json()
    assert [
        (own["model"], own["tariff_model"], own["rows"]) for own in both.summary["challenger"]
    ] == [
        ("trees[glass]", "count[glass]", (data.fuel == "petrol").sum()),
        ("trees[injury]", "count[injury]", len(data)),
        ("sizes", "size[glass]", glass.sum()),
    ]


def test_the_summary_the_tables_and_the_report_say_it(data, tmp_path, command):
    data.to_parquet(source := tmp_path / "policies.parquet")
    models = {"glm": {"terms": TERMS}, "trees": TREES | {"max_rows": 10_000}}
    entries = spec_for(str(source), frequency=models, output=str(tmp_path / "out"), **FOLDS)
    (spec := tmp_path / "spec.yaml").write_text(yaml.safe_dump(entries, sort_keys=False))
    status, summary, errors = command("fit", spec)
    assert status == 0, errors
    assert command("report", spec, "--to", tmp_path / "report.html")[0] == 0
    for text in (" ".join(summary.split()), (tmp_path / "report.html").read_text()):
        assert "improvement over a flat rate" in text
        assert "of the 20,000 rows" in text
        assert "zone: b; fuel: petrol" in text
    assert "petrol" in command("show", spec, "challenger_segments")[1]
