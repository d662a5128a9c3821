"""Today's code gives the results that release 0.2.0 gave, as record.py recorded them."""

import pytest

from .comparing import FITTED, differences
from .corrected import is_corrected, without_corrections
from .record import recorded
from .running import CASES, results_of

RUNS = [
    *((name, "auto") for name in CASES),
    *(
        pytest.param(name, "distributed", marks=pytest.mark.spark)
        for name, case in CASES.items()
        if case.get("distributed")
    ),
]


@pytest.mark.parametrize(("name", "mode"), RUNS)
def test_results_are_those_of_the_release(name, mode, tmp_path):
    found, old = (
        without_corrections(name, own) for own in (results_of(name, tmp_path, mode), recorded(name))
    )
    lines = differences(found, old, CASES[name].get("tolerance", FITTED))
    lines = [line for line in lines if not is_corrected(name, line)]
    assert not lines, "\n".join(lines[:40])


@pytest.mark.parametrize(
    ("label", "column", "change"),
    [
        ("score/scores", "frequency", lambda value: value * (1 + 1e-6)),
        ("fit/models", "cv_deviance", lambda value: value * (1 + 1e-6)),
        ("fit/risk_classes", "rank", lambda value: value + 1),
        ("fit/rejects", "reason", str.upper),
        ("fit/runs", "exposure_used", lambda value: value + 1e-5),
    ],
)
def test_one_changed_value_is_noticed(label, column, change):
    found = recorded("text_ids")
    found[label][column][0] = change(found[label][column][0])
    lines = differences(found, recorded("text_ids"))
    assert any(line.startswith(f"{label}.{column}") for line in lines)


def test_row_order_and_new_columns_are_no_difference():
    found = recorded("text_ids")
    scores = {name: values[::-1] for name, values in found["score/scores"].items()}
    found["score/scores"] = scores | {"added": scores["frequency"]}
    assert not differences(found, recorded("text_ids"))


def test_a_new_key_of_a_tariff_is_no_difference_and_a_lost_one_is():
    found = recorded("text_ids")
    found["fit/tariff"]["added"] = 1
    assert not differences(found, recorded("text_ids"))
    del found["fit/tariff"]["model"]
    assert differences(found, recorded("text_ids")) == ["fit/tariff: lacks the keys ['model']"]


def test_warnings_may_be_added_and_moved_but_not_lost():
    def with_warnings(*warnings):
        results = recorded("text_ids")
        results["fit/runs"]["warnings"] = [list(warnings)]
        return results

    assert not differences(with_warnings("new", "b", "a"), with_warnings("a", "b"))
    assert differences(with_warnings("new", "b"), with_warnings("a", "b"))
