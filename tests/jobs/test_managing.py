"""Promotion, pruning, retries, formats, versions of the input, and drift."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
from deltalake import DeltaTable

import sparkrate
from sparkrate import InputError, SparkrateError
from sparkrate.api.run import stored_run
from sparkrate.spec.operations import Drift
from sparkrate.store.delta import Tables
from sparkrate.store.run_writer import RunWriter
from sparkrate.tariff.drift import Baseline, Mix
from tests.delta_tables import write_delta
from tests.jobs.outputs import (
    BOOK,
    again,
    copy_tables,
    draft_of,
    publish,
    rows_by_run,
    write_spec,
)
from tests.support import ROOT, dummies

# Zone d has three times its share, and a few policies are in a zone that is new.
DRIFTED = pd.concat([BOOK, *[BOOK.query("zone == 'd'")] * 4, BOOK.head(20).assign(zone="moon")])


@pytest.fixture(scope="module")
def first_night(tmp_path_factory):
    spec = write_spec(tmp_path_factory.mktemp("first"), adequacy=False)
    sparkrate.fit(spec, publish_as="fit-0")
    sparkrate.score(spec, policies=DRIFTED, publish_as="score-0")
    return spec.parent


@pytest.fixture
def spec(first_night, tmp_path):
    return shutil.copytree(first_night, tmp_path / "copy") / "spec.yaml"


@pytest.fixture
def fitted(first_night):
    return sparkrate.open_run(first_night / "spec.yaml")


@pytest.fixture
def scored(first_night):
    return sparkrate.open_run(first_night / "spec.yaml", kind="score")


def test_scoring_keeps_to_the_promoted_tariff(spec, fitted, command):
    def in_force():
        return sparkrate.open_run(spec, "promoted").run_id

    assert "of run fit-0" in command("promote", spec, "--reason", "signed off")[1]
    assert "no earlier promoted tariff" in command("rollback", spec)[2]
    assert "is a score" in command("promote", spec, "--run", "score-0")[2]
    for run_id in ("fit-1", "fit-2"):
        again(spec, fitted, run_id)
    assert (sparkrate.open_run(spec).run_id, in_force()) == ("fit-2", "fit-0")
    status, output, _ = command("score", spec)
    assert status == 0
    assert "of run fit-0" in output
    assert "mean frequency" in output.partition("Drift")[2]

    for run_id in ("fit-1", "fit-2", "fit-2"):
        sparkrate.promote(spec, run_id)
    assert [sparkrate.rollback(spec).run_id, in_force()] == ["fit-1"] * 2
    listed = json.loads(command("runs", spec, "--json")[1])
    assert [(run["run_id"], run["status"]) for run in listed[1:3]] == [
        ("fit-2", "complete"),
        ("fit-1", "promoted"),
    ]
    assert re.search(r"fit-1 +fit +promoted", command("runs", spec, "--limit", 1)[1])
    assert sparkrate.rollback(spec).run_id == "fit-0"
    assert command("promote", spec, "--clear")[0] == 0
    with pytest.raises(InputError, match="no promoted tariff"):
        in_force()


def test_pruning_spares_what_is_in_use_and_other_specs(spec, fitted, scored, command):
    others = {again(spec, fitted, name="other").run_id for _ in range(2)}
    for number in range(1, 6):
        again(spec, fitted, f"fit-{number}")
    for number in range(1, 4):
        sparkrate.promote(spec, f"fit-{number}")
    again(spec, scored, "score-1")  # with the tariff of fit-0
    write_delta(spec.parent / "out" / "notes", pa.table({"run_id": ["a user's own"]}))
    before = rows_by_run(spec)

    assert sparkrate.prune(spec) == sparkrate.prune(spec, keep=1, days=1) == []
    assert "Would remove fit-4" in command("prune", spec, "--keep", 1, "--dry-run")[1]
    assert command("prune", spec, "--keep", 0)[0] == 2
    assert rows_by_run(spec) == before
    assert sparkrate.prune(spec, keep=1) == ["fit-1", "fit-4", "score-0"]
    after = rows_by_run(spec)
    assert set(after) == {"fit-0", "fit-2", "fit-3", "fit-5", "score-1", "a user's own", *others}
    assert all(after[run_id] == before[run_id] for run_id in after)
    assert sparkrate.rollback(spec).run_id == "fit-2"
    with pytest.raises(InputError, match='"fit-1", was pruned'):
        sparkrate.rollback(spec)


def test_run_ids_that_are_refused(spec, fitted, scored):
    sparkrate.promote(spec)
    before = rows_by_run(spec)
    for run, run_id, overrides, message in [
        (fitted, "fit-0", {}, "is the promoted tariff"),
        (fitted, "score-0", {}, "belongs to a score"),
        (scored, "score-0", {"name": "other"}, 'belongs to a score of "test"'),
        *((fitted, bad, {}, "cannot be a run id") for bad in ("", "../up", "a' OR 1", "promoted")),
    ]:
        with pytest.raises(InputError, match=message):
            again(spec, run, run_id, **overrides)
    assert rows_by_run(spec) == before


def test_a_retry_leaves_nothing_of_the_attempt_before(spec):
    assert rows_by_run(spec)["score-0"]["rejects"] == 20
    sparkrate.score(spec, publish_as="score-0")
    assert set(rows_by_run(spec)) == {"fit-0", "score-0"}
    rows = rows_by_run(spec)["score-0"]
    assert (rows["runs"], rows["scores"], rows.get("rejects")) == (1, len(BOOK), None)


def test_without_locks_the_later_attempt_takes_the_run_id_over(spec, fitted, monkeypatch):
    monkeypatch.setattr(RunWriter, "_take_lock", lambda _: None)  # as from two machines
    earlier = draft_of(spec, fitted, "twice")
    copy_tables(earlier, fitted)
    again(spec, fitted, "twice")
    for step in (copy_tables, publish):
        with pytest.raises(SparkrateError, match="started again elsewhere"):
            step(earlier, fitted)
    earlier = draft_of(spec, fitted)
    copy_tables(earlier, fitted)
    assert sparkrate.prune(spec, unfinished_hours=0) == [earlier.run_id]
    with pytest.raises(SparkrateError, match="or pruned"):
        publish(earlier, fitted)
    assert rows_by_run(spec)["twice"] == rows_by_run(spec)["fit-0"]


def test_a_newer_format_is_neither_read_nor_changed(spec, command):
    DeltaTable(spec.parent / "out" / "runs").update(
        {"format_version": "99"}, predicate="kind = 'fit'"
    )
    before = rows_by_run(spec)
    for step in ("show", "score", "fit", "promote", "prune"):
        status, _, errors = command(step, spec)
        assert status == 2
        assert re.search("has format 99, .* Upgrade sparkrate", errors)
    assert rows_by_run(spec) == before


def test_another_spec_shares_the_output_and_reads_its_input_at_one_version(spec, monkeypatch):
    book = spec.parent / "delta"
    write_delta(book, BOOK.assign(exposure=BOOK.exposure.mask(BOOK.id == 5, -1)))
    prepare = Tables.prepare

    def prepare_and_overwrite(tables):  # the source is open by then, and no row of it is read
        prepare(tables)
        write_delta(book, BOOK.head(100).assign(zone="moon"), mode="overwrite")

    monkeypatch.setattr(Tables, "prepare", prepare_and_overwrite)
    overrides = {
        "name": "other",
        "factors": {"ZONE": {"column": "zone"}, "fold": {}},
        "frequency": {"glm": {"terms": ["ZONE", "fold"]}},
    }
    other = sparkrate.fit(spec, policies=book, overrides=overrides)
    assert [version for _, version in stored_run(other).record["input_versions"]] == ["delta:0"]
    assert stored_run(other).record["rows_read"] == len(BOOK)
    assert stored_run(other).rows("rejects")["id"].to_pylist() == ["5"]
    cells = {run.run_id: stored_run(run).rows("cells") for run in (other, sparkrate.open_run(spec))}
    assert cells[other.run_id].column_names[:2] == ["ZONE", "fold"]
    assert set(cells[other.run_id]["ZONE"].to_pylist()) == set("abcd")
    assert cells["fit-0"].column_names[:3] == ["zone", "fuel", "age"]


def test_a_folder_has_current_views_and_the_manuals_query(spark, spec, scored):
    spark.sql(f"CREATE SCHEMA bi LOCATION '{spec.parent / 'bi'}'")
    output = {"path": "out", "views": "bi"}
    latest = again(spec, scored, output=output)
    other = again(spec, scored, name="other")
    copy_tables(draft_of(spec, scored), scored)  # and never published
    counts = spark.table("bi.current_scores").groupBy("spec_name", "run_id").count().collect()
    rows = len(DRIFTED) - 20
    assert set(map(tuple, counts)) == {("test", latest.run_id, rows), ("other", other.run_id, rows)}

    manual = (ROOT / "docs" / "nightly-operation.md").read_text()
    (query,) = re.findall(r"```sql\n(SELECT \* FROM delta.*?)```", manual, re.S)
    query = query.replace("/data/motor", str(spec.parent / "out")).replace("'motor'", "'test'")
    assert [row.run_id for row in spark.sql(query).collect()] == [latest.run_id] * rows

    # As a release without monitoring left it.
    runs = f"delta.`{spec.parent / 'out' / 'runs'}`"
    spark.sql(f"ALTER VIEW bi.current_runs AS SELECT * FROM {runs} WHERE kind <> 'monitor'")
    monitored = sparkrate.monitor(spec, overrides={"output": output})
    found = spark.table("bi.current_runs").where("kind = 'monitor'").collect()
    assert [row.run_id for row in found] == [monitored.run_id]


def shares(book):
    return book.groupby("zone").exposure.sum() / book.exposure.sum()


def test_drift_is_reported(scored):
    found = stored_run(scored).rows("drift").to_pandas().fillna({"factor": "", "level": ""})
    found = found.set_index(["measure", "factor", "level"]).sort_index()
    used = DRIFTED.query("zone != 'moon'")
    before, now = shares(BOOK), shares(used)
    np.testing.assert_allclose(found.loc["share", "zone"][["fitted", "scored"]].T, [before, now])
    assert found.drift["psi", "zone", "d"] == pytest.approx((now - before) @ np.log(now / before))
    assert found.drift["unseen", "zone", ""] == pytest.approx(20 / len(DRIFTED))
    glm = sm.GLM(BOOK.claim_count, dummies(BOOK), sm.families.Poisson(), exposure=BOOK.exposure)
    mean = np.average(np.exp(dummies(used) @ glm.fit().params.to_numpy()), weights=used.exposure)
    assert list(found.loc["frequency", "", ""][["fitted", "scored"]]) == pytest.approx(
        [BOOK.claim_count.sum() / BOOK.exposure.sum(), mean]
    )
    assert sum("Since the fit" in warning for warning in scored.warnings) == 2


def test_drift_past_a_threshold_publishes_nothing(spec):
    before = rows_by_run(spec)
    limits = {"max_psi": 0.1, "max_unseen_share": 0.001, "max_frequency_change": 0.05}
    with pytest.raises(InputError) as refusal:
        sparkrate.score(
            spec, policies=DRIFTED, publish_as="score-0", overrides={"scoring.drift": limits}
        )
    assert sorted(re.findall(r"scoring\.drift\.(\w+)", str(refusal.value))) == sorted(limits)
    share = float(re.search(r'"d" went .* to ([\d.]+)%', str(refusal.value))[1]) / 100
    assert share == round(shares(DRIFTED.query("zone != 'moon'"))["d"], 3)
    assert rows_by_run(spec) == before


def test_the_premium_threshold():
    limits = Drift(max_premium_change=0.1)
    with pytest.raises(InputError, match="has no premium"):
        Baseline.of(Mix({}, {"frequency": 0.1}), limits, "fit-0")
    baseline = Baseline.of(Mix({}, {"frequency": 0.1, "premium": 200.0}), limits, "fit-0")
    (finding,) = baseline.compare(Mix({}, {"premium": 210.0}), {}, 1).measures
    assert finding.drift == pytest.approx(0.05)
    with pytest.raises(InputError, match=r"mean premium went from 200 to 170 \(-15.0%\)"):
        baseline.compare(Mix({}, {"premium": 170.0}), {}, 1)
