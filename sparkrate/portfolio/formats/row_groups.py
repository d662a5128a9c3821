"""The row groups of Parquet files, as pieces that Arrow reads itself.

Spark spells out every string before Python sees it, while Arrow hands over the file's own
dictionary codes. That is about twenty times less work.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import ClassVar

import pyarrow as pa
import pyarrow.parquet as pq

from sparkrate.errors import InputError
from sparkrate.portfolio.files import display

PIECE_ROWS = 2**20
# Past this many files, reading their footers on the driver would take longer than it saves.
MOST_FILES = 5_000


@dataclass(frozen=True)
class RowGroups:
    is_file: ClassVar[bool] = True
    path: str
    numbers: tuple[int, ...]
    first_row: int
    rows: int

    def read(self, columns: Sequence[str], coded: Sequence[str]) -> Iterator[pa.Table]:
        with pq.ParquetFile(self.path, read_dictionary=coded) as file:
            # A row group can be any size, so even one is read in parts.
            parts = -(-self.rows // (3 * PIECE_ROWS // 2))
            size = -(-self.rows // parts)
            for batch in file.iter_batches(size, self.numbers, columns, use_threads=False):
                yield pa.Table.from_batches([batch])


@dataclass(frozen=True)
class Plan:
    schema: pa.Schema
    nanoseconds: list[str]  # the columns of times as pandas writes them
    pieces: list[RowGroups] | None  # None where the files are many or their schemas differ


def plan_pieces(paths: Sequence[str]) -> Plan:
    """The schema is that of the first file."""
    first = _footer(paths[0])
    schema = first.schema.to_arrow_schema()
    # Spark's own older form of times also reaches Arrow in nanoseconds.
    stored = {column.path: column.physical_type for column in first.schema}
    times = [field for field in schema if pa.types.is_timestamp(field.type)]
    nanoseconds = [f.name for f in times if f.type.unit == "ns" and stored[f.name] == "INT64"]
    if len(paths) > MOST_FILES:
        return Plan(schema, nanoseconds, None)
    pieces, first_row = [], 0
    for path, footer in zip(paths, chain([first], map(_footer, paths[1:])), strict=True):
        if not schema.equals(footer.schema.to_arrow_schema()):
            return Plan(schema, nanoseconds, None)
        numbers, rows = [], 0
        for number in range(footer.num_row_groups):
            numbers.append(number)
            rows += footer.row_group(number).num_rows
            if rows and (rows >= PIECE_ROWS * 0.9 or number == footer.num_row_groups - 1):
                pieces.append(RowGroups(path, tuple(numbers), first_row, rows))
                numbers, rows, first_row = [], 0, first_row + rows
    return Plan(schema, nanoseconds, pieces)


def _footer(path: str) -> pq.FileMetaData:
    try:
        return pq.read_metadata(path)
    except (pa.ArrowException, OSError):
        raise InputError(
            f"{display(path)} is not a whole Parquet file. Copy it again, or move it away."
        ) from None
