"""Monitoring as a run: what it flags, publishes and shows."""

import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import sparkrate
from sparkrate.api.run import stored_run
from tests.monitoring.books import book, found, rows_of, spec_in
from tests.support import ROOT

EARLY = book([2020, 2021, 2022], 1, 8000)
LATER = book([2023, 2024], 2, 8000, shift=1.2).assign(charged=600.0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It has the fits "old", which knows only two zones, and "new"."""
    folder = tmp_path_factory.mktemp("monitoring")
    EARLY.to_parquet(folder / "early.parquet")
    LATER.to_csv(folder / "later.csv", index=False)
    spec = spec_in(folder)
    spec["policies"] |= {"source": str(folder / "early.parquet"), "where": "year < 2023"}
    (folder / "motor.yaml").write_text(yaml.safe_dump(spec))
    old = {"factors.zone.groups": {"rest": ["b", "c", "d"]}, "factors.age.bands": [40]}
    sparkrate.fit(spec, publish_as="old", overrides=old)
    sparkrate.fit(spec, publish_as="new")
    return folder


@pytest.fixture(scope="module")
def spec(folder):
    return folder / "motor.yaml"


@pytest.fixture(scope="module")
def run(spec):
    premium = {"monitoring.premium": "charged"}
    return sparkrate.monitor(spec, policies=LATER, against="old", publish_as="m", overrides=premium)


def test_totals_are_those_of_the_scores_and_the_shift_is_flagged(run):
    table, scores = found(run), run.tariff.score(LATER)
    for measure, column in (("claim_count", "frequency"), ("claim_amount", "risk_premium")):
        for factor, levels in (("zone", LATER.zone), ("(risk class)", scores.risk_class)):
            own = table.loc[measure, factor]
            assert list(own.actual) == pytest.approx(list(LATER[measure].groupby(levels).sum()))
            expected = (scores[column] * LATER.exposure).groupby(levels).sum()
            assert list(own.expected) == pytest.approx(list(expected))
        assert list(table.loc[measure, "zone"].flagged) == [False, True, False, False]
    assert list(table.flagged) == list((table.actual < table.lower) | (table.actual > table.upper))
    ratio = LATER.claim_amount.sum() / (600 * LATER.exposure.sum())
    assert table.loss_ratio["claim_amount", "(all)", "(all)"] == pytest.approx(ratio)


def test_lift_stands_beside_the_fits(run, spec):
    lift = rows_of(run, "monitoring_lift").query("measure == 'claim_count'")
    totals = LATER.groupby(run.tariff.score(LATER).frequency)[["exposure", "claim_count"]].sum()
    x, y = (np.append(0, own.cumsum() / own.sum()) for _, own in totals.items())
    assert lift.gini.iloc[0] == pytest.approx(1 - np.diff(x) @ (y[1:] + y[:-1]), abs=1e-4)
    fitted = rows_of(sparkrate.open_run(spec), "lift").query("model == 'counts'")
    assert sorted(lift.fitted_observed) == sorted(fitted.observed)


def test_two_tariffs_side_by_side(run, spec):
    tariffs = run.tariff, sparkrate.open_run(spec, "old").tariff
    y, row = LATER.claim_count, rows_of(run, "monitoring_comparison").set_index("measure")
    for tariff, column in zip(tariffs, ("deviance", "against_deviance"), strict=True):
        means = tariff.score(LATER).frequency * LATER.exposure
        deviance = 2 * (stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, means)).sum()
        assert row[column]["claim_count"] == pytest.approx(deviance / LATER.exposure.sum())
    bins = rows_of(run, "monitoring_double_lift").query("measure == 'claim_count'")
    assert (bins.actual - bins.expected).abs().sum() < (
        bins.actual - bins.against_expected
    ).abs().sum()

    table = rows_of(run, "monitoring_relativities").query("measure == 'claim_count'")
    ages = table.query("factor == 'age'").sort_values("position")
    assert list(ages.level) == ["< 30", "[30, 40)", "[40, 60)", ">= 60"]
    quotes = pd.DataFrame({"age": [20, 35, 50, 70], "zone": list("abcd"), "fuel": "petrol"})
    for tariff, column in zip(tariffs, ("relativity", "against_relativity"), strict=True):
        by_age = tariff.score(quotes.assign(zone="a")).frequency
        assert list(ages[column]) == pytest.approx(list(by_age / by_age[1]))
        by_zone = tariff.score(quotes.assign(age=50)).frequency
        zones = table.query("factor == 'zone'").sort_values("level")
        assert list(zones[column]) == pytest.approx(list(by_zone / by_zone[0]))


def untidy():
    data = LATER.copy()
    data.loc[:9, "zone"], data.loc[10:12, "exposure"] = "new", -1
    return data


def test_rejects_are_reconciled(spec):
    data, later = untidy(), {"monitoring.where": "year = 2023"}
    run = sparkrate.monitor(spec, policies=data, overrides=later)
    record, kept = stored_run(run).record, data[13:].query("year == 2023")
    assert (record["rows_used"], record["rows_rejected"], record["rows_excluded"]) == (
        len(kept),
        7,
        8000,
    )
    shares = [record[f"claims_{share}"] for share in ("used", "rejected", "excluded")]
    assert (shares[0], sum(shares)) == (kept.claim_count.sum(), data.claim_count.sum())
    assert found(run).actual["claim_count", "(all)", "(all)"] == shares[0]
    assert rows_of(run, "rejects").reason.value_counts()["unseen level of zone"] == 5

    at_base = found(
        sparkrate.monitor(spec, policies=data, overrides={"scoring.unseen_levels": "base"})
    )
    assert at_base.actual["claim_count", "zone", "(unseen)"] == data.claim_count[:10].sum()
    with pytest.raises(sparkrate.InputError, match='not seen, such as "new"'):
        sparkrate.monitor(spec, policies=data, overrides={"scoring.unseen_levels": "fail"})


def test_both_modes_agree(spec, spark):
    here = sparkrate.monitor(spec, policies=untidy()[:900], against="old")
    frame = spark.createDataFrame(untidy()[:900])
    there = sparkrate.monitor(
        spec, policies=frame, against="old", overrides={"engine.mode": "distributed"}
    )
    assert [stored_run(own).record["mode"] for own in (here, there)] == ["driver", "distributed"]
    for table in ("monitoring", "monitoring_comparison"):
        pd.testing.assert_frame_equal(rows_of(here, table), rows_of(there, table))
    assert sorted(rows_of(there, "rejects").reason) == sorted(rows_of(here, "rejects").reason)


def test_the_command_and_its_threshold(spec, folder, command):
    arguments = ("monitor", spec, "--policies", folder / "later.csv", "--run-id", "monthly")
    status, output, _ = command(*arguments, "--set", "monitoring.max_deviation=50%")
    assert status == 0
    assert "most clearly for zone b" in " ".join(output.split())
    assert "period 2024" in output
    status, _, errors = command(*arguments, "--set", "monitoring.max_deviation=10%")
    assert status == 1
    assert 'claim_count of zone "b"' in errors
    runs = [own for own in sparkrate.list_runs(spec) if own["run_id"] == "monthly"]
    assert [(own["kind"], own["status"], own["tariff_run_id"]) for own in runs] == [
        ("monitor", "complete", "new")
    ]
    assert not rows_of(sparkrate.open_run(spec, kind="monitor")).position.duplicated().any()
    assert "flagged" in command("show", spec, "monitoring")[1]


def test_mistakes(spec):
    with pytest.raises(sparkrate.InputError, match="is the tariff that is monitored"):
        sparkrate.monitor(spec, policies=LATER, against="new")
    with pytest.raises(sparkrate.InputError, match=r"excludes all.*give monitoring\.where"):
        sparkrate.monitor(spec, policies=LATER, overrides={"policies.where": "year < 2000"})
    assert "so they are no test of it" in sparkrate.monitor(spec).warnings[0]


def test_the_report_keeps_text_as_text(tmp_path):
    spec, named = spec_in(tmp_path, severity={}), {"b": "<b>$x$"}
    sparkrate.fit(spec, policies=EARLY.replace({"zone": named}), publish_as="one")
    sparkrate.fit(spec, policies=EARLY[::2].replace({"zone": named}))
    run = sparkrate.monitor(
        spec, policies=LATER.replace({"zone": named}), run_id=None, against="one"
    )
    for page in (run.report(tmp_path / "report.html").read_text(), run._repr_html_()):
        assert "zone &lt;b&gt;$x$" in page
        assert "<b>" not in page
    points = run.chart("actual_expected", "fuel").axes[0].lines
    ratios = found(run).loc["claim_count", "fuel"].actual_to_expected
    drawn = [y for line in points if line.get_marker() == "o" for y in line.get_ydata()]
    assert sorted(drawn) == pytest.approx(sorted(ratios))


def test_it_is_no_fit_and_no_score(run, spec):
    assert sparkrate.open_run(spec).run_id == "new"
    with pytest.raises(sparkrate.InputError, match="has no score"):
        sparkrate.open_run(spec, kind="score")
    with pytest.raises(sparkrate.InputError, match="is a monitor"):
        sparkrate.promote(spec, "m")
    latest = sparkrate.monitor(spec, policies=LATER, run_id="old")
    removed = sparkrate.prune(spec, keep=1, dry_run=True)
    assert "m" in removed
    assert not {"old", "new", latest.run_id} & set(removed)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_stored_tariffs_meet_the_claims_that_they_were_fitted_on(version, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "stored" / f"format-{version}.tar.xz", tmp_path)
    table = found(sparkrate.monitor(tmp_path / "spec.yaml"))
    whole = table.xs("(all)", level="factor")
    assert list(whole.expected) == pytest.approx(list(whole.actual), rel=1e-3)
    assert len(whole) == min(version, 2)
    assert not table.flagged.any()
