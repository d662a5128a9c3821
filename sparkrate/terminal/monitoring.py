"""What a monitoring run found, for the terminal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sparkrate.monitoring.names import ALL, CLAIM_TYPE, PERIOD, RISK_CLASS
from sparkrate.report.monitoring import grids
from sparkrate.terminal.page import Page

_MOST_FLAGS = 15


def print_monitoring(page: Page, record: Mapping[str, Any], summary: grids.Summary) -> None:
    page.heading("Monitoring", f"  of model {record['model']} of run {record['tariff_run_id']}")
    page.paragraph(f"{grids.verdict(summary)} {grids.basis(summary)}")
    for measure, rows in grids.overview_of(summary, ALL, PERIOD, CLAIM_TYPE, RISK_CLASS).items():
        page.heading(grids.MEASURE_NAMES[measure].capitalize())
        page.grid(grids.levels_grid(rows))
    if summary["flags"]:
        flags = grids.flags_grid(summary, _MOST_FLAGS)
        page.heading(flags.caption)
        page.grid(flags)
    page.heading("Lift")
    page.grid(grids.gini_grid(summary))
    if summary["comparison"]:
        page.heading("Against the other tariff", "  on the rows that both can rate")
        page.grid(grids.comparison_grid(summary))
        page.paragraph(grids.comparison_sentence(summary))
    page.heading("Report")
    page.line(f"  sparkrate report SPEC --run {record['run_id']} --to monitoring.html")
