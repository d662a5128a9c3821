"""Writes rating tables as a workbook, as CSV files, or for a notebook."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from xlsxwriter import Workbook

from sparkrate.errors import InputError, listed
from sparkrate.markup import Grid, for_notebook
from sparkrate.portfolio.levels import NUMBER
from sparkrate.saving import local_path, save
from sparkrate.sql.dialects import DIALECTS, Dialect
from sparkrate.tariff.export.calculator import Calculator, Entry, Live
from sparkrate.tariff.export.sql.query import statement_of
from sparkrate.tariff.export.tables import RatingTables, Table
from sparkrate.tariff.tariff import Tariff

_OTHER_FORMATS = (".csv", ".xls", ".xlsm", ".xlsb", ".ods", ".json", ".html", ".parquet", ".pdf")
_PROSE = ("description", "meaning", "formula")
_MOST_SHOWN = 25
_STYLES: dict[str, dict[str, Any]] = {
    "heading": {"bold": True, "font_color": "white", "bg_color": "#1F4E79"},
    "text": {"num_format": "@", "valign": "top"},
    "prose": {"text_wrap": True, "valign": "top"},
    "number": {"valign": "top"},
    "figure": {"num_format": "#,##0.0000", "valign": "top"},
    "choice": {"num_format": "@", "bg_color": "#FFF2CC", "align": "right"},
    "entry": {"bg_color": "#FFF2CC"},
    "date": {"num_format": "yyyy-mm-dd", "bg_color": "#FFF2CC"},
}


def export(
    tariff: Tariff, to: str | os.PathLike[str], dialect: Dialect | None, reads_experience: bool
) -> Path:
    path = local_path(to)
    if path.suffix.lower() == ".sql":
        if dialect not in DIALECTS:
            problem = f'There is no dialect "{dialect}"' if dialect else "SQL needs a dialect"
            raise InputError(f"{problem}. Give --dialect as one of {listed(DIALECTS)}.")
        return save(path, statement_of(tariff, dialect, reads_experience).encode())
    if dialect is not None or reads_experience:
        raise InputError(
            f"A dialect and experience columns are for SQL, and {path} is no .sql file. Name one, "
            "or leave them out."
        )
    tables = RatingTables(tariff)
    if path.suffix.lower() == ".xlsx":
        return save(path, _workbook(tables))
    if path.is_file() or path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"Cannot export to {path}. Name a .xlsx file, or a folder for CSV files, "
            "or a .sql file."
        )
    files = {f"{table.name}.csv": _csv(table) for table in tables.all()}
    # A table of an earlier tariff, left among these, would be multiplied in.
    if strays := sorted({file.name for file in path.glob("*.csv")} - files.keys()):
        raise InputError(
            f"{path} holds {strays[0]}, which is no table of this tariff and could be taken for "
            "one. Remove it, or name another folder."
        )
    for name, content in files.items():
        save(path / name, content)
    return path


def as_html(tables: RatingTables) -> str:
    hint = 'For all tables at full precision: .export("tariff.xlsx")'
    grids = grids_of(tables, most=15)
    return for_notebook(f"Tariff {tables.name}", *grids, *tables.recipe.notes, hint=hint)


def grids_of(tables: RatingTables, most: int) -> list[Grid]:
    """The tables that can be read by eye, each with at most so many rows."""
    plain = [
        table for table in tables.relativities if not any(axis.is_numeric for axis in table.axes)
    ]
    shown = [tables.base_rates(), *plain, *tables.readings][:_MOST_SHOWN]
    grids = []
    for table in [table for table in (*shown, tables.steps()) if table.rows]:
        edges = {title for axis in table.axes for title in axis.titles[1:]}
        kept = [n for n, title in enumerate(table.titles) if title not in edges]
        rows = [[row[n] for n in kept] for row in table.rows]
        columns = [
            (table.titles[n], ",.4f" if any(isinstance(r[n], float) for r in table.rows) else "")
            for n in kept
        ]
        grids.append(Grid("", columns, rows, most=most))
    return grids


def _csv(table: Table) -> bytes:
    def guarded(cell: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        risky = isinstance(cell, str) and re.match(r"\s*[-=+@']", cell)
        return f"'{cell}" if risky and not re.match(NUMBER, cell) else cell

    text = io.StringIO()
    csv.writer(text).writerows(map(guarded, row) for row in (table.titles, *table.rows))
    return text.getvalue().encode("utf-8-sig")  # without the mark, Excel misreads accents


def _workbook(tables: RatingTables) -> bytes:
    content, calculator = io.BytesIO(), Calculator(tables)
    with Workbook(content, {"in_memory": True}) as workbook:
        styles = {name: workbook.add_format(style) for name, style in _STYLES.items()}
        about, *others = tables.all()
        _table(workbook.add_worksheet(about.name), about, styles)
        _calculator(workbook.add_worksheet("calculator"), calculator, styles)
        spellings = [calculator.spellings] if calculator.spellings.rows else []
        for table in (*others, calculator.levels, *spellings):
            _table(workbook.add_worksheet(table.name), table, styles)
    return content.getvalue()


def _table(sheet: Any, table: Table, styles: dict[str, Any]) -> None:
    sheet.freeze_panes(1, 0)
    sheet.fit_to_pages(1, 0)
    for column, title in enumerate(table.titles):
        cells: Sequence[Any] = [row[column] for row in table.rows]
        longest = max(len(cell) for cell in (title, *cells) if isinstance(cell, str))
        sheet.set_column(column, column, min(max(longest + 2, 14), 90))
        _text(sheet, 0, column, title, styles["heading"])
        is_figure = 0 <= min(table.columns.values(), default=-1) <= column and " " not in title
        for row, cell in enumerate(cells, 1):
            if isinstance(cell, str):
                _text(sheet, row, column, cell, styles["prose" if title in _PROSE else "text"])
            elif cell is not None:
                sheet.write_number(row, column, cell, styles["figure" if is_figure else "number"])


def _calculator(sheet: Any, calculator: Calculator, styles: dict[str, Any]) -> None:
    sheet.set_column(0, 1, 30)
    sheet.fit_to_pages(1, 0)
    for row, cells in enumerate(calculator.rows):
        for column, cell in enumerate(cells):
            if isinstance(cell, Live):
                # With no stored result, every spreadsheet works it out on opening.
                style = styles["figure" if column == 1 and cell.is_figure else "number"]
                sheet.write_formula(row, column, f"={cell.formula}", style, "")
            elif isinstance(cell, Entry):
                _entry(sheet, row, column, cell, styles)
            else:
                style = styles["heading" if row in calculator.headings else "text"]
                _text(sheet, row, column, cell, style)


def _entry(sheet: Any, row: int, column: int, entry: Entry, styles: dict[str, Any]) -> None:
    if entry.type == "text":
        _text(sheet, row, column, entry.value, styles["choice"])
    else:
        sheet.write(row, column, entry.value, styles["date" if entry.type == "date" else "entry"])
    if entry.choices:
        rule = {"validate": "list", "source": f"={entry.choices}", "show_error": False}
        sheet.data_validation(row, column, row, column, rule)


def _text(sheet: Any, row: int, column: int, text: str, style: Any) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would pass this on as XML
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], style)
    else:
        sheet.write_string(row, column, text, style)
