"""Binds expressions to the columns of a source, so that they can be read like any other."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparkrate.errors import InputError, suggest
from sparkrate.portfolio.evaluation import STORED_TYPES, DerivedColumn, read_as
from sparkrate.portfolio.parsing import USUAL_MISSING, Parser
from sparkrate.sources.arrays import flags
from sparkrate.sources.batch import Wanted
from sparkrate.sources.source import Source, SourceColumn, name_key, wanted_of
from sparkrate.spec.sources import Input
from sparkrate.spec.sql import parsed
from sparkrate.sql.binding import bind
from sparkrate.sql.tree import Node, SqlError, Type, check_limits
from sparkrate.stats.surface import Surface

SAMPLE_ROWS = 10_000
# As numbers, these would lose a leading zero or their last digits.
_CODE = r"^(0[0-9]|-?[0-9]{16}|[0-9]+[eE][0-9]+$)"


@dataclass(frozen=True)
class Definition:
    """How a column is worked out. In a tariff it is bound: the tree has its types."""

    name: str
    key: str  # in the spec
    sql: str
    tree: Node
    is_bound: bool = False

    @staticmethod
    def all_of(options: Input, section: str) -> list[Definition]:
        definitions = [
            Definition(name, f"{section}.percent", f"{_quoted(name)} / 100", _percent(name))
            for name in options.percent
        ]
        for name, sql in options.derived.items():
            definitions.append(Definition(name, f"{section}.columns.{name}", sql, parsed(sql)))
        return definitions

    @staticmethod
    def of_surface(name: str, key: str, columns: Sequence[str], surface: Surface) -> Definition:
        """The relativity at the latitude and longitude in these columns."""
        args = tuple(Node("column", value=column, type="number") for column in columns)
        tree = Node("surface", args, surface.as_json(), "number")
        return Definition(name, key, f"surface({', '.join(map(_quoted, columns))})", tree, True)

    @property
    def is_percent(self) -> bool:
        return self.key.endswith(".percent") and ".columns." not in self.key

    def as_json(self) -> dict[str, Any]:
        return {"name": self.name, "key": self.key, "sql": self.sql, "tree": self.tree.as_json()}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> Definition:
        tree = Node.from_json(stored["tree"])
        return Definition(stored["name"], stored["key"], stored["sql"], tree, is_bound=True)


def needs_of(
    definitions: Sequence[Definition], names: Iterable[str]
) -> tuple[list[Definition], list[str]]:
    """The definitions and the source's own columns that these names come down to."""
    if not definitions:
        return [], list(names)
    sought, needed = {name_key(name): name for name in names}, []
    for definition in reversed(definitions):
        if sought.pop(name_key(definition.name), None) is not None:
            needed.append(definition)
            sought |= {name_key(own.value): own.value for own in definition.tree.columns()}
    return needed[::-1], list(sought.values())


def comes_from(definitions: Sequence[Definition], name: str, source: str) -> bool:
    """Whether the column `name` is the column `source`, or is worked out from it."""
    derived, raw = needs_of(definitions, [name])
    return name_key(source) in map(name_key, (name, *raw, *(own.name for own in derived)))


def comes_only_from(definitions: Sequence[Definition], name: str, source: str) -> bool:
    """Whether it does so, and needs no other column besides."""
    own, others = (set(map(name_key, needs_of(definitions, [x])[1])) for x in (name, source))
    return own == others and comes_from(definitions, name, source)


@dataclass
class Scope:
    """A source's columns, and those that are worked out from them.

    A derived column takes the place of an earlier one of its name, for all that comes after it.
    Each is bound when it is first asked for, so quotes need only the columns that price them.
    """

    source: Source  # without derived columns
    parser: Parser
    definitions: Sequence[Definition] = ()
    dates: Sequence[str] = ()  # the columns that the spec reads as dates
    outer: Scope | None = None  # has a say on the names that are found nowhere else
    _used: set[int] = field(default_factory=set)
    date_columns: set[SourceColumn] = field(default_factory=set)  # that expressions read as dates
    _bound: dict[int, DerivedColumn] = field(default_factory=dict)
    _holds: dict[SourceColumn, tuple[Type | None, Type | None]] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [definition.name for definition in self.definitions]

    def find(self, name: str, before: int | None = None) -> SourceColumn | None:
        for place in reversed(range(len(self.definitions) if before is None else before)):
            if name_key(self.definitions[place].name) == name_key(name):
                self._used.add(place)
                return self._column_at(place)
        return self.source.find(name) or (self.outer.find(name) if self.outer else None)

    def condition(self, sql: str, key: str) -> DerivedColumn:
        """It may use all the derived columns."""
        definition = Definition(key, key, sql, parsed(sql))
        return self._column(definition, len(self.definitions), "boolean")

    def problems(self, conditions: Mapping[str, str | None]) -> list[str]:
        """Of all the definitions, and of these further conditions by their keys."""
        attempts = [partial(self._column_at, place) for place in range(len(self.definitions))]
        attempts += [partial(self.condition, sql, key) for key, sql in conditions.items() if sql]
        found = []
        for attempt in attempts:
            try:
                attempt()
            except InputError as problem:
                found += str(problem).split("\n")
        return list(dict.fromkeys(found))

    def has(self, name: str) -> bool:
        """Whether the column is there, or all that it is worked out from."""
        needed = needs_of(self.definitions, [name])[1]
        return all(self.source.find(own) or (self.outer and self.outer.has(own)) for own in needed)

    def unused(self, further: Iterable[str]) -> list[Definition]:
        """Those that nothing has asked for so far, and that are not among the further names."""
        named = set(map(name_key, further))
        others = (own for place, own in enumerate(self.definitions) if place not in self._used)
        return [definition for definition in others if name_key(definition.name) not in named]

    def stored(self) -> list[Definition]:
        """With their types, so that any later source is read as this one was."""
        return [
            replace(definition, tree=self._column_at(place).tree, is_bound=True)
            for place, definition in enumerate(self.definitions)
        ]

    def _column_at(self, place: int) -> DerivedColumn:
        if place not in self._bound:
            self._bound[place] = self._column(self.definitions[place], place, None)
        return self._bound[place]

    def _column(self, definition: Definition, place: int, wanted: Type | None) -> DerivedColumn:
        key, tree = definition.key, definition.tree
        columns = self._named_in(definition, place)
        inner = [own for own in columns.values() if isinstance(own, DerivedColumn)]
        try:
            if not definition.is_bound:
                tree = bind(tree, lambda name, most: self._holding(columns[name])[most], wanted)
            depth = tree.depth + max((own.depth for own in inner), default=0)
            size = tree.size + sum(getattr(columns[own.value], "size", 0) for own in tree.columns())
            check_limits(depth, size)
        except SqlError as error:
            raise InputError(f"{key}: {error}") from None
        inputs = Wanted(())
        for node in tree.columns():
            column = columns[node.value]
            if column.kind == "date" and node.type in ("number", "boolean"):
                raise InputError(
                    f'{key}: column "{column.name}" of {self.source.label} has dates, not numbers. '
                    f"Write year({_quoted(node.value)}), or compare it with a date such as "
                    "'2024-01-31'."
                )
            if node.type == "date":
                self.date_columns.add(column)
            inputs |= wanted_of([column]) if node.type == "number" else wanted_of(coded=[column])
        digest = hashlib.sha256(repr((tree, list(columns.values()))).encode()).hexdigest()
        stored = STORED_TYPES[str(tree.type)]
        return DerivedColumn(
            definition.name, -1, stored, digest, key, tree, columns, inputs, depth, size
        )

    def _named_in(self, definition: Definition, place: int) -> dict[str, SourceColumn]:
        columns, problems, label = {}, [], self.source.label
        for name in dict.fromkeys(node.value for node in definition.tree.columns()):
            if (column := self.find(name, place)) is None:
                problems.append(
                    f'{label} has no column "{name}", which {definition.key} names. '
                    + self._advice(name, definition, place)
                )
            elif column.kind == "other":
                problems.append(
                    f'{label}: column "{column.name}" is not text, a number or a date. Convert '
                    f"it, or leave it out of {definition.key}."
                )
            else:
                columns[name] = column
        if problems:
            raise InputError("\n".join(problems))
        return columns

    def _advice(self, name: str, definition: Definition, place: int) -> str:
        if name_key(name) in map(name_key, self.names[place + 1 :]):
            return "A column can use only those above it, so move it up."
        advice = suggest(name, [*(own.name for own in self.source.columns), *self.names[:place]])
        if f'"{name}"' in definition.sql and definition.tree.op != "percent":
            return f"If it is text, write '{name}' in single quotes. {advice}"
        return advice

    def _holding(self, column: SourceColumn) -> tuple[Type | None, Type | None]:
        """What all of a column's first values are, and what most of them are."""
        if isinstance(column, DerivedColumn):
            return column.tree.type, column.tree.type
        if column.kind == "date" or name_key(column.name) in map(name_key, self.dates):
            return "date", "date"
        if column.kind in ("float", "boolean"):
            return ("number", "number") if column.kind == "float" else ("boolean", "boolean")
        if column not in self._holds:
            batch = self.source.first_rows(SAMPLE_ROWS, wanted_of([column]))
            self._holds[column] = _holding(
                batch.columns[column.position][:SAMPLE_ROWS], self.parser
            )
        return self._holds[column]


def _holding(values: pa.Array, parser: Parser) -> tuple[Type | None, Type | None]:
    text = parser.texts(values)
    is_there = flags(text.is_valid()) & ~flags(pc.is_in(text, pa.array(USUAL_MISSING)))
    if not is_there.any():
        return None, None
    text, values = pc.filter(text, is_there), pc.filter(values, is_there)
    if set(pc.unique(pc.ascii_lower(text)).to_pylist()) <= {"true", "false"}:
        return "boolean", "boolean"
    types: tuple[Type, ...] = ("number", "date")
    for kind in types:
        unreadable = read_as(values, kind, parser)[1]
        if unreadable is None:
            has_codes = kind == "number" and flags(pc.match_substring_regex(text, _CODE)).any()
            return "text" if has_codes else kind, kind
        if unreadable.mean() < 0.5:
            return "text", kind
    return "text", "text"


def _percent(name: str) -> Node:
    return Node("percent", (Node("column", value=name),))


def _quoted(name: str) -> str:
    return name if name.isidentifier() else '"' + name.replace('"', '""') + '"'
