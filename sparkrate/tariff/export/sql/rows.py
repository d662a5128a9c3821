"""The rows of the user's table and their derived columns, as `Rows` gives those of a batch."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

from sparkrate.portfolio.evaluation import DerivedColumn
from sparkrate.portfolio.parsing import Parsed, Parser
from sparkrate.sources.source import SourceColumn
from sparkrate.sql.expressions import (
    INFINITE,
    SMALLEST,
    Expression,
    all_of,
    any_of,
    call,
    case,
    double,
    finite,
    infix,
    is_null,
    sql,
)
from sparkrate.sql.functions import FUNCTIONS, InNumpy
from sparkrate.sql.statement import plain_name
from sparkrate.sql.translation import TRANSLATIONS, date_of, in_byte_order
from sparkrate.sql.tree import Node
from sparkrate.stats.surface import Surface
from sparkrate.tariff.export.sql.models import on_surface
from sparkrate.tariff.export.sql.reading import Column, Read

DERIVING = "deriving"
_SQL_TYPES = {"number": "DOUBLE", "text": "TEXT", "date": "DATE", "boolean": "BOOLEAN"}
# Their result may be a literal of theirs, which must then be a float like any other number.
_CHOOSING = ("case", "coalesce", "nullif", "least", "greatest")
_SUMS = ("+", "-", "negate")
# They cannot take a number out of the range that is safe.
_BOUNDED = ("year", "quarter", "month", "day", "datediff", "years_between", "sign")


class SqlRows:
    """Reads each column once as each type, and notes the rows that cannot be read."""

    def __init__(self, parser: Parser) -> None:
        self._parser = parser
        self._columns: dict[SourceColumn, tuple[Column, Any]] = {}
        self._unreadable: list[Any] = []

    @property
    def unreadable(self) -> Any:
        """In any column that was asked for so far."""
        return any_of(self._unreadable)

    def stored(self, column: SourceColumn) -> Column:
        found, unreadable = self.with_unreadable(column)
        self._unreadable.append(unreadable)
        return found

    def numbers(self, column: SourceColumn) -> Any:
        value, unreadable = self.stored(column).read("number")
        self._unreadable.append(unreadable)
        return value

    @property
    def parser(self) -> type[_NumbersOnly]:
        return _NumbersOnly

    def lacks_an_argument(self, column: DerivedColumn) -> Any:
        args = (self._evaluate(arg, column).value for arg in column.tree.args)
        return any_of(is_null(arg) for arg in args if isinstance(arg, Expression))

    def with_unreadable(self, column: SourceColumn) -> tuple[Column, Any]:
        """The column, and the rows for which its inputs cannot be read if it is derived."""
        if column in self._columns:
            return self._columns[column]
        if not isinstance(column, DerivedColumn):
            found = Column.of_user(column.name, self._parser), False
            return self._columns.setdefault(column, found)
        value, unreadable = self._evaluate(column.tree, column)
        stem, type = plain_name(column.name), str(column.tree.type)
        value = _typed(value, type).named(f"{stem}_derived", DERIVING, f"{column.key}")
        result = Column.of_result(stem, value, type, self._parser, DERIVING)
        return self._columns.setdefault(column, (result, unreadable))

    def _evaluate(self, node: Node, owner: DerivedColumn, user: str = "") -> Read:
        """`user` is the operation that takes the result."""
        type = str(node.type)
        if node.op == "literal":
            return Read(_literal(node, user))
        if node.op == "column":
            column, inherited = self.with_unreadable(owner.columns[node.value])
            value, unreadable = _read(column, type)
            return Read(value, any_of([inherited, unreadable]))
        args = [self._evaluate(arg, owner, node.op) for arg in node.args]
        values = [arg.value for arg in args]
        if node.op == "try":
            return Read(values[0])
        if node.op == "percent":
            given = self.with_unreadable(owner.columns[node.args[0].value])[0].given
            has_sign = infix("=", call("right", given, 1), "%")
            return Read(case((has_sign, values[0]), otherwise=values[0] / 100), args[0].unreadable)
        if node.op == "cast":
            source = str(node.args[0].type)
            stem, typed = plain_name(owner.name), _typed(values[0], source)
            column = Column.of_result(stem, typed, source, self._parser, DERIVING)
            value, unreadable = _read(column, type)
            has_origin = next(node.columns(), None) is not None
            return Read(value, any_of([args[0].unreadable, has_origin and unreadable]))
        if node.op == "surface":
            value = on_surface(plain_name(owner.name), Surface.from_json(node.value), values)
            return Read(value, any_of(arg.unreadable for arg in args))
        return self._applied(node, args, user)

    def _applied(self, node: Node, args: Sequence[Read], user: str) -> Read:
        function, values = FUNCTIONS[node.op], [arg.value for arg in args]
        if function.orders and node.args[0].type == "text":
            values = list(map(in_byte_order, values))
        result = _typed(TRANSLATIONS[node.op](*values), str(node.type))
        is_arithmetic = isinstance(function.apply, InNumpy)
        is_part_of_sum = node.op in _SUMS and user in _SUMS
        if is_arithmetic and node.type == "number" and not (node.op in _BOUNDED or is_part_of_sum):
            result = finite(result)
        if node.op == "is null" and node.args[0].op == "column":  # it is there, whatever it is
            return Read(all_of([result, _is_not(args[0].unreadable)]))
        needed = _needed(node.op, values, result)
        unreadable = any_of(
            all_of([where, arg.unreadable]) for where, arg in zip(needed, args, strict=True)
        )
        return Read(
            result if is_arithmetic else case((unreadable, None), otherwise=result), unreadable
        )


class _NumbersOnly:
    """Stands for the parser, to read numbers without holding an unreadable one against its row."""

    @staticmethod
    def numbers(column: Column) -> Parsed:
        return Parsed(column.read("number").value)


def _read(column: Column, type: str) -> Read:
    return column.number_or_truth if type == "number" else column.read(type)


def _needed(op: str, values: Sequence[Any], result: Any) -> list[Any]:
    """For each argument, the rows on which the result depends on it."""
    needed: list[Any] = [True] * len(values)
    if op in ("and", "or"):
        return [is_null(result)] * len(values)
    if op == "coalesce":
        for place, value in enumerate(values[:-1]):
            needed[place + 1] = all_of([needed[place], is_null(value)])
    if op == "case":
        for place in range(0, len(values) - 1, 2):
            needed[place + 1] = all_of([needed[place], values[place]])
            needed[place + 2] = all_of([needed[place], _is_not(values[place])])
    return needed


def _is_not(condition: Any) -> Any:
    return not condition if isinstance(condition, bool) else ~condition


def _literal(node: Node, user: str) -> Any:
    if node.value is None:
        return _typed(None, str(node.type))
    if node.type == "date":
        return date_of((date(1970, 1, 1) + timedelta(node.value)).isoformat())
    if node.type != "number":
        return node.value
    number = 0.0 if abs(node.value) < SMALLEST else float(max(-INFINITE, min(node.value, INFINITE)))
    return double(number) if user in _CHOOSING else number


def _typed(value: Any, type: str) -> Expression:
    if isinstance(value, Expression):
        return value
    return sql(f"CAST({{0}} AS {_SQL_TYPES[type]})", value)
