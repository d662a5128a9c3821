"""A retry of a published run, stopped at each of its commits as a kill would stop it."""

import itertools
import shutil

import pyarrow.compute as pc
import pytest

import sparkrate
from sparkrate import SparkrateError
from sparkrate.api.run import stored_run
from sparkrate.spec.load import load_spec
from sparkrate.store import replacements, run_writer
from sparkrate.store.delta import Tables
from tests.delta_tables import read_delta
from tests.jobs.outputs import BOOK, FEW_TABLES, rows_by_run, write_spec

WITH_EFFECTS = {"glm": {"terms": ["zone"], "random": {"id": "gamma"}}}


class Killed(BaseException):
    """Nothing in the package catches it, so nothing is tidied up."""


def stopped_at(commit_number, monkeypatch, step):
    """Whether the step ended before it had made so many commits."""
    commit, commits = Tables._commit, itertools.count(1)

    def commit_and_count(*given):
        commit(*given)
        if next(commits) >= commit_number:
            raise Killed

    with monkeypatch.context() as patch:
        patch.setattr(Tables, "_commit", commit_and_count)
        try:
            step()
        except Killed:
            return False
    return True


def latest_scores(spec):
    """As the manual's query finds them."""
    own = read_delta(spec.parent / "out" / "runs").filter(pc.field("kind") == "score")
    latest = own.sort_by("finished_at")["run_id"][-1].as_py()
    return latest, rows_by_run(spec)[latest].get("scores")


@pytest.mark.slow
def test_scores_are_whole_after_a_kill_at_any_commit(tmp_path, monkeypatch):
    (first := tmp_path / "first").mkdir()
    sparkrate.fit(write_spec(first, **FEW_TABLES), publish_as="fit")
    sparkrate.score(first / "spec.yaml", publish_as="night")
    seen = []
    for number in itertools.count(1):
        spec = shutil.copytree(first, tmp_path / str(number)) / "spec.yaml"

        def retry(spec=spec):
            sparkrate.score(spec, policies=BOOK.head(50), publish_as="night")

        if stopped_at(number, monkeypatch, retry):
            break
        assert latest_scores(spec) in [("night", len(BOOK)), ("night", 50)]
        run = stored_run(sparkrate.open_run(spec, kind="score"))
        seen.append(rows := run.record["rows_used"])
        assert (run.record["run_id"], run.count("scores"), run.count("runs")) == ("night", rows, 1)
        sparkrate.prune(spec, unfinished_hours=0)
        assert latest_scores(spec) == ("night", rows)
        assert set(rows_by_run(spec)) == {"fit", "night"}
    assert seen == sorted(seen, reverse=True)
    assert (seen[0], seen[-1]) == (len(BOOK), 50)


def test_a_tariff_is_never_charged_with_the_effects_of_another_fit(tmp_path, monkeypatch):
    spec = write_spec(tmp_path, frequency=WITH_EFFECTS, **FEW_TABLES)
    later = BOOK.assign(claim_count=BOOK.claim_count * 2)
    new = sparkrate.fit(spec, policies=later, overrides={"output": "new"}).tariff.score(BOOK)
    old_tariff = sparkrate.fit(spec, publish_as="fit").tariff
    old = old_tariff.score(BOOK)
    assert not old.frequency.equals(new.frequency)

    def retry():
        sparkrate.fit(spec, policies=later, publish_as="fit")

    tables, found = len(rows_by_run(spec)["fit"]), []
    for number in (tables // 2, 3 * tables // 2, 2 * tables, 10 * tables):
        stopped_at(number, monkeypatch, retry)
        frequency = sparkrate.open_run(spec).tariff.score(BOOK).frequency
        found.append([frequency.equals(own.frequency) for own in (old, new)].index(True))
    assert found == [0, 1, 1, 1]
    with pytest.raises(SparkrateError, match="replaced or pruned after its tariff was loaded"):
        old_tariff.score(BOOK)


@pytest.fixture
def half_retried(tmp_path, monkeypatch):
    """A spec whose score "night" was retried on 50 rows, and killed as soon as that counted."""

    def kill(*_):
        raise Killed

    spec = write_spec(tmp_path, **FEW_TABLES)
    sparkrate.fit(spec, publish_as="fit")
    sparkrate.score(spec, publish_as="night")
    sparkrate.score(spec, publish_as="day")
    with monkeypatch.context() as patch:
        patch.setattr(run_writer, "finish_replacement", kill)
        with pytest.raises(Killed):
            sparkrate.score(spec, policies=BOOK.head(50), publish_as="night")
    return spec


def test_a_retry_that_counts_is_the_latest_run_for_readers_and_pruning(half_retried):
    opened = stored_run(sparkrate.open_run(half_retried, kind="score"))
    assert opened.record["run_id"] == "night"
    assert "unfinished" in {run["status"] for run in sparkrate.list_runs(half_retried)}
    assert sparkrate.prune(half_retried, keep=1, unfinished_hours=0) == ["day"]
    assert latest_scores(half_retried) == ("night", 50)
    assert (len(opened.rows("scores")), opened.count("runs")) == (50, 1)


def test_two_processes_that_finish_one_retry_lose_no_rows(half_retried, monkeypatch):
    tables, staged_rows = Tables(load_spec(half_retried).output), replacements._staged_rows

    def overtaken(*given):
        monkeypatch.setattr(replacements, "_staged_rows", staged_rows)
        replacements.finish_replacement(tables, "night")
        return staged_rows(*given)

    monkeypatch.setattr(replacements, "_staged_rows", overtaken)
    with pytest.raises(SparkrateError, match="meanwhile"):
        replacements.finish_replacement(tables, "night")
    assert latest_scores(half_retried) == ("night", 50)
