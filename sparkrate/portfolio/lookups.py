"""Groups large tables by a key, and looks the rows of one up in another."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sparkrate.caching import cached_property
from sparkrate.compute.dataset import Dataset
from sparkrate.compute.placement import fits_every_task
from sparkrate.compute.spark_dataset import SparkDataset
from sparkrate.portfolio.hashing import hash_of_positions
from sparkrate.portfolio.keys import KeyIndex, Keys, buckets_for, rows_by_bucket
from sparkrate.sources.arrays import decoded

T = TypeVar("T")

_INDEX_BYTES = 16  # for each entry


def column_of(table: pa.Table, name: str) -> pa.Array:
    column = table[name]
    return decoded(column.chunk(0) if column.num_chunks == 1 else column.combine_chunks())


def stacked(tables: list[pa.Table]) -> pa.Table:
    """As one. Identifiers that are whole numbers in some tables and text in others become text."""
    if any(not table.schema.equals(tables[0].schema) for table in tables):
        differ = (
            len({own.type for own in fields}) > 1
            for fields in zip(*(t.schema for t in tables), strict=True)
        )
        schema = pa.schema(
            field.with_type(pa.string()) if differs else field
            for field, differs in zip(tables[0].schema, differ, strict=True)
        )
        tables = [table.cast(schema) for table in tables]
    return pa.concat_tables(tables).combine_chunks()


def by_key(tables: Dataset[pa.Table], key: str, of_bucket: Callable[[pa.Table], T]) -> Dataset[T]:
    """Deals the rows into buckets, so that those with one key are all in the same."""
    spans = tables.reduce(lambda table: [_Span.of(table[key])], operator.add)
    if _are_apart(spans):  # as in files that are in the order of their policy numbers
        return tables.transform(lambda own: (of_bucket(stacked([t])) for t in own if len(t)))
    buckets = buckets_for(sum(span.rows for span in spans))
    return tables.shuffle(
        lambda table: _split(table, key, buckets), lambda own: of_bucket(stacked(own)), buckets
    )


class _Span(NamedTuple):
    """A table's rows, and the lowest and highest of its keys if those are whole numbers."""

    rows: int
    ends: tuple[int, int] | None

    @staticmethod
    def of(keys: pa.ChunkedArray) -> _Span:
        if keys.type != pa.int64() or keys.null_count == len(keys):
            return _Span(len(keys), None)
        ends = pc.min_max(keys).as_py()
        return _Span(len(keys), (ends["min"], ends["max"]))


def _are_apart(spans: list[_Span]) -> bool:
    ends = sorted(span.ends for span in spans if span.ends)
    is_known = bool(ends) and all(span.ends or not span.rows for span in spans)
    return is_known and all(lower[1] < upper[0] for lower, upper in pairwise(ends))


@dataclass(frozen=True)
class Lookup:
    """Entries with distinct keys in their first column, and the values for a key without one."""

    entries: Dataset[pa.Table]
    defaults: Mapping[str, Any]  # by column of the entries

    def in_memory(self) -> Callable[[pa.Array], dict[str, NDArray[Any]]]:
        return _Index(stacked(list(self.entries)), self.defaults).values

    def join(self, tables: Dataset[pa.Table], key: str) -> Dataset[pa.Table]:
        """The tables with the entries' values in the place of their column `key`.

        Entries that are too many for each task to hold are shuffled together with the rows.
        """
        defaults = self.defaults
        size = self.entries.sum(lambda table: table.nbytes + _INDEX_BYTES * len(table))
        if fits_every_task(size, on_spark=isinstance(tables, SparkDataset)):
            values = self.in_memory()
            return tables.map(lambda table: _with_values(table, key, values))
        buckets = buckets_for(tables.sum(len) + self.entries.sum(len))

        def split(item: tuple[bool, pa.Table]) -> Iterator[tuple[int, tuple[bool, pa.Table]]]:
            is_entries, table = item
            name = table.column_names[0] if is_entries else key
            for bucket, own in _split(table, name, buckets, every_bucket=True):
                yield bucket, (is_entries, own)

        def join(pieces: list[tuple[bool, pa.Table]]) -> pa.Table:
            rows, entries = (stacked([t for s, t in pieces if s == side]) for side in (False, True))
            return _with_values(rows, key, _Index(entries, defaults).values)

        both = tables.map(lambda t: (False, t)).union(self.entries.map(lambda t: (True, t)))
        return both.shuffle(split, join, buckets)


class _Index:
    def __init__(self, entries: pa.Table, defaults: Mapping[str, Any]) -> None:
        self._keys, self._defaults = column_of(entries, entries.column_names[0]), defaults
        self._columns = {name: column_of(entries, name).to_numpy(False) for name in defaults}

    def values(self, keys: pa.Array) -> dict[str, NDArray[Any]]:
        if keys.type == pa.int64() and (by_number := self._by_number) is not None:
            lowest, tables = by_number
            places = (
                (keys.fill_null(lowest - 1) if keys.null_count else keys).to_numpy() - lowest + 1
            )
            return {name: table.take(places, mode="clip") for name, table in tables.items()}
        rows, entries = self._index.pairs(Keys([keys]))
        found = {}
        for name, column in self._columns.items():
            found[name] = np.full(len(keys), self._defaults[name], column.dtype)
            found[name][rows] = column.take(entries)
        return found

    @cached_property
    def _index(self) -> KeyIndex:
        return KeyIndex(Keys([self._keys]))

    @cached_property
    def _by_number(self) -> tuple[int, dict[str, NDArray[Any]]] | None:
        """Serial numbers are places in a table, which has the default before and after them."""
        if self._keys.type != pa.int64() or self._keys.null_count or not len(self._keys):
            return None
        numbers = self._keys.to_numpy()
        lowest, highest = int(numbers.min()), int(numbers.max())
        if highest - lowest > 4 * len(numbers) or max(-lowest, highest) > 2**61:
            return None
        tables, places = {}, numbers - lowest + 1
        for name, column in self._columns.items():
            tables[name] = np.full(highest - lowest + 3, self._defaults[name], column.dtype)
            tables[name][places] = column
        return lowest, tables


def _with_values(
    table: pa.Table, key: str, values: Callable[[pa.Array], dict[str, NDArray[Any]]]
) -> pa.Table:
    for name, column in values(column_of(table, key)).items():
        table = table.append_column(name, pa.array(column))
    return table.drop_columns(key)


def _split(
    table: pa.Table, key: str, buckets: int, *, every_bucket: bool = False
) -> Iterator[tuple[int, pa.Table]]:
    keys = Keys([column_of(table, key)])
    hashes = keys.hashes
    if (is_absent := keys.is_absent).any():  # they belong together no more than any other rows
        hashes = np.where(is_absent, hash_of_positions(np.arange(len(table))), hashes)
    found = dict(rows_by_bucket(hashes, buckets))
    for bucket in range(buckets) if every_bucket else found:
        yield bucket, pc.take(table, found.get(bucket, np.empty(0, np.intp)), boundscheck=False)
