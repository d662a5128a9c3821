"""What disks, mounts and a bare installation do wrong, and what sparkrate says or does then."""

import errno
import os
import re
import resource
import signal
import subprocess
import sys
from collections import defaultdict

import pytest
from deltalake import DeltaTable, transaction

import sparkrate
from sparkrate import InputError
from sparkrate.compute import placement
from sparkrate.compute.user_settings import added_to, settings_for_new_session
from sparkrate.store import delta
from tests.jobs.outputs import BOOK, FEW_TABLES, rows_by_run, write_spec

WITHOUT_SPARK = """
import sys
sys.modules["pyspark"] = None
from sparkrate.cli.main import main
for line in sys.stdin:
    try:
        main(line.split())
        print("exit status 0", file=sys.stderr)
    except SystemExit as stop:
        print("exit status", stop.code, file=sys.stderr)
"""


def test_without_the_extra_only_what_needs_spark_fails(tmp_path):
    write_spec(tmp_path)
    steps = ("check", "fit", "promote", "score", "runs", "show", "prune")
    commands = [f"{step} spec.yaml" for step in steps]
    commands += ["init book.parquet --to new.yaml", "export spec.yaml --to tariff.xlsx"]
    settings = ("engine.mode=distributed", "output=hdfs://127.0.0.1/out")
    lines = "\n".join([*commands, *(f"fit spec.yaml --set {setting}" for setting in settings)])
    script = [sys.executable, "-c", WITHOUT_SPARK]
    done = subprocess.run(script, input=lines, cwd=tmp_path, capture_output=True, text=True)
    ends = re.findall(r"(.*?)exit status (\d)", done.stderr, re.S)
    found = [(int(status), "sparkrate[spark]" in errors) for errors, status in ends]
    assert found == [(0, False)] * len(commands) + [(1, True)] * len(settings), done.stderr


def test_a_disk_that_fills_up(tmp_path):
    def limit_file_sizes():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**13, 2**13))

    sparkrate.fit(spec := write_spec(tmp_path))
    before = rows_by_run(spec)
    command = [sys.executable, "-B", "-m", "sparkrate", "score", spec]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit_file_sizes)
    assert done.returncode == 1
    assert f"cannot write to {tmp_path}/out: the disk is full" in done.stderr
    assert rows_by_run(spec) == before


@pytest.mark.skipif(os.getuid() == 0, reason="root may write anywhere")
def test_pruning_a_read_only_output(tmp_path):
    spec = write_spec(tmp_path, risk_classes=False)
    sparkrate.fit(spec), sparkrate.fit(spec)
    subprocess.run(["chmod", "-R", "a-w", tmp_path / "out"], check=True)
    try:
        assert len(sparkrate.list_runs(spec)) == 2
        with pytest.raises(InputError, match=r"cannot write to .*out: this user lacks the right"):
            sparkrate.prune(spec, keep=1)
    finally:
        subprocess.run(["chmod", "-R", "u+w", tmp_path / "out"], check=True)


def test_a_mount_without_hard_links_commits_by_renaming(tmp_path, monkeypatch):
    """deltalake's own links would succeed here, so the test looks at what it is told to do."""
    renames = defaultdict(set)

    def link(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    def watch(owner, name):
        commit = getattr(owner, name)

        def watched(table, *arguments, **keys):
            options = keys.get("storage_options", getattr(table, "_storage_options", None))
            renames[name].add((options or {}).get("allow_unsafe_rename") == "true")
            return commit(table, *arguments, **keys)

        monkeypatch.setattr(owner, name, watched)

    watch(transaction, "create_table_with_add_actions")
    watch(DeltaTable, "create_write_transaction")
    watch(DeltaTable, "delete")
    spec = write_spec(tmp_path, **FEW_TABLES)
    sparkrate.fit(spec, overrides={"output": "with links"})
    assert renames.pop("create_table_with_add_actions") == {False}

    renames.clear()
    monkeypatch.setattr(os, "link", link)
    sparkrate.fit(spec)
    old, new = (sparkrate.score(spec).run_id for _ in range(2))
    assert sparkrate.prune(spec, keep=1) == [old]
    assert rows_by_run(spec)[new]["scores"] == len(BOOK)
    assert list(renames.values()) == [{True}] * 3
    assert not list(tmp_path.glob("out/*/_probe*"))


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [
        ("book.parquet", 10**5, 'column "zone" has a value of over 64 KB, the limit'),
        ("book.csv", 10**5, 'column "zone" has a value of over 64 KB, the limit'),
        ("book.csv", 5 * 10**7, "has a row of over 16 MB, the limit"),
    ],
)
def test_a_value_past_the_limit_is_refused_in_few_words(tmp_path, command, name, size, message):
    spec = write_spec(tmp_path)
    rows = BOOK.assign(zone=BOOK.zone.mask(BOOK.id == 1500, "x" * size))
    (rows.to_csv if name.endswith("csv") else rows.to_parquet)(tmp_path / name, index=False)
    for step in ("check", "fit"):
        status, output, errors = command(step, spec, "--set", f"policies.source={name}")
        assert (status, name in errors, message in errors) == (2, True, True), errors[:500]
        assert len(output + errors) < 2000


def test_databricks_workspace_files_are_refused_for_data(tmp_path, monkeypatch):
    spec = write_spec(tmp_path)
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
    with pytest.raises(InputError, match=r"policies.source: /Workspace/a.csv .* /Volumes"):
        sparkrate.fit(spec, policies="/Workspace/a.csv")
    with pytest.raises(InputError, match=r"output: file:/Workspace/out .* /Volumes"):
        sparkrate.fit(spec, overrides={"output": "file:/Workspace/out"})


def test_a_users_spark_settings_are_added_to(tmp_path, monkeypatch):
    (tmp_path / "spark-defaults.conf").write_text(
        "# spark.app.name no\nspark.sql.extensions   org.Iceberg\nspark.driver.memory=3g\n"
    )
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    monkeypatch.setenv("PYSPARK_SUBMIT_ARGS", "--driver-class-path 'my jdbc.jar' pyspark-shell")
    ours = {
        "spark.sql.extensions": "io.Delta",
        "spark.driver.extraClassPath": "delta.jar",
        "spark.driver.memory": "6g",
        "spark.app.name": "sparkrate",
    }
    assert added_to(settings_for_new_session(), ours) == ours | {
        "spark.sql.extensions": "org.Iceberg,io.Delta",
        "spark.driver.extraClassPath": f"my jdbc.jar{os.pathsep}delta.jar",
        "spark.driver.memory": "3g",
    }


def test_settings_may_come_with_equals_signs_or_in_a_file_of_their_own(tmp_path, monkeypatch):
    (file := tmp_path / "own.conf").write_text("spark.sql.extensions org.Iceberg\n")
    flags = f"--properties-file {file} --driver-class-path=jdbc.jar --conf=spark.a=b=c"
    monkeypatch.setenv("PYSPARK_SUBMIT_ARGS", f"{flags} pyspark-shell")
    assert settings_for_new_session() == {
        "spark.sql.extensions": "org.Iceberg",
        "spark.driver.extraClassPath": "jdbc.jar",
        "spark.a": "b=c",
    }


def test_a_long_value_does_not_get_in_through_a_derived_column(tmp_path):
    spec = write_spec(tmp_path)
    rows = BOOK.assign(area=BOOK.zone.mask(BOOK.id == 1500, "x" * 10**5)).drop(columns="zone")
    with pytest.raises(InputError, match='column "zone" has a value of over 64 KB'):
        sparkrate.fit(spec, policies=rows, overrides={"policies.columns": {"zone": "upper(area)"}})


def test_a_file_of_one_long_line_is_not_called_empty(tmp_path):
    (file := tmp_path / "line.csv").write_text("x" * 2**21)
    with pytest.raises(InputError, match="starts with a line that is too long"):
        sparkrate.fit(write_spec(tmp_path), policies=file)


def test_a_view_cannot_be_pinned_and_the_run_says_so(spark, tmp_path):
    spec = write_spec(tmp_path, **FEW_TABLES)
    spark.read.parquet(str(tmp_path / "book.parquet")).createOrReplaceTempView("unpinned")
    warnings = sparkrate.fit(spec, policies="table:unpinned").warnings
    assert any("unpinned cannot be read at one version" in warning for warning in warnings)


def test_executors_that_do_not_see_the_output_stop_the_run_early(spark, tmp_path, monkeypatch):
    assert placement.executors_see(str(tmp_path))
    # As on a cluster whose nodes have disks of their own, the executors look somewhere else.
    monkeypatch.setattr(delta, "on_one_machine", lambda: False)
    monkeypatch.setattr(delta, "executors_see", lambda path: placement.executors_see(f"/no{path}"))
    spec = write_spec(tmp_path, engine={"mode": "distributed"})
    with pytest.raises(InputError, match="executors do not see the folder"):
        sparkrate.fit(spec)
    assert rows_by_run(spec) == {}


@pytest.mark.java
def test_an_older_spark_gets_one_message(tmp_path, command, monkeypatch):
    monkeypatch.setattr("pyspark.__version__", "3.4.4")
    spec = write_spec(tmp_path, risk_classes=False)
    assert command("fit", spec)[0] == 0
    status, _, errors = command("fit", spec, "--set", "engine.mode=distributed")
    assert (status, "This is Spark 3.4, and sparkrate needs 3.5 or later" in errors) == (1, True)
