"""The driver and the executors give one result, however the rows arrive."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sparkrate.compute import machine, placement
from sparkrate.compute.dataset import Workspace
from sparkrate.compute.disk_dataset import DiskDataset
from sparkrate.compute.spark_dataset import MOST_RESULTS, SparkDataset
from tests.support import compare_models, estimates, portfolio, read, spec_for

DATA = portfolio(6000, zero_share=0.3, fleet_alpha=2)
MODELS = {
    "glm": {"terms": ["zone", "fuel", "age"]},
    "zip": {"family": "zip", "terms": ["zone", "fuel", "age"], "zero_terms": ["fuel"]},
    "by zone": {"terms": ["fuel", "age"], "random": {"zone": "gamma"}},
    "by fleet": {"terms": ["zone", "fuel", "age"], "random": {"fleet": "gamma"}},
}


def fitted(policies, mode, models=MODELS):
    chosen = {name: MODELS[name] for name in models}
    spec = spec_for(frequency=chosen, cross_validation={"folds": 3}, engine={"mode": mode})
    return compare_models(spec, policies).models


def assert_same(ours, theirs):
    for name, model in ours.items():
        other = theirs[name]
        np.testing.assert_allclose(estimates(model), estimates(other), atol=1e-8, rtol=0)
        np.testing.assert_allclose(model.covariance, other.covariance, atol=1e-8, rtol=0)
        assert model.statistics == pytest.approx(other.statistics, rel=1e-10)
        assert model.parameters == pytest.approx(other.parameters, rel=1e-8)
        assert model.cv_error("deviance") == pytest.approx(other.cv_error("deviance"), rel=1e-10)


def test_every_model_agrees_on_shuffled_partitions(spark):
    shuffled = spark.createDataFrame(DATA.sample(frac=1, random_state=0)).repartition(3)
    assert_same(fitted(shuffled, "distributed"), fitted(DATA, "driver"))


@pytest.mark.parametrize("mode", ["auto", "distributed"])
def test_parquet_agrees_whether_arrow_or_spark_reads_it(spark, tmp_path, mode):
    for zone, rows in DATA.groupby("zone"):  # so that no file has all levels
        rows.to_parquet(tmp_path / f"{zone}.parquet", index=False, row_group_size=500)
    expected = fitted(DATA, "driver", ["glm"])
    assert_same(fitted(tmp_path, mode, ["glm"]), expected)
    assert_same(fitted(spark.read.parquet(str(tmp_path)).where("id >= 0"), mode, ["glm"]), expected)


def test_auto_leaves_what_does_not_fit_on_disk_or_else_on_the_executors(
    spark, tmp_path, monkeypatch
):
    DATA.to_parquet(tmp_path / "policies.parquet")
    spec = spec_for(tmp_path, frequency={"zip": MODELS["zip"]})
    small = read(spec)
    small.rows()
    assert small.mode == "driver"
    monkeypatch.setattr(placement, "DRIVER_BYTES", 20_000)
    on_disk = read(spec)
    assert isinstance(on_disk.rows(), DiskDataset)
    assert on_disk.mode == "driver"
    assert_same(fitted(tmp_path, "auto"), fitted(DATA, "driver"))
    monkeypatch.setattr(placement, "free_bytes", lambda: 20_000)
    large = read(spec)
    assert isinstance(large.rows(), SparkDataset)
    assert not isinstance(large.cells, SparkDataset)
    assert large.sums == pytest.approx(small.sums)


def test_one_machine_takes_thousands_of_partitions_as_a_few_blocks(spark):
    rows = spark.range(6000, numPartitions=2000).selectExpr("id % 3 AS zone", "id % 2 AS claims")
    spec = {
        "name": "test",
        "policies": {"claim_count": "claims"},
        "factors": {"zone": {}},
        "frequency": {"zip": {"family": "zip", "terms": ["zone"]}},
    }
    found = read(spec, rows)
    assert (found.sums["rows"], found.sums["claim_count"]) == (6000, 3000)
    assert len(found.blocks.items) <= placement.PARTITIONS_PER_CORE * machine.cores()


def test_few_results_reach_the_driver_however_many_partitions(spark):
    merged_on_driver = []

    def merge(left, right):
        merged_on_driver.append(right)  # executors add to copies of their own
        return left + right

    tasks = SparkDataset.of_tasks(spark, range(3 * MOST_RESULTS), lambda n: [n], Workspace())
    assert tasks.reduce(lambda number: number, merge) == sum(range(3 * MOST_RESULTS))
    assert len(merged_on_driver) < MOST_RESULTS


def test_executors_keep_blas_to_one_thread(spark):
    def threads(_):
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    def allow_two():
        threadpool_limits(2, "blas")
        assert threads(None) == 2
        return threads

    class Counter:
        """Spark starts its workers with one thread. This gives them two as they unpickle it."""

        def __reduce__(self):
            return allow_two, ()

    tasks = SparkDataset.of_tasks(spark, [0, 1], lambda n: [n], Workspace())
    assert tasks.reduce(Counter(), max) == 1
