"""Delta tables on this machine, read and written without Spark.

Spark takes a quarter of a minute to start and open its first table, and over a second for each
write. Every function here gives up, with None or False, on a table that needs Spark.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

if TYPE_CHECKING:
    from deltalake import DeltaTable

# Off, so that engines other than Spark can read the tables.
PROPERTIES = {"delta.enableDeletionVectors": "false", "delta.columnMapping.mode": "none"}
# The writer reads hundreds of batches ahead, so they must be small.
_BATCH_ROWS = 2**13
_PLAIN = (
    *(pa.string(), pa.binary(), pa.bool_(), pa.date32(), pa.timestamp("us", "UTC")),
    *(pa.int8(), pa.int16(), pa.int32(), pa.int64(), pa.float32(), pa.float64()),
)


@dataclass(frozen=True)
class Stream:
    """Rows too many to hold at once. Only this module can write them."""

    schema: pa.Schema
    tables: Callable[[], Iterable[pa.Table]]


class NeedsSpark(Exception):
    """A stream cannot be written to this table."""


def is_available() -> bool:
    """Databricks mounts cloud storage as folders, which lack the renames that a commit needs."""
    return find_spec("deltalake") is not None and "DATABRICKS_RUNTIME_VERSION" not in os.environ


def exists(folder: str) -> bool:
    """A writer that was killed may have left a log with no commit in it."""
    return any(Path(folder, "_delta_log").glob("[0-9]*.json"))


def read_rows(
    folder: str, run_id: str | None, columns: Sequence[str] | None, limit: int | None
) -> pa.Table | None:
    if (table := _open(folder)) is None:
        return None
    schema = _schema(table)
    if columns is not None:  # as in Spark, case does not count
        types = {field.name.lower(): field.type for field in schema}
        schema = pa.schema((name, types[name.lower()]) for name in columns)
    batches, rows = [], 0
    for file in _files(table, run_id):
        parquet = pq.ParquetFile(os.path.join(folder, unquote(file["path"])))
        own = {name.lower(): name for name in parquet.schema_arrow.names}
        wanted = [own[name.lower()] for name in schema.names if name.lower() in own]
        for batch in parquet.iter_batches(columns=wanted):
            batches.append(_conformed(batch, schema, file["partition.run_id"]))
            rows += len(batch)
            if limit is not None and rows >= limit:
                return pa.Table.from_batches(batches, schema).slice(0, limit)
    return pa.Table.from_batches(batches, schema)


def count_rows(folder: str, run_id: str) -> int | None:
    if (table := _open(folder)) is None:
        return None
    paths = (os.path.join(folder, unquote(file["path"])) for file in _files(table, run_id))
    return sum(pq.read_metadata(path).num_rows for path in paths)


def run_ids(folder: str) -> set[str] | None:
    if (table := _open(folder)) is None:
        return None if exists(folder) else set()
    return {file["partition.run_id"] for file in _files(table, None)}


def delete_runs(folder: str, doomed: Collection[str]) -> bool:
    if (table := _open(folder)) is None:
        return not exists(folder)
    if present := {file["partition.run_id"] for file in _files(table, None)} & set(doomed):
        table.delete(_among(present))
        _drop_checksum(folder)
    return True


def vacuum(folder: str) -> bool:
    if (table := _open(folder)) is None:
        return False
    table.vacuum(dry_run=False, full=True)  # in full, to free what killed writes left
    _drop_checksum(folder)
    return True


def write_rows(folder: str, rows: pa.Table | Stream, run_id: str, replace: bool = False) -> bool:
    """Writes as Spark would: partitioned by run, and adding the columns that are new."""
    table = _open(folder)
    if not is_available() or (table is None and exists(folder)):
        return False
    known = {field.name.lower(): field for field in _schema(table)} if table is not None else {}
    fields = []
    for field in rows.schema:
        type, stored = _plain_type(field.type), known.get(field.name.lower())
        if type is None or (stored is not None and stored.type != type):
            return False
        fields.append(pa.field(field.name if stored is None else stored.name, type))
    from deltalake import write_deltalake

    schema = pa.schema(fields)
    batches = (
        batch.cast(schema).append_column("run_id", pa.repeat(run_id, len(batch)))
        for each in (rows.tables() if isinstance(rows, Stream) else [rows])
        for batch in each.rename_columns(schema.names).to_batches(_BATCH_ROWS)
    )
    how: dict[str, Any] = {"mode": "append"}
    if table is None:
        how["configuration"] = PROPERTIES
    elif replace and _files(table, run_id):
        how = {"mode": "overwrite", "predicate": _among([run_id])}
    write_deltalake(
        folder if table is None else table,
        pa.RecordBatchReader.from_batches(schema.append(pa.field("run_id", pa.string())), batches),
        schema_mode="merge",
        partition_by=["run_id"],
        **how,
    )
    _drop_checksum(folder)
    return True


def _among(run_ids: Collection[str]) -> str:
    texts = ("'" + each.replace("'", "''") + "'" for each in run_ids)
    return f"run_id IN ({', '.join(texts)})"


def _drop_checksum(folder: str) -> None:
    """Hadoop's checksum of this file goes stale when another writer makes a checkpoint."""
    Path(folder, "_delta_log", "._last_checkpoint.crc").unlink(missing_ok=True)


def _open(folder: str) -> DeltaTable | None:
    if not is_available() or not exists(folder):
        return None
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaError

    try:
        table = DeltaTable(folder)
    except (DeltaError, OSError):
        return None
    protocol = table.protocol()  # with a later one, its files may hold deleted rows
    return table if protocol.min_reader_version == 1 and protocol.min_writer_version <= 2 else None


def _schema(table: DeltaTable) -> pa.Schema:
    fields = pa.schema(table.schema().to_arrow())
    return pa.schema((field.name, _plain_type(field.type) or field.type) for field in fields)


def _files(table: DeltaTable, run_id: str | None) -> list[dict[str, Any]]:
    actions = pa.table(table.get_add_actions(flatten=True))
    files = actions.select(["path", "partition.run_id"]).to_pylist() if len(actions) else []
    own = (file for file in files if run_id in (None, file["partition.run_id"]))
    return sorted(own, key=lambda file: file["path"])


def _conformed(batch: pa.RecordBatch, schema: pa.Schema, run_id: str) -> pa.RecordBatch:
    """A file lacks its partition, and the columns that later runs added."""
    arrays = {name.lower(): batch[name] for name in batch.schema.names}
    arrays["run_id"] = pa.repeat(run_id, len(batch))
    absent = pa.nulls(len(batch))
    columns = [arrays.get(field.name.lower(), absent).cast(field.type) for field in schema]
    return pa.record_batch(columns, schema=schema)


def _plain_type(type: pa.DataType) -> pa.DataType | None:
    """The type as it is stored, if both writers are known to store it alike."""
    if pa.types.is_dictionary(type):
        return _plain_type(type.value_type)
    if pa.types.is_large_string(type) or pa.types.is_string_view(type):
        return pa.string()
    if pa.types.is_map(type):
        key, item = _plain_type(type.key_type), _plain_type(type.item_type)
        return None if key is None or item is None else pa.map_(key, item)
    if pa.types.is_list(type) or pa.types.is_large_list(type):
        item = _plain_type(type.value_type)
        return None if item is None else pa.list_(item)
    return type if type in _PLAIN else None
