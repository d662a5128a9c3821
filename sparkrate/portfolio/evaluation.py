"""Works out derived columns on a batch."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkrate.caching import cached_property
from sparkrate.errors import InputError
from sparkrate.portfolio.parsing import Parsed, Parser
from sparkrate.sources.arrays import Flags, decoded, distinct, flags, null_where, trimmed
from sparkrate.sources.batch import Batch, Wanted
from sparkrate.sources.source import SourceColumn
from sparkrate.sql.functions import ARROW_TYPES, FUNCTIONS
from sparkrate.sql.tree import Node, SqlError
from sparkrate.stats.block import Integers
from sparkrate.stats.surface import Surface

STORED_TYPES = ARROW_TYPES | {"date": pa.date32()}
_NOUNS = {"number": "numbers", "date": "dates", "boolean": "true or false"}

# The rows that a value is unknown for, by the source's column and what that could not be read as.
UnreadableRows = dict[tuple[SourceColumn, str], Flags]


@dataclass(frozen=True)
class DerivedColumn(SourceColumn):
    """A column that an expression works out. No batch holds it, so it has no position."""

    digest: str  # equal for two that are worked out alike
    key: str = field(compare=False)  # in the spec
    tree: Node = field(compare=False, repr=False)
    columns: Mapping[str, SourceColumn] = field(compare=False, repr=False)  # those in the tree
    inputs: Wanted = field(compare=False, repr=False)
    depth: int = field(compare=False)  # this and the size are with derived columns written out
    size: int = field(compare=False)

    def wanted(self, *, is_coded: bool) -> Wanted:
        return self.inputs

    @cached_property
    def surface(self) -> Surface:
        """For a column whose tree is a `surface`, which is never a part of a larger one."""
        return Surface.from_json(self.tree.value)


def origin_of(column: SourceColumn) -> SourceColumn | None:
    """The column itself, or the first of the source's that it is worked out from."""
    if not isinstance(column, DerivedColumn):
        return column
    return next(filter(None, map(origin_of, column.columns.values())), None)


@dataclass(frozen=True)
class Values:
    """One for each row; or one for all; or the distinct ones, with each row's place among them.

    The rows that are `unreadable` are null.
    """

    values: pa.Array | pa.Scalar
    places: Integers | None = None
    unreadable: UnreadableRows = field(default_factory=dict)

    def by_row(self, rows: int) -> pa.Array:
        if isinstance(self.values, pa.Scalar):
            return pa.repeat(self.values, rows)
        return self.values if self.places is None else self.values.take(self.places)


class Evaluator:
    """For one batch. It reads each column once as each type, and each distinct text once."""

    def __init__(self, batch: Batch, parser: Parser) -> None:
        self._batch, self._parser, self._rows = batch, parser, len(batch)
        self._stored: dict[SourceColumn, Values] = {}
        self._read: dict[tuple[SourceColumn, str], Values] = {}

    def array(self, column: DerivedColumn) -> tuple[pa.Array, UnreadableRows]:
        """As a source would hold it."""
        found = self._values_of(column)
        if found.places is None or column.kind != "text":
            return found.by_row(self._rows), found.unreadable
        coded = found.values.dictionary_encode()
        indices = coded.indices.take(found.places)
        return pa.DictionaryArray.from_arrays(indices, coded.dictionary), found.unreadable

    def lacks_an_argument(self, column: DerivedColumn) -> Flags:
        """Whether an argument of the column's outermost function is null."""
        is_null = np.zeros(self._rows, bool)
        for arg in (arg for arg in column.tree.args if arg.op != "literal"):
            is_null |= flags(self._evaluate(arg, column).by_row(self._rows).is_null())
        return is_null

    def _values_of(self, column: SourceColumn) -> Values:
        if column in self._stored:
            return self._stored[column]
        if isinstance(column, DerivedColumn):
            try:
                found = self._evaluate(column.tree, column)
            except SqlError as error:
                raise InputError(f"{column.key}: {error}") from None
            found = replace(found, values=_as_stored(found.values, column.tree))
        else:
            values = self._batch.columns[column.position]
            is_coded = pa.types.is_dictionary(values.type)
            found = Values(*distinct(values)) if is_coded else Values(values)
        return self._stored.setdefault(column, found)

    def _evaluate(self, node: Node, owner: DerivedColumn) -> Values:
        if node.op == "literal":
            return Values(pa.scalar(node.value, ARROW_TYPES[str(node.type)]))
        if node.op == "column":
            return self._column(owner.columns[node.value], str(node.type))
        args = [self._evaluate(arg, owner) for arg in node.args]
        if node.op == "try":
            return replace(args[0], unreadable={})
        if node.op == "percent":
            return self._percent(args[0], owner.columns[node.args[0].value])
        if node.op == "cast":
            given = replace(args[0], values=_as_stored(args[0].values, node.args[0]))
            origins = (origin_of(owner.columns[own.value]) for own in node.columns())
            parser = self._parser.of_derived
            return self._converted(given, str(node.type), parser, next(filter(None, origins), None))
        apply = _on_surface(owner.surface) if node.op == "surface" else FUNCTIONS[node.op].apply
        result = _applied(apply, args, self._rows)
        if not any(arg.unreadable for arg in args):
            return result
        return self._with_unreadable(node, args, result.by_row(self._rows))

    def _column(self, column: SourceColumn, type: str) -> Values:
        if (column, type) not in self._read:
            found, is_derived = self._values_of(column), isinstance(column, DerivedColumn)
            if isinstance(column, DerivedColumn) and column.tree.type == type:
                values = found.values
                if type == "date":
                    values = values.cast(pa.int32()).cast(pa.float64())
                self._read[column, type] = replace(found, values=values)
            else:
                parser = self._parser.of_derived if is_derived else self._parser
                self._read[column, type] = self._converted(found, type, parser, origin_of(column))
        return self._read[column, type]

    def _converted(
        self, given: Values, type: str, parser: Parser, origin: SourceColumn | None
    ) -> Values:
        is_scalar = isinstance(given.values, pa.Scalar)
        values = pa.repeat(given.values, 1) if is_scalar else given.values
        values, failed = read_as(values, type, parser)
        unreadable = given.unreadable
        if failed is not None and origin is not None and not is_scalar:
            failed = failed if given.places is None else failed[given.places]
            unreadable = _merged([unreadable, {(origin, _NOUNS[type]): failed}])
        return Values(values[0] if is_scalar else values, given.places, unreadable)

    def _percent(self, numbers: Values, column: SourceColumn) -> Values:
        """Text with a percent sign has been divided already."""
        shares = pc.divide(numbers.values, 100.0)
        if column.kind == "text":
            has_sign = pc.ends_with(trimmed(self._values_of(column).values), "%")
            shares = pc.if_else(has_sign, numbers.values, shares)
        return replace(numbers, values=shares)

    def _with_unreadable(self, node: Node, args: Sequence[Values], result: pa.Array) -> Values:
        """A value that cannot be read counts only where the result depends on it."""
        everywhere = np.ones(self._rows, bool)
        needed = [everywhere] * len(args)
        if node.op == "is null" and node.args[0].op == "column":  # it is there, whatever it is
            is_there = np.logical_or.reduce(list(args[0].unreadable.values()))
            return Values(pc.and_(result, pa.array(~is_there)))
        if node.op in ("and", "or"):
            needed = [flags(result.is_null())] * len(args)
        elif node.op == "coalesce":
            for place, arg in enumerate(args[:-1]):
                needed[place + 1] = needed[place] & flags(arg.by_row(self._rows).is_null())
        elif node.op == "case":
            for place in range(0, len(args) - 1, 2):
                holds = flags(args[place].by_row(self._rows))
                needed[place + 1], needed[place + 2] = needed[place] & holds, needed[place] & ~holds
        unreadable = _merged(
            [
                {key: own & where for key, own in arg.unreadable.items()}
                for arg, where in zip(args, needed, strict=True)
            ]
        )
        for own in unreadable.values():
            result = null_where(own, result)
        return Values(result, None, unreadable)


def read_as(values: pa.Array, type: str, parser: Parser) -> tuple[pa.Array, Flags | None]:
    """Values of any stored type as that of an expression, and those that cannot be read so."""
    if type == "text":
        return parser.texts(values), None
    read = {"number": parser.numbers, "date": parser.days, "boolean": parser.truths}[type]
    numbers, unreadable = read(values)
    if type == "number" and unreadable is not None:
        numbers, unreadable = _with_truths(decoded(values), numbers, unreadable)
    array = pa.array(numbers, from_pandas=True)
    return array.cast(pa.bool_()) if type == "boolean" else array, unreadable


def _with_truths(text: pa.Array, numbers: Any, unreadable: Flags) -> Parsed:
    """A column of true and false is one of 1 and 0, in CSV as in Parquet."""
    found = pc.index_in(pc.ascii_lower(trimmed(text)), pa.array(["false", "true"]))
    numbers = np.where(unreadable, found.to_numpy(False), numbers)
    unreadable = unreadable & np.isnan(numbers)
    return Parsed(numbers, unreadable if unreadable.any() else None)


def _on_surface(surface: Surface) -> Callable[..., pa.Array]:
    def apply(*coordinates: pa.Array) -> pa.Array:
        numbers = (own.to_numpy(zero_copy_only=False) for own in coordinates)
        return pa.array(surface.relativities(*numbers), from_pandas=True)

    return apply


def _applied(function: Any, args: Sequence[Values], rows: int) -> Values:
    """Arguments that come from one coded column are worked on by their distinct values."""
    varying = [arg for arg in args if not isinstance(arg.values, pa.Scalar)]
    places = varying[0].places if varying else None
    values = [arg.values for arg in args]
    if any(arg.places is not places for arg in varying):
        places = None
        values = [a.values if a.places is None else a.by_row(rows) for a in args]
    if isinstance(values[0], pa.Scalar):
        count = next((len(own) for own in values if not isinstance(own, pa.Scalar)), 1)
        values[0] = pa.repeat(values[0], count)
    result = function(*values)
    return Values(result if varying else result[0], places)


def _as_stored(values: Any, node: Node) -> Any:
    return values.cast(pa.int32()).cast(pa.date32()) if node.type == "date" else values


def _merged(parts: Sequence[UnreadableRows]) -> UnreadableRows:
    merged: UnreadableRows = {}
    for key, own in (entry for part in parts for entry in part.items()):
        if own.any():
            merged[key] = merged[key] | own if key in merged else own
    return merged
