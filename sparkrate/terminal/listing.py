"""The first rows of a stored table, in the order in which people read it."""

from __future__ import annotations

from typing import Any

import pyarrow as pa

from sparkrate.report.figures import are_years
from sparkrate.store.runs import StoredRun
from sparkrate.terminal.page import Page

# A minus sign puts the greatest first. Columns that a run of an earlier format lacks are skipped.
_ORDER = {
    "bonus_malus": ["level"],
    "bonus_malus_efficiency": ["-in_force", "scale", "frequency"],
    "bonus_malus_levels": ["-in_force", "scale", "years", "level"],
    "bonus_malus_scales": ["-in_force", "scale"],
    "challenger_segments": ["model", "position"],
    "challengers": ["section", "claim_type", "model"],
    "claim_counts": ["model", "claims"],
    "coefficients": ["model", "position"],
    "cohorts": ["cohort"],
    "covariances": ["model", "position"],
    "curves": ["model", "factor", "value"],
    "cv_scores": ["model", "fold"],
    "double_lift": ["bin"],
    "impact_caps": ["-cap", "years_to_full_rate"],
    "impact_changes": ["lower"],
    "impact_segments": ["factor", "position"],
    "interactions": ["model", "-kept", "-gain"],
    "lift": ["model", "bin"],
    "loadings": ["claim_type"],
    "maps": ["model", "factor", "-exposure"],
    "models": ["section", "claim_type", "-selected", "model"],
    "monitoring": ["position"],
    "monitoring_comparison": ["-measure"],
    "monitoring_double_lift": ["-measure", "bin"],
    "monitoring_lift": ["-measure", "claim_type", "bin"],
    "monitoring_relativities": ["-measure", "factor", "position"],
    "one_way": ["model", "factor", "position"],
    "prediction_coverage": ["method", "out_of_sample"],
    "prediction_intervals": ["method", "out_of_sample", "-exposure"],
    "prediction_regions": ["out_of_sample", "-exposure"],
    "premium_steps": ["position"],
    "quantile_residuals": ["model", "probability"],
    "random_effects": ["model", "group", "-effect"],
    "rejects": ["source", "row_number"],
    "relativities_by_year": ["model", "factor", "position", "year"],
    "residuals": ["model", "-cooks_distance"],
    "risk_classes": ["rank"],
    "routes": ["-selected", "cv_deviance"],
    "searched_factors": ["model", "-gain"],
    "selection_steps": ["model", "step"],
    "stability": ["-flagged", "p_value"],
    "term_tests": ["model", "-chi_squared"],
}
_LONGEST_TEXT = 60
_MAY_BE_YEARS = {"cohort", "year", "value"}


def first_rows(run: StoredRun, name: str, limit: int) -> tuple[pa.Table, int]:
    """The rows to print, and how many the table has in all."""
    order = [
        (key.lstrip("-"), "descending" if key.startswith("-") else "ascending")
        for key in _ORDER.get(name, [])
        if key.lstrip("-") in run.columns.get(name, [])
    ]
    rows = run.first_rows(name, order, limit) if order else run.rows(name, limit)
    if "position" in dict(order) and name != "covariances":  # there, it says which entry is whose
        rows = rows.drop_columns(["position"])
    return rows, run.count(name)


def print_table(name: str, rows: pa.Table, count: int) -> None:
    if name == "tariffs":
        print(rows["tariff"][0].as_py())  # whole, so that it can be saved and read back
        return
    numeric = {field.name for field in rows.schema if str(field.type).startswith(("int", "double"))}
    years = {name for name in _MAY_BE_YEARS & numeric if are_years(rows[name].to_pylist())}
    page = Page()
    page.table(
        {column: "s" if column in numeric else "" for column in rows.column_names},
        [[_cell(row[name], name in years) for name in row] for row in rows.to_pylist()],
    )
    if count > len(rows):
        page.line(f"  The first {len(rows):,} of {count:,} rows. For more, use --limit.", "dim")
    elif not len(rows):
        page.line("  No rows.", "dim")


def _cell(value: Any, is_year: bool = False) -> str | None:
    if isinstance(value, float):
        if is_year:
            return f"{value:.6g}"
        return f"{value:,.2f}" if abs(value) >= 1000 else f"{value:.6g}"
    if isinstance(value, list):
        parts = (f"{e[0]}={_cell(e[1])}" if isinstance(e, tuple) else _cell(e) for e in value[:20])
        value = ", ".join(map(str, parts))
    text = None if value is None else str(value)
    return text if text is None or len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."
