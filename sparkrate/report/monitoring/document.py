"""The monitoring report: one HTML file that needs no network."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from sparkrate.monitoring.names import ALL, AMOUNT, CAPPED, CLAIM_TYPE, PERIOD, RISK_CLASS
from sparkrate.report.canvas import HALF, WIDE
from sparkrate.report.grids import Rows, picked
from sparkrate.report.monitoring import grids
from sparkrate.report.monitoring.charts import monitoring_chart
from sparkrate.report.monitoring.grids import MEASURE_NAMES, SPLIT_NAMES, Summary
from sparkrate.report.rendering import arranged, render
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.data import provenance, reconciliation
from sparkrate.report.sections.elements import Element, Folded, Heading, Picture

_MOST_ROWS, _MOST_FLAGS = 60, 12
_CAPTIONS = {
    "actual_expected": "A point outside its limits is flagged. A triangle is off the scale.",
    "lift": "The steeper the actual figures rise, the better the tariff tells risks apart.",
    "double_lift": "The tariffs differ most at the ends. The better lies nearer the actual.",
    "relativities": "Both are over the same base level, with the other factors at their bases.",
}


def monitoring_page(data: ReportData, record: Mapping[str, Any]) -> str:
    summary = data.summary["monitoring"]
    factors = dict.fromkeys(data.table("monitoring")["factor"])
    sections = {
        "The portfolio": _book(data, summary),
        "Risk classes": _split(data, RISK_CLASS) if RISK_CLASS in factors else [],
        "Rating factors": _factors(data, [name for name in factors if name not in SPLIT_NAMES]),
        "Lift": _lift(data, summary),
        "Against the other tariff": _comparison(data, summary),
        "Data": reconciliation(data),
        "About this run": provenance(record),
    }
    return render(
        "monitoring.html",
        record=record,
        figures=list(_key_figures(summary, record)),
        verdict=grids.verdict(summary),
        flagged=summary["flags"] and grids.flags_grid(summary, _MOST_FLAGS),
        sections=arranged(sections),
    )


def _key_figures(summary: Summary, record: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield f"{record['exposure_used']:,.0f}", "years of exposure"
    for measure, (book,) in grids.overview_of(summary, ALL).items():
        if measure != CAPPED and book["actual_to_expected"] is not None:
            yield f"{book['actual_to_expected']:.1%}", f"of the expected {MEASURE_NAMES[measure]}"
        if book["loss_ratio"] is not None:
            yield f"{book['loss_ratio']:.1%}", "loss ratio"
    yield f"{summary['flags']:,}", "flagged"


def _book(data: ReportData, summary: Summary) -> Iterator[Element]:
    yield (
        f"{grids.basis(summary)} The limits allow for chance in these claims and in those that "
        "the tariff was fitted on, for overdispersion, and for the number of comparisons."
    )
    for measure, rows in grids.overview_of(summary, ALL, PERIOD, CLAIM_TYPE).items():
        yield grids.levels_grid(rows, MEASURE_NAMES[measure].capitalize())
    if data.table("monitoring", factor=PERIOD)["level"].nunique() > 1:
        yield from _pictures(data, "actual_expected", "monitoring", factor=PERIOD)


def _factors(data: ReportData, names: list[str]) -> Iterator[Element]:
    for name in names:
        yield Heading(name)
        yield from _split(data, name)


def _split(data: ReportData, factor: str) -> Iterator[Element]:
    yield from _pictures(data, "actual_expected", "monitoring", factor=factor)
    rows = data.table("monitoring", factor=factor)
    if len(rows) > _MOST_ROWS:
        rows = rows.sort_values(["flagged", "exposure"], ascending=False)
    yield Folded("The figures", grids.levels_grid(_records(rows), most=_MOST_ROWS, is_mixed=True))


def _lift(data: ReportData, summary: Summary) -> Iterator[Element]:
    yield grids.gini_grid(summary)
    yield from _pictures(data, "lift", "monitoring_lift")


def _comparison(data: ReportData, summary: Summary) -> Iterator[Element]:
    if not summary["comparison"]:
        return
    yield grids.comparison_sentence(summary)
    yield grids.comparison_grid(summary)
    yield from _pictures(data, "double_lift", "monitoring_double_lift")
    table = "monitoring_relativities"
    columns = {"measure": "", "level": "", "relativity": "monitored|.4f"}
    columns |= {"against_relativity": "other tariff|.4f", "change": "difference|+z.1%"}
    for factor in dict.fromkeys(data.table(table)["factor"]):
        yield Heading(factor)
        yield from _pictures(data, "relativities", table, factor=factor)
        rows = _records(data.table(table, factor=factor).sort_values(["measure", "position"]))
        named = [{**row, "measure": MEASURE_NAMES[row["measure"]]} for row in rows]
        yield Folded("The figures", picked("", named, columns, most=_MOST_ROWS))


def _pictures(data: ReportData, name: str, table: str, **factor: str) -> Iterator[Picture]:
    """One for each measure. The capped cost stands for the whole, unless that is flagged."""
    rows = data.table(table, **factor)
    measures = [measure for measure in MEASURE_NAMES if (rows["measure"] == measure).any()]
    is_flagged = "flagged" in rows and rows.loc[rows["measure"] == AMOUNT, "flagged"].any()
    if CAPPED in measures and not is_flagged:
        measures.remove(AMOUNT)
    is_wide = len(measures) == 1 or (bool(factor) and rows["level"].nunique() > 14)
    for measure in measures:
        chart = monitoring_chart(data, name, WIDE if is_wide else HALF, measure=measure, **factor)
        yield Picture(chart.svg(), _CAPTIONS[name], is_wide)


def _records(rows: pd.DataFrame) -> Rows:
    return list(rows.astype(object).where(rows.notna(), None).to_dict("records"))
