"""The first rows of a stored table, in the order in which people read it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from sparkrate.report.terminal import Page

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_ORDER = {
    "bonus_malus": ["level"],
    "coefficients": ["model", "position"],
    "covariances": ["model", "position"],
    "cv_scores": ["model", "fold"],
    "rejects": ["source", "row_number"],
    "risk_classes": ["rank"],
}
_LONGEST_TEXT = 60


def print_table(name: str, frame: DataFrame, limit: int) -> None:
    ordered = frame.orderBy(*_ORDER[name]) if name in _ORDER else frame
    rows = (
        ordered.drop(*(["position"] if name == "coefficients" else [])).limit(limit + 1).toArrow()
    )
    if name == "tariffs":
        print(rows["tariff"][0].as_py())  # whole, so that it can be saved and read back
        return
    numeric = {field.name for field in rows.schema if str(field.type).startswith(("int", "double"))}
    page = Page()
    page.table(
        {column: "s" if column in numeric else "" for column in rows.column_names},
        [list(map(_cell, row.values())) for row in rows.slice(0, limit).to_pylist()],
    )
    if len(rows) > limit:
        page.line(f"  The first {limit:,} of {frame.count():,} rows. For more, use --limit.", "dim")
    elif not len(rows):
        page.line("  No rows.", "dim")


def _cell(value: Any) -> str | None:
    if isinstance(value, float):
        return f"{value:,.2f}" if abs(value) >= 1000 else f"{value:.6g}"
    if isinstance(value, list):
        parts = (f"{e[0]}={_cell(e[1])}" if isinstance(e, tuple) else _cell(e) for e in value[:20])
        value = ", ".join(map(str, parts))
    text = None if value is None else str(value)
    return text if text is None or len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."
