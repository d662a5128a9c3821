"""A sheet of live formulas that prices one risk from the workbook's own tables."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from xlsxwriter.utility import xl_col_to_name

from sparkrate.portfolio.levels import MISSING, Factor, band_labels
from sparkrate.tariff.coding import LevelIndex
from sparkrate.tariff.export.axes import Axis
from sparkrate.tariff.export.column_plan import ColumnPlan, example_policy
from sparkrate.tariff.export.derived_formulas import DerivedFormulas
from sparkrate.tariff.export.products import Product
from sparkrate.tariff.export.recipe import Step
from sparkrate.tariff.export.tables import RatingTables, Table, powers_of


@dataclass(frozen=True)
class Live:
    """A formula for the spreadsheet to work out. A plain string is always written as text."""

    formula: str
    is_figure: bool = True  # shown with four decimals


@dataclass(frozen=True)
class Entry:
    """A cell for the user to change."""

    value: Any
    choices: str | None = None
    type: str = "number"


class Calculator:
    """Lays out the sheet that prices one risk.

    `rows` has the sheet's cells, and its lists and look-ups read `levels` and `spellings`.
    """

    def __init__(self, tables: RatingTables) -> None:
        self.levels = Table(
            "levels", "For the calculator.", ["factor", "level", "from", "origin"], []
        )
        self.spellings = Table("spellings", "For the calculator.", ["factor", "value", "level"], [])
        self._tariff, self._holds_at_edge = tables.tariff, tables.holds_at_edge
        self._sheets = {name: table.name for name, table in tables.surfaces.items()}
        self.rows: list[list[Any]] = []
        self.headings: list[int] = []
        self._factor_rows: dict[str, int] = {}
        self._cells: dict[str, str] = {}  # of each product and step, and of each column to look up
        for table in tables.look_ups():
            for letter, title in zip("ABC", table.titles, strict=True):
                self._cells[title] = f"'{table.name}'!{letter}2:{letter}{len(table.rows) + 1}"

        inputs = [step for step in tables.recipe.steps if step.is_input]
        columns = [axis.factor.column for axis in tables.axes.values()]
        self._given = self._policy([*columns, *(step.column for step in inputs if step.column)])
        self._heading("risk", "change the yellow cells", "row", "t")
        for name, axis in tables.axes.items():
            self._factor_rows[name] = len(self.rows) + 1
            self.rows.append([name, *self._entry(axis, tables.held_ranges.get(name))])
        for step in inputs:
            self._named(step.name, self._input(step), step.meaning)
        for number, product in enumerate(tables.recipe.products, 2):
            self._product(product, f"base_rates!B{number}", tables)
        if not all(step.is_input for step in tables.recipe.steps):
            self._heading("steps")
        for number, step in enumerate(tables.recipe.steps, 2):
            if not step.is_input:
                formula = re.sub(r"\b[a-z]\w*", lambda m: self._cells[m[0]], step.formula or "")
                self._named(step.name, Live(formula or f"steps!B{number}"), step.meaning)

    def _policy(self, columns: list[str]) -> dict[str, str]:
        """Asks once for the columns that others come from, or that have several uses.

        Returns a formula for each of `columns` that is then known. It gives "" for no value.
        """
        plan = ColumnPlan.of(self._tariff, columns)
        if plan.entries:
            self._heading("policy", "change the yellow cells")
        cells, examples = {}, example_policy(self._tariff, plan)
        for key, own in plan.entries.items():
            self.rows.append([own.name, Entry(examples[key], type=own.type), own.about])
            cells[key] = f"B{len(self.rows)}"
        if plan.derived:
            self._heading("derived columns", "#N/A is a missing value")
        formulas = DerivedFormulas(cells, self._tariff.missing, self._formula_row, self._sheets)
        for definition in plan.derived:
            formulas.add(definition)
        return {name: found for name in columns if (found := formulas.value_of(name))}

    def _formula_row(self, label: str, formula: str, about: str) -> str:
        self.rows.append([label, Live(formula, is_figure=False), about])
        return f"B{len(self.rows)}"

    def _input(self, step: Step) -> Live | Entry:
        if (given := self._given.get(step.column or "")) is None:
            return Entry(step.value)
        return Live(f'IF({given}="",{step.value!r},{given}+0)')

    def _heading(self, *titles: str) -> None:
        if self.rows:
            self.rows.append([])
        self.headings.append(len(self.rows))
        self.rows.append([*titles, "", "", ""][:4])

    def _named(self, name: str, value: Live | Entry, meaning: str) -> None:
        self.rows.append([name, value, meaning])
        self._cells[name] = f"B{len(self.rows)}"

    def _entry(self, axis: Axis, held: tuple[float, float] | None) -> list[Any]:
        factor, number = axis.factor, len(self.rows) + 1
        given, first = f"B{number}", len(self.levels.rows) + 2
        self.levels.rows.extend([factor.name, r.label, r.start, r.origin] for r in axis.rows)
        last = len(self.levels.rows) + 1
        if factor.values is None:
            return self._level_entry(factor, given, f"levels!$B${first}:$B${last}")
        if self._tariff.unseen_levels == "base" and MISSING not in factor.levels:
            given = f'IF({given}="",{factor.values[factor.base]!r},{given})'
        starts = f"levels!C{first + 1}:C{first + len(axis.knots)}"
        value = given if held is None else f"MIN({given},{held[1]:.15G})"
        if held is not None and held[0] > float("-inf"):
            value = f"MAX({value},{held[0]:.15G})"
        piece = f"IFERROR(MATCH({value},{starts},1),0)+1" if axis.knots else "1"
        missing = len(axis.rows) if MISSING in factor.levels else "NA()"
        origin = f"INDEX(levels!D{first}:D{last},C{number})"
        if self._holds_at_edge and factor.span:
            value = f"MAX({factor.span[0]!r},MIN({value},{factor.span[1]!r}))"
            value = f"IF({given}>0,{value},NA())" if factor.log else value
        distance = f"LN({value}/{origin})" if factor.log else f"{value}-{origin}"
        known = self._given.get(factor.column)
        return [
            Live(f'IF({known}="","",{known}+0)') if known else Entry(factor.values[factor.base]),
            Live(f'IF(ISNUMBER({given}),{piece},IF({given}="",{missing},NA()))'),
            Live(f"IF(ISNUMBER({given}),{distance},0)"),
        ]

    def _level_entry(self, factor: Factor, cell: str, choices: str) -> list[Live | Entry]:
        """A level from the list. Any other entry is a value, such as an age in a band."""
        known = self._given.get(factor.column)
        level = self._level_of(factor, known or cell)
        row = _match(cell if known else level, choices)
        if not known:
            row = f"IFERROR({_match(cell, choices)},{row})"
        rates_unseen = self._tariff.unseen_levels == "base" or factor.others is not None
        if rates_unseen and factor.name not in self._tariff.random_factors:
            row = f"IF(ISNA({row}),{factor.code_of_unseen + 1},{row})"
        entry = Entry(factor.levels[factor.base], choices, "text")
        return [Live(level, is_figure=False) if known else entry, Live(row)]

    def _level_of(self, factor: Factor, value: str) -> str:
        """A formula for the name of a value's level."""
        entries: Iterable[tuple[Any, str]]
        if factor.cuts:
            entries = zip([-1e300, *factor.cuts], band_labels(factor.cuts), strict=True)
        else:
            codes = LevelIndex(factor, self._tariff.missing).spellings().items()
            entries = ((x, factor.levels[n]) for x, n in codes if x != factor.levels[n].lower())
        first = len(self.spellings.rows) + 2
        self.spellings.rows.extend([factor.name, *entry] for entry in entries)
        last = len(self.spellings.rows) + 1
        values, levels = (f"spellings!{letter}{first}:{letter}{last}" for letter in "BC")
        text = f'TRIM(SUBSTITUTE({value}&"",CHAR(10)," "))'
        text = f'IF({text}="","{MISSING}",{text})'
        if factor.cuts:
            return f'IF({value}="","{MISSING}",INDEX({levels},MATCH({value}+0,{values},1)))'
        return f"IFERROR(INDEX({levels},{_match(text, values)}),{text})" if last >= first else text

    def _product(self, product: Product, base: str, tables: RatingTables) -> None:
        self._heading(product.name.replace("_", " "))
        self.rows.append(["base", Live(base)])
        first = len(self.rows)
        for table in tables.relativities:
            if product.name in table.columns:
                label = " x ".join(axis.factor.name for axis in table.axes)
                self.rows.append([label, Live(self._relativity(table, product))])
        total = f"{'SUM' if product.is_sum else 'PRODUCT'}(B{first}:B{len(self.rows)})"
        self._named(product.name, Live(total), product.meaning)

    def _relativity(self, table: Table, product: Product) -> str:
        places = [self._factor_rows[axis.factor.name] for axis in table.axes]
        row = f"C{places[0]}"
        for axis, place in zip(table.axes[1:], places[1:], strict=True):
            row = f"({row}-1)*{len(axis.rows)}+C{place}"
        distances = [f"D{n}" for n, axis in zip(places, table.axes, strict=True) if axis.is_numeric]
        terms = []
        for column, powers in enumerate(powers_of(table.axes), table.columns[product.name]):
            letter = xl_col_to_name(column)
            found = f"INDEX('{table.name}'!{letter}2:{letter}{len(table.rows) + 1},{row})"
            terms.append(
                found + "".join(f"*{t}" * p for t, p in zip(distances, powers, strict=True))
            )
        total = f"EXP({'+'.join(terms)})" if distances and not product.is_sum else "+".join(terms)
        if table.axes[0].factor.name in self._tariff.random_factors:  # a new group has no effect
            return f"IF(ISNA({row}),{int(not product.is_sum)},{total})"
        return total


def _match(text: str, among: str) -> str:
    text = f'{text}&""'
    for wildcard in "~*?":
        text = f'SUBSTITUTE({text},"{wildcard}","~{wildcard}")'
    return f"MATCH({text},{among},0)"
