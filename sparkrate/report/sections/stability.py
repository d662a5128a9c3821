"""The section on whether the factors' relativities hold over the years."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from sparkrate.diagnostics.stability import FALSE_ALARMS
from sparkrate.report.grids import picked
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.elements import Element, picture, records

MOST_CHARTS = 8


def stability(report_data: ReportData) -> Iterator[Element]:
    if (tests := report_data.table("stability")).empty:
        return
    tested = records(tests.dropna(subset="p_value").sort_values("p_value"))
    if not tested:
        yield "There are too few claims to compare any factor's relativities between the years."
        return
    flagged = sum(test["flagged"] for test in tested)
    yield (
        f"Of {len(tested)} tested, {flagged or 'none'} {'have' if flagged > 1 else 'has'} "
        "relativities that differ between the years by more than chance. If all were stable, one "
        f"fit in {1 / FALSE_ALARMS:.0f} would flag any."
    )
    columns = {"model": "", "factor": "", "df": "df|,.0f", "f": "F|.2f", "p": "", "verdict": ""}
    yield picked("The least stable first", list(map(_row, tested)), columns | {"furthest off": ""})
    if len(untested := tests[tests["p_value"].isna()]):
        names = (f"{own['factor']} in {own['model']}" for own in records(untested))
        yield f"There are too few claims to test {', '.join(names)}."
    caption = (
        "Each line should stay near its dotted one, the model's relativity, within its 95% "
        "intervals. What all levels share in a year is taken out. Of many levels, the largest are "
        "drawn, and the one that is furthest off."
    )
    for test in tested[:MOST_CHARTS]:
        subject = {"factor": test["factor"], "model": test["model"]}
        yield from picture(report_data, "relativities_by_year", caption, wide=True, **subject)
    if len(tested) > MOST_CHARTS:
        yield 'In Python, run.chart("relativities_by_year", factor, model) draws the others.'


def _row(test: dict[str, Any]) -> dict[str, Any]:
    worst = f"{test['worst_level']} in {test['worst_year']:.0f}, {test['worst_change']:+.0%}"
    return test | {
        "p": "< 0.0001" if test["p_value"] < 0.0001 else f"{test['p_value']:.4f}",
        "verdict": "differs" if test["flagged"] else "consistent",
        "furthest off": worst if test["flagged"] else "",
    }
