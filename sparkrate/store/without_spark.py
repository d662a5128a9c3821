"""Delta tables in a folder or an object store, read and written without Spark.

Spark takes a quarter of a minute to start and open its first table, and over a second for each
write. The functions here return None or False for a table that needs Spark.
"""

from __future__ import annotations

import json
import os
import re
import tempfile
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow.fs import FileSelector

from sparkrate.compute.dataset import Workspace
from sparkrate.compute.disk_dataset import DiskDataset
from sparkrate.compute.large_table import LargeTable
from sparkrate.compute.object_stores import delta_options, located
from sparkrate.errors import SparkrateError
from sparkrate.sources.files import is_local
from sparkrate.sources.row_groups import parquet_file, read_footer
from sparkrate.store.data_files import DataFiles

if TYPE_CHECKING:
    from deltalake import DeltaTable

Order = list[tuple[str, str]]  # columns, each with "ascending" or "descending"

# Off, so that engines other than Spark can read the tables.
PROPERTIES = {"delta.enableDeletionVectors": "false", "delta.columnMapping.mode": "none"}
_PLAIN = (
    *(pa.string(), pa.binary(), pa.bool_(), pa.date32(), pa.timestamp("us", "UTC")),
    *(pa.int8(), pa.int16(), pa.int32(), pa.int64(), pa.float32(), pa.float64()),
)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def is_available() -> bool:
    """Databricks mounts cloud storage as folders, which lack the renames that a commit needs."""
    return "DATABRICKS_RUNTIME_VERSION" not in os.environ


def exists(folder: str) -> bool:
    """A writer that was killed may have left a log with no commit in it."""
    file_system, path = located(f"{folder}/_delta_log")
    log = file_system.get_file_info(FileSelector(path, allow_not_found=True))
    return any(re.fullmatch(r"\d+\.json", file.base_name) for file in log)


def read_rows(
    folder: str, run_id: str | None, columns: Sequence[str] | None, limit: int | None
) -> pa.Table | None:
    if (table := _open(folder)) is None:
        return None
    schema = _selected(_schema(table), columns)
    batches, rows = [], 0
    for file in _files(table, run_id):
        with parquet_file(_path(folder, file)) as parquet:
            for batch in parquet.iter_batches(columns=_names_in(parquet, schema)):
                batches.append(_conformed(batch, schema, file["partition.run_id"]))
                rows += len(batch)
                if limit is not None and rows >= limit:
                    return pa.concat_tables(batches).slice(0, limit)
    return pa.concat_tables(batches) if batches else schema.empty_table()


def as_records(rows: pa.Table) -> list[dict[str, Any]]:
    """As `to_pylist`, which would import pandas for the times."""
    columns = {}
    for name, column in zip(rows.column_names, rows.columns, strict=True):
        if column.type == pa.timestamp("us", "UTC"):
            counts = column.cast(pa.int64()).to_pylist()
            columns[name] = [None if n is None else _EPOCH + timedelta(0, 0, n) for n in counts]
        else:
            columns[name] = column.to_pylist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def read_lazily(
    folder: str, run_id: str, columns: Sequence[str] | None, workspace: Workspace
) -> LargeTable | None:
    """Each row group is a part, which is read whenever a pass comes to it."""
    if (table := _open(folder)) is None:
        return None
    schema = _selected(_schema(table), columns)
    loaders = [partial(group.read, schema) for group in _row_groups(folder, table, run_id)]
    return LargeTable(schema, DiskDataset(loaders or [schema.empty_table], workspace))


def read_first(
    folder: str, run_id: str, columns: Sequence[str], order: Order, limit: int
) -> pa.Table | None:
    """Sorts by the keys alone, and reads the other columns only where a first row is."""
    if (table := _open(folder)) is None:
        return None
    schema, groups = _selected(_schema(table), columns), _row_groups(folder, table, run_id)
    keys = _selected(schema, [key for key, _ in order])
    leading: list[pa.Table] = []
    for number, group in enumerate(groups):
        rows = group.read(keys)
        rows = rows.append_column("_group", pa.repeat(number, len(rows)))
        rows = rows.append_column("_row", pa.array(np.arange(len(rows))))
        rows = pa.concat_tables([*leading, rows])
        leading = [rows.take(pc.sort_indices(rows, order)[:limit])]
    parts = [schema.empty_table()]
    for rows in leading:
        numbers, places = rows["_group"].to_numpy(), rows["_row"].to_numpy()
        parts += [groups[n].read(schema).take(places[numbers == n]) for n in np.unique(numbers)]
    return pa.concat_tables(parts).sort_by(order)


def count_rows(folder: str, run_id: str) -> int | None:
    if (table := _open(folder)) is None:
        return None
    paths = (_path(folder, file) for file in _files(table, run_id))
    return sum(read_footer(path).num_rows for path in paths)


def run_ids(folder: str) -> set[str] | None:
    if (table := _open(folder)) is None:
        return None if exists(folder) else set()
    return {file["partition.run_id"] for file in _files(table, None)}


def delete_runs(folder: str, run_ids: Collection[str]) -> bool:
    if (table := _open(folder, to_write=True)) is None:
        return not exists(folder)
    if present := {file["partition.run_id"] for file in _files(table, None)} & set(run_ids):
        table.delete(_run_id_in(present))
        _drop_checksum(folder)
    return True


def vacuum(folder: str) -> bool:
    if (table := _open(folder, to_write=True)) is None:
        return False
    table.vacuum(dry_run=False, full=True)  # in full, to free what killed writes left
    _drop_checksum(folder)
    return True


def stored_schema(folder: str, schema: pa.Schema) -> pa.Schema | None:
    """The names and types under which these columns would be stored."""
    table = None
    if not is_available() or (exists(folder) and (table := _open(folder)) is None):
        return None
    known = {field.name.lower(): field for field in _schema(table)} if table is not None else {}
    if (plain := plain_schema(schema)) is None:
        return None
    stored = pa.schema(known.get(field.name.lower(), field) for field in plain)
    return stored if stored.types == plain.types else None


def plain_schema(schema: pa.Schema) -> pa.Schema | None:
    """None if a type may be stored in another way than Spark would store it."""
    types = [_plain_type(field.type) for field in schema]
    if any(type is None for type in types):
        return None
    return pa.schema(zip(schema.names, types, strict=True))


def commit(folder: str, files: DataFiles, run_id: str, replace: bool) -> None:
    """Commits as Spark would: partitioned by run, and adding the columns that are new."""
    from deltalake import Schema
    from deltalake.transaction import AddAction, create_table_with_add_actions

    files.may_be_committed = True
    added = [
        AddAction(
            path=file.name,
            size=file.size,
            partition_values={"run_id": run_id},
            modification_time=int(time.time() * 1000),
            data_change=True,
            stats=json.dumps({"numRecords": file.rows}),
        )
        for file in files.written
    ]
    schema = Schema.from_arrow(files.schema.append(pa.field("run_id", pa.string())))
    if not exists(folder):
        if is_local(folder):
            os.makedirs(folder, exist_ok=True)
        create_table_with_add_actions(
            folder,
            schema,
            added,
            partition_by=["run_id"],
            configuration=PROPERTIES,
            storage_options=_options_to_write(folder),
        )
        return
    table = _open(folder, to_write=True)
    if table is None or not _can_hold(table, files.schema):
        raise SparkrateError(f"{folder} was altered while this run wrote to it. Run it again.")
    known = {field.name.lower() for field in table.schema().fields}
    if new := [field for field in schema.fields if field.name.lower() not in known]:
        table.alter.add_columns(new)
    replaces = replace and bool(_files(table, run_id))
    table.create_write_transaction(
        list(added),
        "overwrite" if replaces else "append",
        table.schema(),
        ["run_id"],
        [("run_id", "=", run_id)] if replaces else None,
    )
    _drop_checksum(folder)


def _can_hold(table: DeltaTable, schema: pa.Schema) -> bool:
    known = {field.name.lower(): field for field in _schema(table)}
    return all(known.get(field.name.lower(), field).equals(field) for field in schema)


def _run_id_in(run_ids: Collection[str]) -> str:
    texts = ("'" + run_id.replace("'", "''") + "'" for run_id in run_ids)
    return f"run_id IN ({', '.join(texts)})"


def _drop_checksum(folder: str) -> None:
    """Hadoop's checksum of this file goes stale when another writer makes a checkpoint."""
    if is_local(folder):
        Path(folder, "_delta_log", "._last_checkpoint.crc").unlink(missing_ok=True)


def _options_to_write(folder: str) -> dict[str, str]:
    """A commit is a hard link. A mount without them takes a rename, under sparkrate's own lock."""
    if not is_local(folder):
        return delta_options(folder)
    with tempfile.NamedTemporaryFile(dir=folder, prefix="_probe") as probe:
        try:
            os.link(probe.name, f"{probe.name}.link")
        except OSError:
            return {"allow_unsafe_rename": "true"}
        os.unlink(f"{probe.name}.link")
    return {}


def _open(folder: str, *, to_write: bool = False) -> DeltaTable | None:
    if not is_available() or not exists(folder):
        return None
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaError

    options = _options_to_write(folder) if to_write else delta_options(folder)
    try:
        table = DeltaTable(folder, storage_options=options)
    except (DeltaError, OSError):
        if is_local(folder):
            return None
        raise  # the Spark of one machine cannot reach an object store
    protocol = table.protocol()  # with a later one, its files may hold deleted rows
    return table if protocol.min_reader_version == 1 and protocol.min_writer_version <= 2 else None


def _schema(table: DeltaTable) -> pa.Schema:
    fields = pa.schema(table.schema().to_arrow())
    return pa.schema((field.name, _plain_type(field.type) or field.type) for field in fields)


def _files(table: DeltaTable, run_id: str | None) -> list[dict[str, Any]]:
    actions = pa.RecordBatchReader.from_stream(table.get_add_actions(flatten=True)).read_all()
    files = actions.select(["path", "partition.run_id"]).to_pylist() if len(actions) else []
    own = (file for file in files if run_id in (None, file["partition.run_id"]))
    return sorted(own, key=lambda file: file["path"])


@dataclass(frozen=True)
class _RowGroup:
    path: str
    number: int
    run_id: str

    def read(self, schema: pa.Schema) -> pa.Table:
        with parquet_file(self.path) as parquet:
            names = _names_in(parquet, schema)
            rows = parquet.read_row_group(self.number, names, use_threads=False)
        return _conformed(rows, schema, self.run_id)


def _row_groups(folder: str, table: DeltaTable, run_id: str) -> list[_RowGroup]:
    paths = [_path(folder, file) for file in _files(table, run_id)]
    return [
        _RowGroup(path, number, run_id)
        for path in paths
        for number in range(read_footer(path).num_row_groups)
    ]


def _path(folder: str, file: dict[str, Any]) -> str:
    return os.path.join(folder, unquote(file["path"]))


def _selected(schema: pa.Schema, columns: Sequence[str] | None) -> pa.Schema:
    """As in Spark, the case of a name does not count."""
    if columns is None:
        return schema
    types = {field.name.lower(): field.type for field in schema}
    return pa.schema((name, types[name.lower()]) for name in columns)


def _names_in(parquet: pq.ParquetFile, schema: pa.Schema) -> list[str]:
    own = {name.lower(): name for name in parquet.schema_arrow.names}
    return [own[name.lower()] for name in schema.names if name.lower() in own]


def _conformed(rows: pa.RecordBatch | pa.Table, schema: pa.Schema, run_id: str) -> pa.Table:
    """A file lacks its partition, and the columns that later runs added."""
    arrays = {name.lower(): rows[name] for name in rows.schema.names}
    if "run_id" in schema.names:
        arrays["run_id"] = pa.repeat(_text_scalar(run_id), len(rows))
    absent = pa.nulls(len(rows))
    columns = [arrays.get(field.name.lower(), absent).cast(field.type) for field in schema]
    return pa.Table.from_arrays(columns, schema=schema)


def _text_scalar(text: str) -> pa.Scalar:
    """`pa.scalar` and `pa.table` import pandas, which would slow down a process's first quote."""
    content = text.encode()
    ends = np.array([0, len(content)], np.int32)
    return pa.StringArray.from_buffers(1, pa.py_buffer(ends), pa.py_buffer(content))[0]


def _plain_type(type: pa.DataType) -> pa.DataType | None:
    """The type as it is stored, if both writers are known to store it alike."""
    if pa.types.is_dictionary(type):
        return _plain_type(type.value_type)
    if str(type) in ("large_string", "string_view"):
        return pa.string()
    if pa.types.is_map(type):
        key, item = _plain_type(type.key_type), _plain_type(type.item_type)
        return None if key is None or item is None else pa.map_(key, item)
    if pa.types.is_list(type) or pa.types.is_large_list(type):
        item = _plain_type(type.value_type)
        return None if item is None else pa.list_(item)
    return type if type in _PLAIN else None
