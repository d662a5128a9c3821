"""The section on which candidates were selected, and by what margin."""

from __future__ import annotations

from collections.abc import Iterator

from sparkrate.report.model_comparison import comparisons_of, parted_by_rivals, unopposed_grid
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.elements import Element, Heading


def candidates(report_data: ReportData) -> Iterator[Element]:
    comparisons = comparisons_of(report_data.summary, report_data.fit.tariff.model)
    contested, unopposed = parted_by_rivals(comparisons)
    if any(comparison.metric != "aic" for comparison in contested):
        yield (
            "In cross-validation (CV) the data is split into folds, and each fold is predicted by "
            "a fit that did not see it. Two candidates tie if the gap between their errors is "
            "within its standard error across the folds, or is next to nothing. The deviance, the "
            "mean squared error (MSE) and the AIC all measure error, so lower is better."
        )
    for comparison in contested:
        yield Heading(f"{comparison.title}: {comparison.candidates[0]['model']}")
        yield comparison.finding
        yield comparison.grid()
    if unopposed:
        yield unopposed_grid(unopposed, "Models that had no rival")
