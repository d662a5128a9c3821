"""However untidy rows are stored, and wherever the work runs, the results are the same."""

from collections import Counter

import pandas as pd
import pyarrow as pa
import pytest

import sparkrate
from sparkrate.api.run import stored_run
from sparkrate.compute import placement
from sparkrate.compute.spark_arrow import frame_of
from sparkrate.portfolio import keys
from sparkrate.sources import batch, text_files
from tests.delta_tables import write_delta
from tests.portfolio.untidy import SPEC, untidy
from tests.support import running_jobs_on

ORDERS = {
    "fit": {
        "cells": ["zone", "doors", "age"],
        "risk_classes": ["rank"],
        "cv_scores": ["model", "fold"],
        "random_effects": ["level"],
        "impact_segments": ["factor", "position"],
        "rejects": ["reason", "policy", "start", "date", "paid", "age"],
    },
    "score": {
        "scores": ["policy", "exposure", "premium"],
        "drift": ["measure", "factor", "level"],
        "rejects": ["policy", "start", "exposure_", "age"],
    },
}


def saved(rows, folder, form):
    """In three files, where the form has files."""
    if form == "pandas":
        return rows
    if form == "delta":
        write_delta(folder, rows)
        return folder
    folder.mkdir(parents=True)
    for number in range(3):
        own = rows[len(rows) * number // 3 : len(rows) * (number + 1) // 3]
        if form == "parquet":
            own.to_parquet(folder / f"{number}.parquet", index=False, row_group_size=100)
        elif form == "csv":
            own.to_csv(folder / f"{number}.csv{'.gz' * (number % 2)}", index=False)
        else:
            dates = {
                name: own[name].astype("string") for name in ("start", "end", "date") if name in own
            }
            own.assign(**dates).to_json(folder / f"{number}.jsonl", orient="records", lines=True)
    return folder


def results(data, folder, form, mode="auto", through=lambda given: given):
    policies, claims, quotes = (
        through(saved(getattr(data, name), folder / name, form))
        for name in ("policies", "claims", "quotes")
    )
    spec = SPEC | {"output": folder / "out", "engine": {"mode": mode}}
    runs = {
        "fit": sparkrate.fit(spec, policies=policies, claims=claims),
        "score": sparkrate.score(spec, policies=quotes, history=policies, claims=claims),
    }
    found = {}
    for kind, run in runs.items():
        for name, order in ORDERS[kind].items():
            rows = stored_run(run).rows(name).to_pandas().replace("", None)
            if name == "rejects":  # their text is as it was typed, and only a CSV file loses blanks
                texts = rows.select_dtypes(object).columns
                rows[texts] = rows[texts].apply(lambda column: column.str.strip())
            order = [column for column in order if column in rows]
            found[kind, name] = rows.sort_values(order, ignore_index=True)
    return found, {stored_run(run).record["mode"] for run in runs.values()}


def assert_same(found, expected, same_files=False):
    for key, rows in found.items():
        places = ["source"] if same_files else ["source", "row_number"]
        own, other = (
            table.drop(columns=places, errors="ignore") for table in (rows, expected[key])
        )
        pd.testing.assert_frame_equal(own, other, rtol=1e-7, atol=1e-9, obj=str(key))


@pytest.fixture
def little_room(monkeypatch):
    """Files are cut small, blocks go to the disk, and every look-up is a shuffle."""

    def take_away():
        monkeypatch.setattr(text_files, "WHOLE_FILE_BYTES", 0)
        monkeypatch.setattr(text_files, "STRETCH_BYTES", 3000)
        monkeypatch.setattr(batch, "BATCH_ROWS", 200)
        monkeypatch.setattr(keys, "_BUCKET_ROWS", 200)
        monkeypatch.setattr(placement, "DRIVER_BYTES", 100)

    return take_away


@pytest.mark.parametrize("seed", range(4))
def test_every_form_gives_what_a_plain_account_does(tmp_path, little_room, seed):
    data = untidy(seed)
    expected, modes = results(data, tmp_path / "pandas", "pandas")
    assert modes == {"driver"}
    assert Counter(expected["fit", "rejects"].reason) == data.reasons
    cells = expected["fit", "cells"]
    by_zone = cells.groupby(cells.zone.str.lower())[["exposure", "claim_count"]].sum()
    for zone, (days, claims) in data.by_zone.items():
        assert list(by_zone.loc[zone or "(missing)"]) == pytest.approx([days / 365.25, claims])
    assert len(expected["score", "rejects"]) == (data.quotes.zone == "moon").sum()

    form = ["csv", "parquet", "jsonl", "delta"][seed]
    whole = results(data, tmp_path / "whole", form)[0]
    assert_same(whole, expected)
    little_room()
    assert_same(results(data, tmp_path / "little", form)[0], whole, same_files=True)


def test_executors_that_read_the_files_agree(spark, tmp_path):
    data = untidy(10)
    found, modes = results(data, tmp_path / "there", "csv", "distributed")
    assert modes == {"distributed"}
    assert_same(found, results(data, tmp_path / "here", "csv")[0], same_files=True)


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_files_that_only_spark_can_reach_agree(spark, tmp_path, form):
    data = untidy(11)
    # Through Spark, the fold of a Parquet row without an id depends on the partitions.
    data.policies["policy"] = data.policies.policy.fillna(
        data.policies.index.to_series().map("x{}".format)
    )
    with running_jobs_on(spark):
        found = results(data, tmp_path / "there", form, through=lambda folder: folder.as_uri())[0]
    assert_same(found, results(data, tmp_path / "here", form)[0], same_files=True)


def test_dataframes_agree_when_their_claims_are_shuffled(spark, tmp_path, little_room):
    data = untidy(12)
    expected = results(data, tmp_path / "here", "pandas")[0]
    little_room()

    def as_frame(rows):
        return frame_of(pa.Table.from_pandas(rows)).coalesce(1)

    assert_same(results(data, tmp_path / "there", "pandas", "distributed", as_frame)[0], expected)
