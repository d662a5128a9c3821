"""Small Delta tables on this machine, read without Spark.

Spark takes a quarter of a minute to start and open its first table, which `show` and each
nightly score would otherwise spend on finding one row.
"""

import os
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq


def read_records(folder: str, wanted: Mapping[str, str]) -> list[dict[str, Any]] | None:
    """The rows with the wanted values, or None where only Spark can read the table."""
    if not os.path.isdir(os.path.join(folder, "_delta_log")):
        return []
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:  # as on Databricks
        return None
    try:
        table = DeltaTable(folder)
        if table.protocol().min_reader_version > 1:  # its files may hold deleted rows
            return None
        files = pa.table(table.get_add_actions(flatten=True)).to_pylist()
    except (DeltaError, OSError):
        return None
    rows = (
        {name: _as_utc(value) for name, value in row.items()} | {"run_id": file["partition.run_id"]}
        for file in files
        if wanted.get("run_id") in (None, file["partition.run_id"])
        for row in pq.ParquetFile(os.path.join(folder, unquote(file["path"]))).read().to_pylist()
    )
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def _as_utc(value: Any) -> Any:
    """Spark's timestamps are in UTC, though its files may not say so."""
    return value.replace(tzinfo=UTC) if isinstance(value, datetime) else value
