"""The sections on the search: what it kept, and the evidence on what it left out."""

from __future__ import annotations

from collections.abc import Iterator

from sparkrate.markup import Grid
from sparkrate.portfolio.fine_levels import axes_of
from sparkrate.report import search
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.elements import Element, Folded, Heading, picture, records, under

# Drawing takes the time, so this bounds it. What is left out is one call away in Python.
MOST_DROPPED_CHARTS = 24
_DROPPED = (
    "The model does not rate by this factor. If the diamonds stay near the dots over the tall "
    "bars, the other factors already explain what it shows."
)


def found(report_data: ReportData) -> Iterator[Element]:
    if not (searches := report_data.summary.get("search")):
        return
    yield (
        "The fit searched for bands, groups and interactions, and kept those that help to predict "
        "claims. " + search.validation_sentence(report_data.summary)
    )
    yield search.GAIN
    for own in searches:
        yield _heading(own)
        yield " ".join(search.sentences_of(own))
        if (grid := search.kept_grid(own)).rows:
            yield grid


def left_out(report_data: ReportData) -> Iterator[Element]:
    searches = report_data.summary.get("search", [])
    charts = MOST_DROPPED_CHARTS // max(len(searches), 1)
    for own in searches:
        elements = [*_dropped(report_data, own, charts), *_pairs(report_data, own["model"])]
        yield from under(_heading(own), elements)


def _heading(own: search.Search) -> Heading:
    subject = search.subject_of(own)
    return Heading(subject[0].upper() + subject[1:])


def _dropped(report_data: ReportData, own: search.Search, charts: int) -> Iterator[Element]:
    if not (dropped := search.dropped_factors(own)):
        return
    yield f"These factors added too little to the others, and were dropped: {', '.join(dropped)}."
    model, one_way = own["model"], report_data.table("one_way", model=own["model"])
    known = set(one_way.get("factor", ()))
    names = [name for factor in dropped for name in (factor, *axes_of(factor)) if name in known]
    for name in names[:charts]:
        yield from picture(report_data, "actual_expected", _DROPPED, factor=name, model=model)
    if len(names) > charts:
        yield 'In Python, run.chart("actual_expected", factor, model) draws the others.'


def _pairs(report_data: ReportData, model: str) -> Iterator[Element]:
    if (pairs := report_data.table("interactions", model=model)).empty:
        return
    pairs = pairs.sort_values(["kept", "gain"], ascending=False)
    pairs = pairs.astype(object).where(pairs.notna(), None)
    rows = [
        (search.pair_name(row), "yes" if row["kept"] else "no", row["gain"], row["validated_gain"])
        for row in records(pairs)
    ]
    columns = {"pair": "", "kept": "", "gain": "z,.1f", "gain in cross-validation": "z,.1f"}
    title = "The gain of every pair that was tried"
    yield Folded(title, Grid(title, columns, rows, most=len(rows)))
