import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sparkrate.errors import InputError
from sparkrate.portfolio.levels import MISSING, Factor
from sparkrate.pricing.prediction.cells import Cells
from sparkrate.pricing.prediction.coverage import coverage_table
from sparkrate.pricing.prediction.regions import check_size, nearest, power_normal_predictions
from sparkrate.spec.prediction import Prediction
from tests.support import running_jobs_on

FACTORS = [
    Factor("Driver Age", "age", ("< 30", "[30, 60)", ">= 60", MISSING), 1, (30, 60)),
    Factor("method", "method", tuple("abcde"), 2),
    Factor("zone", "zone", tuple("1234567"), 0),
]
RULES = Prediction(neighbours=80, level=0.9, ordinal=["Driver Age", "zone"])


def cells():
    random = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([f.levels for f in FACTORS], names=[f.name for f in FACTORS])
    table = index.to_frame(index=False).assign(exposure=random.uniform(500, 1000, len(index)))
    table["claim_count"] = random.poisson(table.exposure * (0.05 + 0.01 * table.zone.astype(int)))
    return table.assign(claim_amount=random.gamma(2 * table.claim_count, 500))


def predict(table, rules=RULES, mode="driver"):
    return power_normal_predictions(pa.Table.from_pandas(table), FACTORS, rules, mode)


@pytest.fixture(scope="module")
def predicted():
    return predict(cells())


def test_each_cell_has_an_interval_and_a_region_in_and_out_of_sample(predicted):
    intervals, regions = (table.to_pandas() for table in predicted.tables.values())
    assert list(intervals)[:4] == ["Driver_Age", "method_", "zone", "method"]
    given = pd.concat([cells()] * 2, ignore_index=True)
    assert list(intervals.out_of_sample) == [False] * 140 + [True] * 140
    assert list(regions.method_) == list(given.method)
    np.testing.assert_allclose(intervals.observed, given.claim_amount / given.exposure)
    np.testing.assert_allclose(regions.observed_rate * regions.observed_size, intervals.observed)
    assert 0.8 < intervals.eval("lower <= observed <= upper").mean() < 0.97
    assert (intervals.upper - intervals.lower).mean() < intervals.observed.mean()
    summary = json.loads(json.dumps(predicted.summary))
    assert summary["region_coverage"] == regions.covered[:140].mean()
    assert (summary["dimensions"], predicted.warnings) == (9, [])


def test_spark_and_the_order_of_rows_change_nothing(predicted, spark):
    with running_jobs_on(spark):
        found = predict(cells().sample(frac=1, random_state=0), mode="distributed")
    for name, table in predicted.tables.items():
        pd.testing.assert_frame_equal(found.tables[name].to_pandas(), table.to_pandas())


def test_out_of_sample_a_cell_has_no_say_in_its_own_interval(predicted):
    table = cells()
    table.loc[17, ["claim_count", "claim_amount"]] = 0
    before, after = (
        result.tables["prediction_intervals"]["upper"].to_numpy()
        for result in (predicted, predict(table))
    )
    assert after[140 + 17] == pytest.approx(before[140 + 17], rel=1e-9)
    assert after[17] != pytest.approx(before[17], rel=1e-3)
    assert list(nearest(np.array([[0.0], [3], [1], [2], [1], [3]]), 3, 3)) == [1, 2, 4]


def test_banded_factors_are_numbers_and_the_others_indicators():
    table = pa.Table.from_pandas(cells().assign(claim_count=0, claim_amount=0.0))
    sample = Cells.of(table, FACTORS, None).sample
    assert list(sample[35 + 7 + 2]) == [2, 0, *[1, 0, 0, 0], *[0, 1, 0, 0, 0, 0], 0, 0]
    assert list(sample[-1, :2]) == [1, 1]


def test_cells_that_allow_no_fit_get_a_warning():
    same_size = predict(cells().assign(claim_amount=lambda d: d.claim_count * 100.0)[:40])
    few = predict(cells().assign(exposure=lambda d: d.exposure * (d.index < 12)))
    assert "does not vary" in same_size.warnings[0]
    assert "128 cells with no exposure" in few.warnings[0]
    assert "needs more than 19 cells" in few.warnings[1]
    for found in (same_size, few, predict(cells()[:0])):
        assert [len(table) for table in found.tables.values()] == [0, 0]
        assert len(coverage_table(found.tables["prediction_intervals"])) == 0


@pytest.mark.parametrize(
    ("count", "levels", "rules", "message"),
    [
        (20_001, 2, {}, "at most 20,000"),
        (500, 60, {}, "61 dimensions"),
        (500, 30, {"neighbours": 40}, "at least 41"),
        (500, 2, {"ordinal": "zoen"}, 'Did you mean "zone"'),
    ],
)
def test_limits(count, levels, rules, message):
    zone = Factor("zone", "zone", tuple(map(str, range(levels))), 0)
    with pytest.raises(InputError, match=message):
        check_size(count, [zone], Prediction(**rules))


def test_coverage_by_hand():
    intervals = {
        "method": ["compound"] * 4 + ["power_normal"],
        "out_of_sample": [True] * 4 + [False],
        "exposure": [2.0, 9, 10, 10, 0.5],
        "lower": [0.0, 1, 2, None, 0],
        "upper": [4.0, 3, 8, None, 1],
        "observed": [0.0, 5, 1, 1, 1],
    }
    assert [tuple(row.values()) for row in coverage_table(pa.table(intervals)).to_pylist()] == [
        ("compound", True, "all", 3, 21, 1 / 3, 1 / 3, 1 / 3, 4),
        ("compound", True, "[1, 10)", 2, 11, 0.5, 0, 0.5, 3),
        ("compound", True, "[10, 100)", 1, 10, 0, 1, 0, 6),
        ("power_normal", False, "all", 1, 0.5, 1, 0, 0, 1),
        ("power_normal", False, "< 1", 1, 0.5, 1, 0, 0, 1),
    ]
