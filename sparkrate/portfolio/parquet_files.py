"""Parquet files as a Source: for Arrow to read where it can, and otherwise for Spark."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from functools import cache

import pyarrow as pa

from sparkrate.errors import InputError
from sparkrate.portfolio.files import DataFile, display, fingerprint, for_spark, is_local
from sparkrate.portfolio.parquet import plan_pieces
from sparkrate.portfolio.source import Source, SourceColumn, arrow_columns, source_of_frame
from sparkrate.runtime.session import NANOSECONDS_SETTING, running_session, spark_session


def open_parquet(address: str, files: list[DataFile]) -> Source:
    # Folders named like year=2024 hold a column that is in no file.
    named = re.findall(r"/([^/=]+)=[^/]*(?=/)", files[0].address)
    in_folders = [name for name in named if f"/{name}=" not in address]
    paths = [file.address for file in files]
    plan = plan_pieces(paths) if is_local(address) and not in_folders else None
    first = plan or (plan_pieces(paths[:1]) if is_local(address) else None)
    nanoseconds = _in_nanoseconds(paths[0], first[0]) if first else []
    session = running_session()
    unreadable = nanoseconds if session and session.conf.get(NANOSECONDS_SETTING) != "true" else []

    def marked(columns: list[SourceColumn]) -> list[SourceColumn]:
        return [replace(c, kind="other") if c.name in unreadable else c for c in columns]

    @cache
    def through_spark() -> Source:
        from pyspark.sql import functions as F
        from pyspark.sql.pandas.types import from_arrow_type
        from pyspark.sql.types import StringType, StructField, StructType

        path = for_spark(address) if os.path.exists(address) else address
        reader = spark_session().read.options(
            mergeSchema=plan is None, recursiveFileLookup=not in_folders
        )
        if unreadable and first:  # Spark will not even infer a schema that has them
            own = [field for field in first[0] if field.name not in unreadable]
            fields = [StructField(field.name, from_arrow_type(field.type)) for field in own]
        else:
            try:
                fields = reader.parquet(path).schema.fields
            except Exception as error:
                if "CANNOT_MERGE" not in str(error):
                    raise
                raise InputError(
                    f"{display(address)}: a column has one type in some files and another in "
                    "others, such as integer and double. Write all files with one schema."
                ) from None
        # Left to itself, Spark would take the folder zone=01 for the number 1.
        fields = [field for field in fields if field.name not in in_folders]
        fields += [StructField(name, StringType()) for name in in_folders]
        frame = reader.schema(StructType(fields)).parquet(path)
        for name in nanoseconds:
            stored = F.col("`" + name.replace("`", "``") + "`")
            day = F.date_from_unix_date(F.floor(stored / (86_400 * 10**9)).cast("int"))
            frame = frame.withColumn(name, F.lit(None).cast("date") if name in unreadable else day)
        if plan and unreadable:
            frame = frame.select(*("`" + name.replace("`", "``") + "`" for name in plan[0].names))
        source = source_of_frame(frame, display(address), fingerprint(files), from_files=True)
        return replace(source, columns=marked(source.columns))

    if plan is None:
        return through_spark()
    return Source(
        display(address),
        marked(arrow_columns(plan[0])),
        lambda located: through_spark().load(located),
        fingerprint(files),
        plan[1],
    )


def _in_nanoseconds(path: str, schema: pa.Schema) -> list[str]:
    """Times as pandas writes them. Spark's own older form also reaches Arrow in nanoseconds."""
    import pyarrow.parquet as pq

    stored = {column.path: column.physical_type for column in pq.read_metadata(path).schema}
    return [
        field.name
        for field in schema
        if pa.types.is_timestamp(field.type)
        and field.type.unit == "ns"
        and stored[field.name] == "INT64"
    ]
