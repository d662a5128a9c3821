"""The whole job, from a spec to Delta and back."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml
from deltalake import DeltaTable

import sparkrate
from sparkrate.pricing.classes import ranking
from sparkrate.spec.load import load_spec
from sparkrate.store.delta import Tables
from tests.delta_tables import read_delta
from tests.support import MODES, dummies, portfolio, spec_for

DATA = portfolio(fleet_alpha=2).query("not (zone == 'd' and fuel == 'petrol' and age < 30)").copy()
DATA.loc[DATA.id == 7, "exposure"] = -1
USED = DATA[DATA.id != 7]
COLUMNS = {
    "runs": "run_id kind finished_at spec package_version format_version input_versions rows_read",
    "models": "model family log_likelihood deviance aic bic dispersion parameters converged cv_mse "
    "cv_deviance selected",
    "coefficients": "model part term level estimate std_error relativity exposure",
    "covariances": "model part term level position covariances",
    "random_effects": "model group level effect credibility",
    "cv_scores": "model fold rows mse deviance",
    "cells": "zone fuel age exposure claim_count claim_amount",
    "risk_classes": "zone fuel age frequency rank risk_class exposure",
    "bonus_malus": "level share relativity relativity_without_rating",
    "tariffs": "tariff",
    "rejects": "source row_number reason id zone",
    "scores": "id exposure frequency risk_class",
}


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    DATA.to_csv(folder / "book.csv", index=False)
    models = {
        "zip": {"family": "zip", "terms": ["fuel"]},
        "glm": {"terms": ["zone", "fuel", "age"]},
        "hglm": {"terms": ["fuel"], "random": {"zone": "gamma"}},
    }
    entries = spec_for(
        "book.csv", frequency=models, output="out", risk_classes={"count": 4}, bonus_malus={}
    )
    (folder / "spec.yaml").write_text(yaml.safe_dump(entries, sort_keys=False))
    return folder / "spec.yaml"


@pytest.fixture(scope="module")
def fitted(spec):
    return sparkrate.fit(spec)


@pytest.fixture(scope="module")
def scored(spec, fitted):
    return sparkrate.score(spec)


@pytest.fixture(scope="module")
def predicted():
    glm = sm.GLM(USED.claim_count, dummies(USED), sm.families.Poisson(), exposure=USED.exposure)
    return pd.Series(np.exp(dummies(DATA) @ glm.fit(tol=1e-12).params.to_numpy()), DATA.id)


def stored(spec, name, run=None):
    """As another engine reads it."""
    rows = read_delta(spec.parent / "out" / name).to_pandas()
    return rows if run is None else rows[rows.run_id == run.run_id]


@pytest.mark.parametrize("name", COLUMNS)
def test_deltalake_reads_every_table(spec, fitted, scored, name):
    table = DeltaTable(spec.parent / "out" / name)
    assert table.protocol().min_reader_version == 1
    assert table.metadata().partition_columns == ["run_id"]
    rows = stored(spec, name, scored if name == "scores" else fitted)
    assert len(rows)
    assert set(COLUMNS[name].split()) <= set(rows.columns)


def test_the_run_is_recorded(spec, fitted):
    (run,) = stored(spec, "runs", fitted).itertuples()
    assert (run.rows_read, run.rows_used, run.rows_rejected) == (len(DATA), len(USED), 1)
    assert run.claims_used == USED.claim_count.sum()
    assert run.exposure_used == pytest.approx(USED.exposure.sum())
    assert run.passes > 0
    assert "Fitting zip" in dict(run.stage_seconds)
    assert load_spec(json.loads(run.spec)) == load_spec(spec)
    models = stored(spec, "models", fitted).set_index("model")
    assert list(models.index[models.selected]) == [models.cv_deviance.idxmin()] == ["glm"]


def test_cells_and_ranking(spec, fitted):
    by = ["zone", "fuel", "age"]
    bands = pd.cut(USED.age, [0, 30, 60, 99], right=False, labels=["< 30", "[30, 60)", ">= 60"])
    sums = ["exposure", "claim_count", "claim_amount"]
    expected = USED.assign(age=bands.astype(str)).groupby(by)[sums].sum()
    pd.testing.assert_frame_equal(
        stored(spec, "cells", fitted).set_index(by).sort_index()[sums], expected
    )

    ranked = stored(spec, "risk_classes", fitted).sort_values("rank").set_index(by)
    assert set(ranked.index) == set(product("abcd", ["diesel", "petrol"], bands.cat.categories))
    assert list(ranked["rank"]) == list(range(1, 25))
    assert ranked.frequency.is_monotonic_increasing
    assert list(ranked.risk_class.drop_duplicates()) == [4, 3, 2, 1]
    assert ranked.exposure["d", "petrol", "< 30"] == 0
    assert ranked.frequency @ ranked.exposure == pytest.approx(USED.claim_count.sum())


def test_scores_are_the_fits_predictions_with_the_rankings_classes(spec, fitted, scored, predicted):
    scores = stored(spec, "scores", scored).astype({"id": int}).set_index("id").sort_index()
    np.testing.assert_allclose(scores.frequency, predicted, rtol=1e-9)
    ranked = stored(spec, "risk_classes", fitted)
    classes = dict(zip(ranked.frequency.round(9), ranked.risk_class, strict=True))
    assert list(scores.risk_class) == list(scores.frequency.round(9).map(classes))


def test_one_row_without_claims_or_exposure_scores_as_in_the_batch(
    spark, spec, fitted, predicted, command
):
    DATA[["age", "fuel", "id", "zone"]].iloc[[3]].to_parquet(quote := spec.parent / "quote.parquet")
    status, output, _ = command("score", spec, "--policies", quote, "--run", fitted.run_id)
    assert status == 0
    assert "1 row scored" in output
    (row,) = sparkrate.open_run(spec, kind="score").table("scores").collect()
    assert (row.id, row.exposure, row.frequency) == ("3", None, pytest.approx(predicted[3]))


def test_a_tariff_scores_dataframes_and_survives_json(spark, fitted, predicted):
    tariff = sparkrate.Tariff.from_json(fitted.tariff.to_json())
    backwards = DATA.iloc[::-1]
    np.testing.assert_allclose(tariff.score(backwards).frequency, predicted[::-1], rtol=1e-9)
    frame = tariff.score(spark.createDataFrame(DATA))
    assert frame.columns == [*DATA.columns, "frequency", "risk_class", "reject_reason"]
    newer = json.dumps(json.loads(tariff.to_json()) | {"format_version": 99})
    with pytest.raises(sparkrate.InputError, match="Upgrade sparkrate"):
        sparkrate.Tariff.from_json(newer)


def test_unseen_levels(spark, spec, fitted, predicted):
    new = DATA.query("zone == 'a'").head(100).copy()
    new.iloc[:2, new.columns.get_loc("zone")] = "moon"

    def score(**overrides):
        return sparkrate.score(spec, policies=new, overrides=overrides)

    rejecting = score()
    assert rejecting.table("scores").count() == 98
    assert [(r.reason, r.zone) for r in rejecting.table("rejects").collect()] == [
        ("unseen level of zone", "moon")
    ] * 2
    assert rejecting.warnings == ["2 rows with an unseen level of zone: rejected."]

    at_base = score(scoring={"unseen_levels": "base"})
    scores = at_base.table("scores").toPandas()
    np.testing.assert_allclose(scores.frequency, predicted[scores.id.astype(int)], rtol=1e-9)
    assert (len(scores), len(at_base.warnings)) == (100, 1)

    with pytest.raises(sparkrate.InputError, match=r'"zone" has 2 rows with a level .* "moon"'):
        score(scoring={"unseen_levels": "fail"})
    with pytest.raises(sparkrate.InputError, match="2 of 100 rows"):
        score(rejects={"max_share": 0.01})
    assert sparkrate.open_run(spec, kind="score").run_id == at_base.run_id
    assert set(stored(spec, "scores").run_id) <= set(stored(spec, "runs").run_id)


def test_a_run_without_its_row_in_runs_does_not_exist(spark, spec, fitted):
    Tables(load_spec(spec).output).write(
        {"tariffs": fitted.table("tariffs").drop("run_id")}, "99-unfinished"
    )
    assert sparkrate.open_run(spec).run_id == fitted.run_id
    with pytest.raises(sparkrate.InputError, match='no run "99-unfinished"'):
        sparkrate.score(spec, run_id="99-unfinished")


def test_show_and_check(spec, fitted, scored, command):
    status, summary, _ = command("show", spec)
    assert status == 0
    for part in ("negative exposure", "10-fold", "selected", "Risk classes", "-1/top", "out"):
        assert part in summary
    assert "[30, 60)" in command("show", spec, "coefficients")[1]
    assert "The first 5 of 24 rows" in command("show", spec, "risk_classes", "--limit", 5)[1]
    assert scored.run_id in command("show", spec, "runs")[1]
    assert json.loads(command("show", spec, "tariffs")[1])["model"] == "glm"
    assert "Ready to fit" in command("check", spec)[1]


def test_mistakes_exit_with_2_and_publish_nothing(spec, tmp_path, command):
    elsewhere = ("--set", f"output={tmp_path}")
    for arguments, message in [
        (("fit", tmp_path / "none.yaml"), "cannot read the spec"),
        (("check", spec, "--set", "policies.id=ids"), 'Did you mean "id"'),
        (("fit", spec, *elsewhere, "--set", "rejects.max_share=0"), "negative exposure: 1 row"),
        (("score", spec, *elsewhere), "Run `sparkrate fit` first"),
    ]:
        status, output, errors = command(*arguments)
        assert (status, output) == (2, "")
        assert message in errors
        assert "Traceback" not in errors
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("mode", MODES)
def test_the_observed_cells_are_ranked_where_there_are_too_many(spec, fitted, monkeypatch, mode):
    monkeypatch.setattr(ranking, "ALL_COMBINATIONS", 10)
    only_the_glm = {"frequency": {"glm": {"terms": ["zone", "fuel", "age"]}}, "bonus_malus": False}
    overrides = {"name": "large", "engine.mode": mode, "cross_validation": False, "adequacy": False}
    large = sparkrate.fit(spec, overrides=overrides | only_the_glm)
    by = ["zone", "fuel", "age"]
    all_ranked = stored(spec, "risk_classes", fitted).sort_values("rank")
    observed = all_ranked[all_ranked.exposure > 0].assign(rank=range(1, 24))
    for name, theirs in (("risk_classes", observed), ("cells", stored(spec, "cells", fitted))):
        ours = stored(spec, name, large)
        frames = (each.drop(columns="run_id").set_index(by).sort_index() for each in (ours, theirs))
        pd.testing.assert_frame_equal(*frames)
    assert sparkrate.open_run(spec).run_id == fitted.run_id


def test_awkward_names_and_a_catalog_output(spark, tmp_path):
    names = {
        "age": "Driver Age",
        "zone": "a.b",
        "fuel": "rank",
        "id": "run_id",
        "exposure": "Years (1)",
    }
    spark.sql(f"CREATE SCHEMA pricing LOCATION '{tmp_path}'")
    spec = {
        "output": {"schema": "pricing"},
        "policies": {"id": "run_id", "exposure": "Years (1)", "claim_count": "claim_count"},
        "factors": {"Driver Age": {"bands": [30, 60]}, "a.b": {}, "rank": {}},
        "frequency": {
            "it's": {"family": "zip", "terms": ["Driver Age", "rank"], "zero_terms": ["a.b"]}
        },
        "risk_classes": {"count": 50},
        "adequacy": False,
    }
    policies = spark.createDataFrame(DATA.rename(columns=names))
    run = sparkrate.fit(spec, policies=policies)
    ranked = run.table("risk_classes").toPandas()
    assert list(ranked.columns[:5]) == ["Driver_Age", "a_b", "rank_", "frequency", "rank"]
    assert "only 23 distinct frequencies" in run.warnings[-1]
    assert run.table("rejects").first().run_id_ == "7"

    # A ZIP ranks by expected claims, which is the Poisson part's rate less the zero share.
    estimate = run.table("coefficients").toPandas().fillna("").set_index(["part", "level"]).estimate
    mean, zero = estimate["mean"], estimate["zero"]
    rate = np.exp(mean[""] + mean[ranked.Driver_Age].to_numpy() + mean[ranked.rank_].to_numpy())
    np.testing.assert_allclose(ranked.frequency, rate / (1 + np.exp(zero[""] + zero[ranked.a_b])))

    sparkrate.score(spec, policies=policies)
    scores = spark.table("pricing.scores").toPandas()
    assert scores.run_id_.nunique() == len(DATA)
    assert set(scores.frequency.round(9)) <= set(ranked.frequency.round(9))


@pytest.mark.parametrize("as_factor", [True, False])
def test_random_effects_reach_the_scores(spark, tmp_path, as_factor):
    spec = spec_for(
        output=tmp_path,
        factors={"fleet": {}} if as_factor else {},
        frequency={"hglm": {"terms": [], "random": {"fleet": "gamma"}}},
    )
    run = sparkrate.fit(spec, policies=USED)
    rate, alpha = (
        run.table("coefficients").first().relativity,
        run.table("models").first().parameters["alpha"],
    )
    totals = USED.groupby("fleet")[["claim_count", "exposure"]].sum()
    effect = (alpha + totals.claim_count) / (alpha + rate * totals.exposure)
    effects = run.table("random_effects").toPandas().astype({"level": int}).sort_values("level")
    np.testing.assert_allclose(effects.effect, effect)
    np.testing.assert_allclose(effects.credibility, 1 - alpha / (alpha + rate * totals.exposure))

    new = pd.DataFrame({"id": [1, 2], "fleet": [totals.index[5], -1], "exposure": 1})
    scores = sparkrate.score(spec, policies=new).table("scores").toPandas().sort_values("id")
    factor = 1 if as_factor else scores.bonus_malus_factor
    np.testing.assert_allclose(scores.frequency * factor, [rate * effect.iloc[5], rate])
    assert as_factor or scores.frequency.nunique() == 1
