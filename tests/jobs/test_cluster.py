"""jobs/fit.py and jobs/score.py through spark-submit, on a standalone cluster on loopback."""

import os
import subprocess
from contextlib import ExitStack

import pandas as pd
import pytest
import yaml

import sparkrate
from sparkrate.api.run import stored_run
from tests.delta_tables import write_delta
from tests.jobs.cluster import Cluster, wait_for
from tests.support import INTERPRETED, portfolio, spec_for

pytestmark = pytest.mark.skipif(os.name != "posix", reason="starts Spark's shell scripts")


@pytest.fixture(scope="module")
def cluster(java, tmp_path_factory):
    with ExitStack() as cleanup:
        yield Cluster(tmp_path_factory.mktemp("cluster"), cleanup)


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    folder = tmp_path_factory.mktemp("submitted")
    (folder / "book").mkdir()
    for fold, rows in portfolio(zero_share=0.3, fleet_alpha=2).groupby("fold"):
        rows.to_parquet(folder / "book" / f"{fold}.parquet", index=False)
    models = {
        "zip": {"family": "zip", "terms": ["zone", "age"]},
        "hglm": {"terms": ["zone", "fuel", "age"], "random": {"fleet": "gamma"}},
    }
    entries = spec_for("book", frequency=models, cross_validation=False, output="out")
    (folder / "spec.yaml").write_text(yaml.safe_dump(entries, sort_keys=False))
    return folder / "spec.yaml"


def test_a_fit_that_loses_an_executor_and_its_scores_equal_local_mode(cluster, spec):
    unshipped = subprocess.run(
        [cluster.python, "-c", "import numpy, sparkrate"],
        cwd=cluster.folder,
        env={},
        capture_output=True,
    )
    assert b"No module named 'sparkrate'" in unshipped.stderr

    fit = cluster.submit("fit", spec, "--set", "engine.mode=distributed")
    wait_for("Fitting zip: ", cluster.folder / "fit.log", fit)  # so both hold cached blocks
    executors = [each for each in cluster.worker.children() if each.name() == "java"]
    assert len(executors) == 2
    executors[0].kill()
    assert "Lost executor" in cluster.finish("fit", fit)
    cluster.finish("score", cluster.submit("score", spec, settings={"spark.cores.max": 1}))

    here = {"output": "local"}
    local = {
        "fit": sparkrate.fit(spec, overrides=here),
        "score": sparkrate.score(spec, overrides=here),
    }
    assert stored_run(sparkrate.open_run(spec)).record["mode"] == "distributed"
    for kind, table, order in [
        ("fit", "coefficients", ["model", "position"]),
        ("fit", "random_effects", ["level"]),
        ("fit", "risk_classes", ["rank"]),
        ("score", "scores", ["id"]),
    ]:
        runs = (sparkrate.open_run(spec, kind=kind), local[kind])
        frames = [stored_run(run).rows(table).to_pandas() for run in runs]
        frames = [frame.sort_values(order, ignore_index=True) for frame in frames]
        assert len(frames[0])
        pd.testing.assert_frame_equal(*frames, rtol=0, atol=1e-8)


def test_without_deltas_jars_the_job_says_what_to_add(cluster, spec):
    log = cluster.finish("fit", cluster.submit("fit", spec, jars=False, master="local"), status=1)
    assert '--jars "$(sparkrate jars)"' in log


def test_a_cluster_with_settings_of_its_own(cluster, spec, tmp_path):
    """It has an extension, a catalog in memory, and a default file system that is not the disk."""
    (tmp_path / "elsewhere").mkdir()
    write_delta(tmp_path / "delta", portfolio())
    settings = INTERPRETED | {
        "spark.sql.extensions": "org.apache.spark.sql.SparkSessionExtensions",
        "spark.hadoop.fs.defaultFS": "viewfs://cluster/",
        "spark.hadoop.fs.viewfs.mounttable.cluster.linkFallback": f"file://{tmp_path}/elsewhere",
    }
    (script := tmp_path / "job.py").write_text(WITH_OWN_SETTINGS)
    job = cluster.submit("own", spec, tmp_path, master="local", script=script, settings=settings)
    log = cluster.finish("own", job)
    assert "schema motor would be in a catalog that Spark keeps in memory" in log
    assert "SparkSessionExtensions,io.delta.sql.DeltaSparkSessionExtension" in log
    scored = stored_run(sparkrate.open_run(spec, kind="score", overrides={"output": tmp_path}))
    assert scored.count("scores") == len(portfolio())
    assert [version for _, version in scored.record["input_versions"]] == ["delta:0"]
    assert not list((tmp_path / "elsewhere").rglob("*.parquet"))


WITH_OWN_SETTINGS = """
import sys
from contextlib import suppress
import sparkrate
from sparkrate.cli.main import main
from sparkrate.compute.session import spark_session
from sparkrate.sources import delta_tables
from sparkrate.store import without_spark

spec, folder = sys.argv[1:]
with suppress(SystemExit):
    main(["fit", spec, "--set", "output={schema: motor}"])
print(spark_session().conf.get("spark.sql.extensions"))
one_model = {"output": folder, "frequency": {"glm": {"terms": ["zone"]}}}
sparkrate.fit(spec, overrides=one_model)
# As with a table that has deletion vectors, Spark now reads and writes.
without_spark.is_available, delta_tables.open_from_log = lambda: False, lambda *_: None
sparkrate.score(spec, policies=f"{folder}/delta", overrides=one_model)
"""
