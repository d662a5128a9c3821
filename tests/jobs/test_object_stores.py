"""S3, as moto's server on loopback plays it, with made-up keys and no Java."""

import gzip
import io
import os
import subprocess
import sys
import uuid

import boto3
import pandas as pd
import pytest
from moto.server import ThreadedMotoServer

import sparkrate
from sparkrate import InputError
from sparkrate.api.run import stored_run
from sparkrate.compute.object_stores import opens_without_spark
from sparkrate.sources import text_files
from tests.delta_tables import read_delta, write_delta
from tests.jobs.outputs import BOOK, FEW_TABLES, write_spec


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "AWS_ACCESS_KEY_ID": "made-up",
            "AWS_SECRET_ACCESS_KEY": "made-up-too",
            "AWS_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        yield boto3.client("s3")
    server.stop()


@pytest.fixture
def bucket(s3):
    s3.create_bucket(Bucket=(name := uuid.uuid4().hex))
    return name


def csv_of(rows):
    return rows.to_csv(index=False).encode()


def parquet_of(rows):
    rows.to_parquet(file := io.BytesIO(), index=False)
    return file.getvalue()


def coefficients(run):
    return stored_run(run).rows("coefficients").to_pandas().set_index(["term", "level"]).estimate


def published(bucket, table):
    return read_delta(f"s3://{bucket}/out/{table}").to_pandas()


def test_every_form_of_source_gives_the_local_fit(s3, bucket, tmp_path, monkeypatch):
    spec = write_spec(tmp_path, **FEW_TABLES)
    expected = coefficients(sparkrate.fit(spec))
    objects = {
        "one file é.csv": csv_of(BOOK),
        "packed.csv.gz": gzip.compress(csv_of(BOOK)),
        "no_extension": parquet_of(BOOK),
        "parts/a.csv": csv_of(BOOK[:700]),
        "parts/b.csv": csv_of(BOOK[700:]),
        "parts/b.txt": b"notes",
        "zones/_SUCCESS": b"",
        "zones/_temporary/0/part.parquet": parquet_of(BOOK),
        **{
            f"zones/zone={zone}/part": parquet_of(rows.drop(columns="zone"))
            for zone, rows in BOOK.groupby("zone")
        },
    }
    for key, body in objects.items():
        s3.put_object(Bucket=bucket, Key=key, Body=body)
    delta = f"s3://{bucket}/zone=north/delta"
    write_delta(delta, BOOK, partition_by=["fuel"])
    monkeypatch.setattr(text_files, "WHOLE_FILE_BYTES", 2**15)  # so that the first file is cut
    monkeypatch.setattr(text_files, "STRETCH_BYTES", 2**15)
    for name in (*list(objects)[:3], "parts/*.csv", "zones/", "zone=north/delta"):
        found = coefficients(sparkrate.fit(spec, policies=f"s3://{bucket}/{name}"))
        pd.testing.assert_series_equal(found, expected, atol=1e-10, obj=name)


@pytest.mark.slow
def test_two_writers_at_once_and_then_a_runs_whole_life(bucket, tmp_path):
    spec = write_spec(tmp_path, output=f"s3://{bucket}/out", **FEW_TABLES)
    fit = [sys.executable, "-m", "sparkrate", "fit", spec, "--run-id"]
    without_java = os.environ | {"JAVA_HOME": str(tmp_path)}
    writers = [subprocess.Popen([*fit, name], env=without_java) for name in ("one", "two")]
    assert [writer.wait(300) for writer in writers] == [0, 0]
    local = stored_run(sparkrate.fit(spec, overrides={"output": "out"}))
    for name in ("one", "two"):
        run = stored_run(sparkrate.open_run(spec, name))
        assert {table: run.count(table) for table in local.columns} == {
            table: local.count(table) for table in local.columns
        }

    sparkrate.promote(spec, "one")
    night = "2026-01-01T02:00+00:00"
    sparkrate.score(spec, policies=BOOK.head(10), publish_as=night)
    sparkrate.score(spec, publish_as=night)
    scores = published(bucket, "scores").sort_values("id", key=pd.to_numeric)
    assert set(scores.run_id) == {night}
    assert list(scores.frequency) == pytest.approx(list(local.tariff.score(BOOK).frequency))
    sparkrate.fit(spec, publish_as="three")
    assert sparkrate.prune(spec, keep=1) == ["two"]
    assert set(published(bucket, "tariffs").run_id) == {"one", "three"}


def test_what_is_missing_or_cut_off_is_named(s3, bucket, tmp_path):
    spec = write_spec(tmp_path)
    s3.put_object(Bucket=bucket, Key="cut.csv.gz", Body=gzip.compress(csv_of(BOOK))[:-2000])
    for key, address, message in [
        ("output", "s3://no-such-bucket/out", "its bucket does not exist"),
        ("policies.source", "s3://no-such-bucket/a.csv", "its bucket does not exist"),
        ("policies.source", f"s3://{bucket}/absent.csv", "it does not exist"),
        ("policies.source", f"s3://{bucket}/cut.csv.gz", "it is cut off"),
    ]:
        with pytest.raises(InputError, match=f"{address}.*{message}"):
            sparkrate.fit(spec, overrides={key: address})


def test_a_spark_with_a_connector_of_its_own_keeps_it(spark):
    addresses = ("s3://a/b", "gs://a/b", "s3a://a/b", "s3://key:secret@a/b", "/a/b")
    assert list(map(opens_without_spark, addresses)) == [True, True, False, False, False]
    spark.conf.set("fs.gs.project.id", "made-up")
    try:
        assert list(map(opens_without_spark, addresses[:2])) == [True, False]
    finally:
        spark.conf.unset("fs.gs.project.id")


def test_odd_addresses_are_read_or_refused_plainly(s3, bucket, tmp_path, monkeypatch):
    (folder := tmp_path / "work [1]").mkdir()
    monkeypatch.chdir(folder)  # which has no bearing on an output elsewhere
    spec = write_spec(tmp_path, output=f"s3://{bucket}/out", **FEW_TABLES)
    s3.put_object(Bucket=bucket, Key="book [2].csv", Body=csv_of(BOOK))
    s3.put_object(Bucket=bucket, Key="book 3.csv", Body=csv_of(BOOK[:1500]))
    for name, rows in [("book [2].csv", len(BOOK)), ("book [3].csv", 1500)]:
        run = sparkrate.fit(spec, policies=f"s3://{bucket}/{name}")
        assert stored_run(run).record["rows_read"] == rows
    for key, address, message in [
        ("output", f"s3://{bucket}/a#1", 'that path has "#"'),
        ("output", f"s3://{bucket}//out", "a slash too many"),
        ("policies.source", f"s3://{bucket}//book 3.csv", "a slash too many"),
    ]:
        with pytest.raises(InputError, match=message):
            sparkrate.fit(spec, overrides={key: address})
    with pytest.raises(InputError, match="no-such-bucket/out: its bucket does not exist"):
        sparkrate.list_runs(spec, overrides={"output": "s3://no-such-bucket/out"})


def test_a_single_node_of_databricks_keeps_its_own_connectors(monkeypatch):
    monkeypatch.setattr("sparkrate.compute.object_stores.on_one_machine", lambda: True)
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "16.4")
    assert not opens_without_spark("s3://a/b")
