"""A run in one screen, from its row in `runs` alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from sparkrate.errors import counted
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.reconciliation import Reconciliation
from sparkrate.price_warnings import parted
from sparkrate.report import challenger, grids, search
from sparkrate.report.figures import figure
from sparkrate.report.model_comparison import (
    TargetComparison,
    comparisons_of,
    parted_by_rivals,
    unopposed_grid,
)
from sparkrate.store.runs import StoredRun
from sparkrate.terminal.monitoring import print_monitoring
from sparkrate.terminal.operations import print_drift
from sparkrate.terminal.page import Page
from sparkrate.terminal.scales import show_scales


def print_run(run: StoredRun) -> None:
    page, record, summary = Page(), run.record, run.summary
    when = f"{record['finished_at']:%Y-%m-%d %H:%M} UTC"
    page.heading(f"{record['name']}: {record['kind']}", f"  run {record['run_id']}, {when}")
    on_prices, other_warnings = parted(record["warnings"], summary)
    page.price_warnings(on_prices)
    print_reconciliation(page, Reconciliation.from_json(summary["ledger"]))
    if record["kind"] == "fit":
        _models(page, comparisons_of(summary, record["model"]))
        _searches(page, summary)
        _challenges(page, summary.get("challenger", []))
        if summary["classes"]:
            _classes(page, summary["classes"], summary["class_method"])
            if basis := grids.class_basis_sentence(summary):
                page.paragraph(basis)
        if summary["bonus_malus"]:
            show_scales(page, summary["bonus_malus"])
        _credibility(page, summary.get("credibility"))
        _premium(page, summary)
        _prediction(page, summary.get("prediction"))
    elif record["kind"] == "monitor":
        print_monitoring(page, record, summary["monitoring"])
    else:
        page.heading("Scores", f"  by model {record['model']} of run {record['tariff_run_id']}")
        rows = counted(record["rows_used"], "row")
        mean = summary["mean_frequency"]
        page.line(
            f"  {rows} scored" + (f", at a mean frequency of {figure(mean)} by row" if mean else "")
        )
    print_drift(page, summary.get("drift", []))
    page.warnings(other_warnings)
    page.heading("Tables", f"  in {run.tables.label}")
    page.paragraph(", ".join(sorted(run.columns)))


def print_reconciliation(page: Page, reconciliation: Reconciliation) -> None:
    page.heading("Portfolio")
    page.grid(grids.reconciliation_grid(reconciliation))


def print_factors(page: Page, factors: Sequence[Factor], automatic: Mapping[str, str]) -> None:
    """`automatic` says of each automatic factor what the fit will do."""

    def span(levels: Sequence[str]) -> str:
        return " | ".join(levels if len(levels) <= 8 else [*levels[:4], "...", *levels[-2:]])

    page.heading("Factors")
    rows: list[tuple[Any, ...]] = [
        (factor.name, len(factor), factor.levels[factor.base], span(factor.levels))
        for factor in factors
    ]
    rows += [(name, None, None, plan) for name, plan in automatic.items()]
    page.table({"factor": "", "levels": ",d", "base": "", "": ""}, rows)


def _searches(page: Page, summary: Mapping[str, Any]) -> None:
    for own in summary.get("search", []):
        page.heading("Search", f"  {search.subject_of(own)}")
        if (grid := search.kept_grid(own)).rows:
            page.grid(grid)
        page.paragraph(" ".join(search.sentences_of(own)))
    if summary.get("search"):
        page.paragraph(f"{search.GAIN} {search.validation_sentence(summary)}")


def _challenges(page: Page, challenges: Sequence[Mapping[str, Any]]) -> None:
    for challenge in challenges:
        page.heading("Challenger", f"  {challenger.subject_of(challenge)}")
        page.paragraph(" ".join(challenger.sentences_of(challenge)))
        if challenge["segments"]:
            page.grid(challenger.segments_grid(challenge, challenge["segments"]))


def _models(page: Page, comparisons: Sequence[TargetComparison]) -> None:
    contested, unopposed = parted_by_rivals(comparisons)
    for comparison in contested:
        page.heading(comparison.title, f"  candidates by {comparison.method}")
        page.grid(comparison.grid())
        page.paragraph(f"Selected: {comparison.candidates[0]['model']}. {comparison.finding}")
    if unopposed:
        page.heading("Models", "  that had no rival")
        page.grid(unopposed_grid(unopposed))


def _classes(page: Page, classes: list[dict[str, float]], method: str) -> None:
    page.heading("Risk classes", "  class 1 is the highest risk")
    page.grid(grids.classes_grid(classes))
    page.paragraph(grids.class_method_sentence(method))


def _credibility(page: Page, structure: Mapping[str, Any] | None) -> None:
    if structure:
        page.heading("Credibility", f"  variance within a group {figure(structure['within'])}")
        page.grid(grids.credibility_grid(structure))


def _premium(page: Page, summary: Mapping[str, Any]) -> None:
    if len(routes := summary.get("routes", [])) > 1:
        page.heading(
            "Routes to the risk premium", "  out of fold, in capped cost per year, before any trend"
        )
        page.grid(grids.routes_grid(routes))
    if steps := summary.get("premium_steps"):
        page.heading("Premium", "  the portfolio's mean, per year")
        page.grid(grids.premium_grid(steps))
        if sentences := grids.charged_sentences(summary):
            page.paragraph(" ".join(sentences))
    if impact := summary.get("impact"):
        page.heading("Impact", f"  {impact['change']:+z.1%} on the current premium")
        page.paragraph(grids.impact_sentence(impact))


def _prediction(page: Page, prediction: Mapping[str, Any] | None) -> None:
    if prediction and (coverage := prediction.get("coverage")):
        note = f"  {100 * prediction['level']:g}%, for a cell's cost per year, before any trend"
        page.heading("Prediction intervals", note)
        page.grid(grids.coverage_grid(coverage))
