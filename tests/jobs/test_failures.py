"""Real processes, killed at each of their writes, or stopped while another runs."""

import itertools
import shutil
import signal
import time

import psutil
import pytest

import sparkrate
from sparkrate.api.run import stored_run
from tests.jobs.outputs import BOOK, again, rows_by_run, write_spec


@pytest.fixture(scope="module")
def first_night(tmp_path_factory):
    spec = write_spec(tmp_path_factory.mktemp("first"), risk_classes=False)
    sparkrate.fit(spec, publish_as="fit-0")
    sparkrate.score(spec, publish_as="score-0")
    return spec.parent


@pytest.fixture
def spec(first_night, tmp_path):
    return shutil.copytree(first_night, tmp_path / "copy") / "spec.yaml"


def latest(spec, kind):
    return sparkrate.open_run(spec, kind=kind).run_id


def stopped(client):
    process = psutil.Process(client.process.pid)
    while process.status() != psutil.STATUS_STOPPED:
        assert client.process.is_alive(), client.finish()
        time.sleep(0.05)
    return client


@pytest.mark.parametrize("kind", ["fit", "score"])
def test_killed_at_each_write_and_retried(spec, start, kind):
    before, run_id = rows_by_run(spec), "scheduled__2025-01-01T02:00:00+00:00"
    for write in itertools.count(1):
        client = start(kind, spec, "--run-id", run_id, at_write=(write, signal.SIGKILL))
        status, log = client.finish()
        assert status == -signal.SIGKILL, log
        if latest(spec, kind) == run_id:  # killed after its last write
            break
        assert latest(spec, kind) == f"{kind}-0"
        assert sparkrate.list_runs(spec)[0]["status"] == "unfinished"
    assert write >= len(before[f"{kind}-0"])
    assert rows_by_run(spec) == before | {run_id: before[f"{kind}-0"]}


def test_the_run_after_a_killed_one_succeeds_and_pruning_clears_up(spec, start):
    before = rows_by_run(spec)
    assert start("score", spec, at_write=(2, signal.SIGKILL)).finish()[0] == -signal.SIGKILL
    (killed,) = set(rows_by_run(spec)) - set(before)
    assert rows_by_run(spec)[killed]["scores"] == len(BOOK)
    run = sparkrate.score(spec)
    assert sparkrate.prune(spec) == []  # for all that another machine knows, it is under way
    assert sparkrate.prune(spec, unfinished_hours=0) == [killed]
    assert rows_by_run(spec) == before | {run.run_id: before["score-0"]}


def test_a_published_run_stands_until_its_replacement_is_ready(spec, start):
    before = rows_by_run(spec)
    BOOK.head(50).to_parquet(fewer := spec.parent / "fewer.parquet")
    rerun = ("score", spec, "--policies", fewer, "--run-id", "score-0")
    assert start(*rerun, at_write=(2, signal.SIGKILL)).finish()[0] == -signal.SIGKILL
    assert rows_by_run(spec)["score-0"] == before["score-0"]
    assert sparkrate.score(spec, policies=fewer, publish_as="score-0").table("scores").count() == 50
    (left_by_the_kill,) = sparkrate.prune(spec, unfinished_hours=0)
    assert left_by_the_kill.startswith("score-0~")
    assert rows_by_run(spec) == before | {"score-0": before["score-0"] | {"scores": 50}}


def test_two_fits_at_once_both_publish_whole_into_a_new_output(spec, start):
    whole = rows_by_run(spec)["fit-0"]
    shutil.rmtree(spec.parent / "out")
    for client in [start("fit", spec), start("fit", spec)]:
        status, log = client.finish()
        assert status == 0, log
    assert list(rows_by_run(spec).values()) == [whole, whole]


def test_a_run_under_way_keeps_its_id_its_rows_and_its_tariff(spec, start, command):
    scoring = stopped(start("score", spec, "--run-id", "slow", at_write=(2, signal.SIGSTOP)))
    assert sparkrate.list_runs(spec)[0]["status"] == "under way"
    status, _, errors = command("score", spec, "--run-id", "slow")
    assert (status, "under way in another process" in errors) == (1, True)

    newer = again(spec, sparkrate.open_run(spec))
    stored_run(newer).tables.delete(
        "runs", ["score-0"]
    )  # so that no published score holds the tariff
    assert sparkrate.prune(spec, keep=1, unfinished_hours=0) == ["score-0"]
    scoring.resume()
    assert scoring.finish()[0] == 0
    assert set(rows_by_run(spec)) == {"fit-0", newer.run_id, "slow"}
    assert rows_by_run(spec)["slow"]["scores"] == len(BOOK)
