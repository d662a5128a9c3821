"""The section on which candidates were selected, and by what margin."""

from __future__ import annotations

from collections.abc import Iterator

from sparkrate.report.model_comparison import comparisons_of
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.elements import Element, Heading


def candidates(report_data: ReportData) -> Iterator[Element]:
    for comparison in comparisons_of(report_data.summary, report_data.fit.tariff.model):
        yield Heading(f"{comparison.title}: {comparison.candidates[0]['model']}")
        yield comparison.finding
        yield comparison.grid()
