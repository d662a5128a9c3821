"""Which of a policy's columns the calculator asks for, and which it works out from them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from sparkrate.errors import InputError
from sparkrate.portfolio.derived import Definition, comes_from, needs_of
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.rows import Rows
from sparkrate.portfolio.scan import Reader
from sparkrate.sources.memory import source_of_table
from sparkrate.sources.source import name_key
from sparkrate.sql.tree import Node
from sparkrate.tariff.coding import FactorColumns
from sparkrate.tariff.export.derived_formulas import has_formula
from sparkrate.tariff.tariff import Tariff

_TRIALS = 2000
_USUAL: dict[str, list[Any]] = {
    "number": [0.0, 1.0, 10.0, 40.0, 100.0, 2020.0],
    "date": [date(2025, 1, 1), date(2020, 1, 1), date(1985, 1, 1)],
    "boolean": [True, False],
    "text": [],
}


@dataclass(frozen=True)
class EntryColumn:
    name: str
    type: str
    about: str = ""


@dataclass(frozen=True)
class ColumnPlan:
    """`entries` are by `name_key`. A column that has just one use is left to that use's row."""

    entries: dict[str, EntryColumn]
    derived: list[Definition]

    @staticmethod
    def of(tariff: Tariff, used: Sequence[str]) -> ColumnPlan:
        """`used` has each column once for every factor or step that reads it."""
        uses = Counter(map(name_key, used))
        names = {name_key(factor.column) for factor in tariff.factors if _takes_names(factor)}
        sought = {
            name_key(name): EntryColumn(name, "text" if name_key(name) in names else "number")
            for name in used
        }
        derived, entries, is_input = [], {}, set[str]()
        for own in reversed(needs_of(tariff.derived, used)[0]):
            if (key := name_key(own.name)) not in sought or key in entries:
                continue
            del sought[key]
            if not has_formula(own):
                about = f"Work it out, as a spreadsheet cannot: {own.sql.strip()}"
                entries[key] = EntryColumn(own.name, str(own.tree.type), about)
                continue
            derived.append(own)
            about = "As a percentage: 40 for 40%" if own.is_percent else ""
            for column in own.tree.columns():
                sought[name_key(column.value)] = EntryColumn(column.value, str(column.type), about)
                is_input.add(name_key(column.value))
        shared = {key: own for key, own in sought.items() if key in is_input or uses[key] > 1}
        return ColumnPlan(shared | entries, derived[::-1])


def example_policy(tariff: Tariff, plan: ColumnPlan) -> dict[str, Any]:
    """Values for the entries, so that the calculator opens with a price if any can be found.

    A tariff keeps no policy, so this tries its own levels and literals, and some usual values.
    """
    if not plan.entries:
        return {}
    random, trials = np.random.default_rng(0), {}
    for key, entry in plan.entries.items():
        values = list(dict.fromkeys([*_candidates(tariff, plan, entry), *_USUAL[entry.type]])) or [
            ""
        ]
        # The first trials keep to the first values, which are the likeliest.
        reach = 1 + np.arange(_TRIALS) * len(values) // _TRIALS
        trials[key] = [values[place] for place in random.integers(0, reach)]
    best = 0
    with suppress(InputError):  # a trial may be no policy at all
        best = _best_trial(tariff, plan, pa.table(trials))
    return {key: values[best] for key, values in trials.items()}


def _best_trial(tariff: Tariff, plan: ColumnPlan, trials: pa.Table) -> int:
    """The row with the fewest values that cannot be rated, and then with the most base levels."""
    source = source_of_table(trials, "the calculator")
    reader = Reader.of(source, tariff.reading, source.label).deriving(plan.derived)
    factors = [factor for factor in tariff.factors if reader.scope.has(factor.column)]
    rows = Rows(next(source.parts[0].read(source.all_columns)), reader.parser)
    coded = FactorColumns.of(factors, reader).code(rows)
    flags = [*coded.unseen.values(), *coded.impossible.values(), *coded.far.values()]
    faults = sum(flags, np.zeros(_TRIALS)) + (0 if rows.unreadable is None else rows.unreadable)
    off_base = sum(coded.block.codes[factor.name] != factor.base for factor in factors)
    return int(np.argmin(faults * (len(factors) + 1) + off_base))


def _candidates(tariff: Tariff, plan: ColumnPlan, entry: EntryColumn) -> Iterator[Any]:
    for own in plan.derived:
        for axis, column in enumerate(own.tree.args if own.tree.op == "surface" else ()):
            if name_key(column.value) == name_key(entry.name):
                yield round(sum(own.tree.value["span"][axis]) / 2, 2)
    for factor in tariff.factors:
        if not comes_from(plan.derived, factor.column, entry.name):
            continue
        if entry.type == "text" and _takes_names(factor):
            members = (x for x, code in (factor.members or {}).items() if code == factor.base)
            yield next(members, factor.levels[factor.base])
        elif entry.type == "number" and factor.values is not None:
            yield factor.values[factor.base] or 0.0
        elif entry.type == "number":
            yield from map(float, factor.cuts or ())
    for own in plan.derived:
        if any(name_key(column.value) == name_key(entry.name) for column in own.tree.columns()):
            yield from _literals(own.tree, entry.type)


def _literals(node: Node, type: str) -> Iterator[Any]:
    if node.op == "literal" and node.type == type and node.value is not None:
        yield date(1970, 1, 1) + timedelta(node.value) if type == "date" else node.value
    for arg in node.args:
        yield from _literals(arg, type)


def _takes_names(factor: Factor) -> bool:
    return factor.cuts is None and factor.values is None
