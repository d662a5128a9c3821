"""Outputs of earlier releases, which every later one must open. Never write them again.

Their policies are regular, so that the tariff can be worked out by hand. Old and young drivers have
1 and 2 claims per year in the north, and three times as many in the south. In format 2, a
claim costs 100 x sqrt(power) x exp(weight / 10) on average. In format 3 it costs 500, glass cover
costs 100 a year, and half of the policies have a discount of 40%.
"""

import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkrate
from sparkrate.api.run import stored_run
from sparkrate.store import without_spark
from tests.support import ROOT, WITHOUT_AND_WITH_SPARK
from tests.tariff.databases import in_duckdb


@pytest.fixture
def spec(request, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "stored" / f"{request.param}.tar.xz", tmp_path)
    return tmp_path / "spec.yaml"


def stored(*formats):
    return pytest.mark.parametrize("spec", [f"format-{each}" for each in formats], indirect=True)


@stored(1)
@pytest.mark.parametrize("through_spark", WITHOUT_AND_WITH_SPARK)
def test_a_stored_tariff_scores(spec, through_spark, monkeypatch):
    if through_spark:
        monkeypatch.setattr(without_spark, "is_available", lambda: False)
    quotes = pd.DataFrame({"zone": ["north", "north", "south", "south"], "age": [50, 20, 50, 20]})
    scores = sparkrate.open_run(spec).tariff.score(quotes)
    assert list(scores.frequency) == pytest.approx([1, 2, 3, 6])
    assert list(scores.risk_class) == [2, 2, 2, 1]


@stored(1, 2)
def test_a_stored_tariff_quotes_exports_sql_and_is_monitored(spec, tmp_path):
    tariff, policy = sparkrate.open_run(spec).tariff, {"id": "new", "zone": "south", "age": 20}
    policy |= {"power": 49, "weight": 0}
    assert tariff.quote(policy)["frequency"] == pytest.approx(6)
    statement = tariff.export(tmp_path / "tariff.sql", "duckdb").read_text()
    assert in_duckdb(statement, pa.Table.from_pylist([policy])).frequency[0] == pytest.approx(6)
    book = stored_run(sparkrate.monitor(spec)).rows("monitoring").to_pylist()[0]
    assert book["expected"] == pytest.approx(book["actual"])


@stored(2)
def test_a_stored_premium_scores_and_its_tables_open(spec, command, tmp_path):
    run = sparkrate.open_run(spec)
    quotes = pd.DataFrame(
        {"id": ["new", "also new"], "zone": ["north", "south"], "age": [50, 20]}
        | {"power": [25, 49], "weight": [2.5, 0]}
    )
    scores = run.tariff.score(quotes)
    cost = np.array([1 * 500 * np.exp(0.25), 6 * 700])
    assert list(scores.risk_premium) == pytest.approx(cost)
    assert list(scores.premium) == pytest.approx((cost + 30) / 0.75, abs=0.005)
    # Odd policies had half the claims of their cell, and even ones half as many again.
    scored = stored_run(sparkrate.score(spec)).rows("scores").to_pandas()
    assert ((scored.bonus_malus_factor > 1) == (scored.id.astype(int) % 2 == 0)).all()
    assert (scored.bonus_malus_factor != 1).all()
    rows = {name: stored_run(run).count(name) for name in run.table_names}
    assert (rows["models"], rows["random_effects"], rows["bonus_malus"]) == (2, 144, 6)
    assert command("report", spec, "--to", tmp_path / "report.html")[0] == 0


@stored(3)
def test_stored_columns_covers_and_discounts(spec, command, tmp_path):
    quotes = pd.DataFrame(
        {"zone": ["north", "south"], "born": [1980, 2008], "year": 2027}
        | {"glass_fee": [0, 9], "ncd": ["0%", "40%"]}
    )
    scores = sparkrate.open_run(spec).tariff.score(quotes)
    gross = np.array([1 * 500, 6 * 500 + 100]) / 0.8
    assert list(scores.premium) == pytest.approx(gross + 30)
    assert list(scores.payable_premium) == pytest.approx(gross * [1, 0.6] + 30)
    old, new = (
        stored_run(run) for run in (sparkrate.open_run(spec, kind="score"), sparkrate.score(spec))
    )
    pd.testing.assert_frame_equal(*(run.rows("scores").to_pandas() for run in (old, new)))
    assert (new.record["rows_used"], new.record["rows_excluded"]) == (32, 1)
    assert command("report", spec, "--to", tmp_path / "report.html")[0] == 0


@stored(1)
def test_stored_tables_open_and_take_new_runs(spark, spec, command):
    run = sparkrate.open_run(spec)
    rows = {name: stored_run(run).count(name) for name in run.table_names}
    assert (len(rows), rows["risk_classes"], rows["coefficients"], rows["bonus_malus"]) == (
        11,
        4,
        5,
        6,
    )
    assert run.table("risk_classes").count() == 4
    assert "Risk classes" in command("show", spec)[1]
    assert sparkrate.open_run(spec, kind="score").table("scores").count() == 8
    scored = stored_run(sparkrate.score(spec))
    assert scored.count("scores") == 8
    # This format kept no mix, so drift takes it from `cells`. Each level has half the exposure.
    shares = scored.rows("drift").to_pandas().query("measure == 'share'")
    assert list(shares.fitted) == list(shares.scored) == [0.5] * 4
