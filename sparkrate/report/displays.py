"""Runs and models as a notebook shows them. Showing a run reads only its row in `runs`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sparkrate.markup import Grid, for_notebook
from sparkrate.portfolio.reconciliation import Reconciliation
from sparkrate.price_warnings import parted
from sparkrate.report import grids
from sparkrate.report.model_comparison import comparisons_of, parted_by_rivals, unopposed_grid
from sparkrate.report.monitoring.grids import notebook_elements

_MOST_WARNINGS = 10


def run_html(record: Mapping[str, Any], summary: Mapping[str, Any]) -> str:
    elements: list[Grid | str] = [
        grids.reconciliation_grid(Reconciliation.from_json(summary["ledger"]))
    ]
    contested, unopposed = parted_by_rivals(comparisons_of(summary, record["model"]))
    for comparison in contested:
        elements += [
            comparison.grid(f"{comparison.title}: {comparison.candidates[0]['model']}"),
            comparison.finding,
        ]
    if unopposed:
        elements.append(unopposed_grid(unopposed, "Models that had no rival"))
    if steps := summary.get("premium_steps"):
        elements.append(replace(grids.premium_grid(steps), caption="Mean premium per year"))
    if monitoring := summary.get("monitoring"):
        elements += notebook_elements(monitoring)
    on_prices, others = parted(record["warnings"], summary)
    return for_notebook(
        f"{record['name']}: {record['kind']} {record['run_id']}",
        *_warnings(on_prices),
        *elements,
        *_warnings(others),
        hint=f"For .table(name): {', '.join(sorted(summary['tables']))}.",
    )


def model_html(
    statistics: Mapping[str, Any],
    coefficients: grids.Rows,
    warnings: Sequence[str],
    on_prices: int = 0,
) -> str:
    """The first `on_prices` of the warnings bear on prices, and stand above the tables."""
    figures = {**statistics, **statistics["parameters"]}
    wanted = {"log_likelihood": "log-likelihood|,.3f", "deviance": ",.3f", "aic": "AIC|,.1f"}
    wanted |= {"dispersion": ".4g", "cv_deviance": "CV deviance|.6f", "gini": "Gini|.4f"}
    wanted |= dict.fromkeys(statistics["parameters"], ".4g")
    columns = {"part": ""} if len({row["part"] for row in coefficients}) > 1 else {}
    columns |= {"term": "", "level": "", "relativity": ",.4f", "estimate": ".5g"}
    columns |= {"std_error": "standard error|.3g", "p_value": "p-value|.4f", "exposure": ",.0f"}
    return for_notebook(
        f"Model: {statistics['family']}, with {statistics['free_parameters']} parameters",
        *_warnings(warnings[:on_prices]),
        grids.picked(
            "", [figures], {k: f for k, f in wanted.items() if figures.get(k) is not None}
        ),
        grids.picked("", coefficients, columns, most=60),
        *_warnings(warnings[on_prices:]),
        hint="See also .coefficients, .statistics, .tariff and .chart(name).",
    )


def _warnings(warnings: Sequence[str]) -> list[str]:
    more = len(warnings) - _MOST_WARNINGS
    shown = [f"Warning: {warning}" for warning in warnings[:_MOST_WARNINGS]]
    if more > 0:
        shown.append(f"{more:,} more are in .warnings.")
    return shown
