"""One policy as rows for the scorer, with short cuts where Arrow's set-up would take the time.

A short cut takes only plainly written values. Any other goes the way of a whole batch.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import compress
from math import isfinite
from typing import Any

import numpy as np
import pyarrow as pa

from sparkrate.portfolio.evaluation import DerivedColumn
from sparkrate.portfolio.levels import NUMBER, spell
from sparkrate.portfolio.parsing import Parsed, Parser
from sparkrate.portfolio.rows import Rows
from sparkrate.sources.arrays import Flags, conformed, plain_type
from sparkrate.sources.batch import Batch, Stretch
from sparkrate.sources.source import SourceColumn
from sparkrate.sql.functions import FUNCTIONS, InNumpy
from sparkrate.sql.tree import Node
from sparkrate.stats.block import Floats, Integers

PLAIN_TYPES: dict[type, pa.DataType] = {
    str: pa.string(),
    int: pa.int64(),
    float: pa.float64(),
    bool: pa.bool_(),
    date: pa.date32(),
    type(None): pa.string(),
}
MOST_REMEMBERED = 2000
# For numbers, dates and truth values that are not null. True is 1.
_TESTS: dict[str, Callable[..., Any]] = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "and": lambda *args: all(args),
    "or": lambda *args: any(args),
    "not": operator.not_,
    "case": lambda *args: next(compress(args[1::2], args[::2]), args[-1]),
}
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,15}(\.[0-9]{1,20})?")
_PLAIN_DATE = re.compile("[0-9]{4}-[0-9]{2}-[0-9]{2}")
_LONGEST_PLAIN_TEXT = 1000
_EPOCH = date(1970, 1, 1)
_ORIGIN = Batch.of({}, Stretch(None, (), 1, 1, 0))


def held(value: Any) -> Any:
    """A value of one of the PLAIN_TYPES, or else an array as a pandas column would hold it."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    elif isinstance(value, np.integer | np.float64 | np.bool_ | np.str_):
        value = value.item()
    if type(value) is str:
        if len(value) <= _LONGEST_PLAIN_TEXT and value.isprintable():
            return value
    elif type(value) in PLAIN_TYPES and (type(value) is not int or abs(value) < 2**63):
        return value
    with suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
        array = pa.array([value], from_pandas=True)
        return conformed(array, plain_type(array.type))
    return pa.array([str(value).encode("utf-8", "backslashreplace")], pa.string())


def type_of(value: Any) -> pa.DataType:
    return value.type if isinstance(value, pa.Array) else PLAIN_TYPES[type(value)]


@dataclass(frozen=True)
class OneValueParser(Parser):
    """For arrays of one value."""

    def plain(self, value: Any, wanted: str | None) -> float | None:
        """As a number, or as a date in days since 1970. None if that takes the full rules."""
        if type(value) is str and value not in self.missing:
            if wanted == "number" and _PLAIN_NUMBER.fullmatch(value):
                return float(value)
            if wanted == "date" and _PLAIN_DATE.fullmatch(value):
                with suppress(ValueError):
                    value = date.fromisoformat(value)
        if wanted == "date" and type(value) is date:
            return float((value - _EPOCH).days)
        if wanted == "number" and type(value) in (int, float) and isfinite(value):
            return None if float(value) in self._number_markers else float(value)
        return None

    @cached_property
    def lacking(self) -> dict[tuple[Any, ...], Flags]:
        """What `lacks_an_argument` has found, by a column's digest and the values that it reads."""
        return {}

    @cached_property
    def _number_markers(self) -> set[float]:
        return {float(text) for text in self.missing if re.match(NUMBER, text)}

    def numbers(self, values: pa.Array) -> Parsed:
        number = self.plain(values[0].as_py(), "number") if values.type == pa.string() else None
        return super().numbers(values) if number is None else Parsed(np.array([number]))

    def days(self, values: pa.Array) -> Parsed:
        day = self.plain(values[0].as_py(), "date") if values.type == pa.string() else None
        return super().days(values) if day is None else Parsed(np.array([day]))


class OneRow(Rows):
    """`values` are the policy's by position, as `held` gives them."""

    parser: OneValueParser

    def __init__(self, values: Sequence[Any], parser: OneValueParser) -> None:
        origin = (_ORIGIN.stretches, _ORIGIN.stretch, _ORIGIN.line, _ORIGIN.place)
        super().__init__(Batch(_Arrays(values), *origin), parser)
        self.values = values
        self._derived_numbers: dict[str, float | None] = {}  # by their columns' digests

    def numbers(self, column: SourceColumn) -> Floats:
        number = self.plain_number(column)
        return super().numbers(column) if number is None else np.array([number])

    def plain_number(self, column: SourceColumn) -> float | None:
        """None if it takes the full rules."""
        if not isinstance(column, DerivedColumn):
            return self._plain(column, "number")
        if column.digest not in self._derived_numbers:
            self._derived_numbers[column.digest] = self._plain(column, "number")
        return self._derived_numbers[column.digest]

    def levels(self, column: SourceColumn) -> tuple[list[str], Integers]:
        if (holds := self._plain(column, "boolean")) is not None:
            return [spell(bool(holds))], np.zeros(1, np.intp)
        if isinstance(column, DerivedColumn) or isinstance(self.values[column.position], pa.Array):
            return super().levels(column)
        return [spell(self.values[column.position])], np.zeros(1, np.intp)

    def lacks_an_argument(self, column: DerivedColumn) -> Flags:
        if self._plain(column, "boolean") is not None:
            return np.zeros(1, bool)
        if (values := self.plain_values(column.inputs.positions)) is None:
            return super().lacks_an_argument(column)
        known, key = self.parser.lacking, (column.digest, *values)
        if (lacks := known.get(key)) is None:
            if len(known) >= MOST_REMEMBERED:
                known.clear()
            lacks = known[key] = super().lacks_an_argument(column)
        return lacks

    def plain_values(self, positions: Iterable[int]) -> tuple[Any, ...] | None:
        """As a key by which to remember a result. None if any of them is held as an array."""
        values = tuple([self.values[position] for position in positions])
        return values if PLAIN_TYPES.keys() >= set(map(type, values)) else None

    def with_all_arrays(self) -> Rows:
        """For the steps that take every column of a batch."""
        for position in range(len(self.values)):
            self.batch.columns[position]
        return self

    def _plain(self, column: SourceColumn, wanted: str | None) -> float | None:
        if not isinstance(column, DerivedColumn):
            return self.parser.plain(self.values[column.position], wanted)
        value = self._worked_out(column.tree, column) if column.tree.type == wanted else None
        return None if value is None else float(value)

    def _worked_out(self, node: Node, owner: DerivedColumn) -> float | None:
        """None unless it is all arithmetic, tests or a surface, on numbers and dates not null."""
        if node.op == "literal":
            return node.value if node.type in ("number", "date", "boolean") else None
        if node.op == "column":
            return self._plain(owner.columns[node.value], node.type)
        apply = FUNCTIONS[node.op].apply if node.op in FUNCTIONS else None
        if not isinstance(apply, InNumpy) and node.op != "surface" and node.op not in _TESTS:
            return None
        if None in (args := [self._worked_out(arg, owner) for arg in node.args]):
            return None
        if node.op in _TESTS:
            return float(_TESTS[node.op](*args))
        with np.errstate(all="ignore"):
            if isinstance(apply, InNumpy):
                result: float = apply.function(*(np.array([arg]) for arg in args)).item() + 0.0
            else:
                result = owner.surface.relativities(*map(np.float64, args)).item()
        return result if isfinite(result) else None


class _Arrays(dict[int, pa.Array]):
    """Makes a value's array only when a step asks for it."""

    def __init__(self, values: Sequence[Any]) -> None:
        self._values = values

    def __missing__(self, position: int) -> pa.Array:
        if not isinstance(value := self._values[position], pa.Array):
            value = pa.array([value], type_of(value), from_pandas=True)
        return self.setdefault(position, value)
