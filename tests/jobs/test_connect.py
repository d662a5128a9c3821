"""Fit and score as clients of a real Spark Connect server."""

import numpy as np
import pytest
import statsmodels.api as sm

import sparkrate
from sparkrate.api.run import stored_run
from tests.jobs.outputs import BOOK, FEW_TABLES, write_spec
from tests.support import dummies

GLM = sm.GLM(BOOK.claim_count, dummies(BOOK), sm.families.Poisson(), exposure=BOOK.exposure)
FREQUENCIES = np.exp(dummies(BOOK) @ GLM.fit(tol=1e-12).params.to_numpy())


def succeed(client):
    status, log = client.finish()
    assert status == 0, log
    return log


def frequencies(scores):
    return scores.astype({"id": int}).sort_values("id").frequency


def test_catalog_tables_in_and_out(spark, start, tmp_path):
    spark.sql(f"CREATE SCHEMA motor LOCATION '{tmp_path / 'motor'}'")
    spark.createDataFrame(BOOK).write.format("delta").saveAsTable("motor.book")
    source = {"source": {"table": "motor.book"}}
    spec = write_spec(
        tmp_path,
        output={"schema": "motor"},
        policies=source,
        engine={"mode": "distributed"},
        **FEW_TABLES,
    )
    succeed(start("fit", spec))
    # Killed with its scores written, and then retried.
    assert start("score", spec, "--run-id", "night", at_write=(3, 9)).finish()[0] == -9
    assert spark.table("motor.scores").count() == len(BOOK)
    assert [run.kind for run in spark.table("motor.current_runs").collect()] == ["fit"]
    succeed(start("score", spec, "--run-id", "night"))
    assert spark.table("motor.scores").count() == len(BOOK)
    np.testing.assert_allclose(
        frequencies(spark.table("motor.current_scores").toPandas()), FREQUENCIES, rtol=1e-8
    )
    record = stored_run(sparkrate.open_run(spec)).record
    assert (record["mode"], record["input_versions"]) == (
        "distributed",
        [("motor.book", "delta:0")],
    )
    detail = spark.sql("DESCRIBE DETAIL motor.scores").first()
    assert (detail.minReaderVersion, detail.partitionColumns) == (1, ["run_id"])
    assert detail.properties["delta.enableDeletionVectors"] == "false"

    sparkrate.score(spec, policies=BOOK.head(10))
    assert spark.table("motor.current_scores").count() == 10
    promoted = sparkrate.promote(spec)
    assert spark.table("motor.current_promotions").first().tariff_run_id == promoted.run_id
    left = "sparkrate_scratch_20200101000000_0123abcd"
    spark.sql(f"CREATE TABLE motor.{left} (item binary) USING parquet")
    assert sparkrate.prune(spec, keep=1) == ["night", left]
    assert spark.table("motor.scores").count() == 10
    assert not spark.catalog.tableExists(f"motor.{left}")


@pytest.fixture
def serverless(connect_port):
    from tests.jobs.processes import refusing_to_cache

    with refusing_to_cache(connect_port) as gateway:
        yield gateway


def test_scratch_tables_stand_in_for_the_cache(spark, start, serverless, tmp_path):
    port, written = serverless
    spark.sql(f"CREATE SCHEMA scratch LOCATION '{tmp_path / 'scratch'}'")
    spec = write_spec(tmp_path, engine={"mode": "distributed", "scratch": "scratch"})
    assert "scratch tables" in succeed(start("fit", spec, port=port))
    assert {name.partition("_scratch_")[0] for name in written} == {"`scratch`.sparkrate"}
    assert spark.sql("SHOW TABLES IN scratch").count() == 0
    succeed(start("score", spec, port=port))
    scores = stored_run(sparkrate.open_run(spec, kind="score")).rows("scores").to_pandas()
    np.testing.assert_allclose(frequencies(scores), FREQUENCIES, rtol=1e-8)
