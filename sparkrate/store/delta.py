"""The Delta tables of one output: a folder, or a schema in the catalog."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from sparkrate.errors import InputError, SparkrateError
from sparkrate.portfolio.files import display, is_local
from sparkrate.runtime.session import spark_session
from sparkrate.spec.operations import Output
from sparkrate.store.local import read_records

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, DataFrameWriter

# Off, so that engines other than Spark can read the tables.
_PROPERTIES = {"delta.enableDeletionVectors": "false", "delta.columnMapping.mode": "none"}
_WRITES_AT_ONCE = 3
_NO_DELTA = (
    'This Spark session has no Delta Lake. With spark-submit, add --jars "$(sparkrate jars)". '
    "A session of your own also needs Delta's extension and catalog; or start none, and "
    "sparkrate starts one."
)


class Tables:
    def __init__(self, output: Output) -> None:
        self._folder = output.path and output.path.rstrip("/")
        self._schema = output.schema_

    @property
    def label(self) -> str:
        return display(self._folder) if self._folder else f"schema {self._schema}"

    def prepare(self) -> None:
        """Fails before the work is done if its result could not be kept."""
        from pyspark.errors import AnalysisException

        if self._folder and is_local(self._folder):
            try:
                os.makedirs(self._folder, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"output: cannot make the folder {self.label}: {error.strerror}. Name another."
                ) from None
        self._require_delta()
        if self._schema and not spark_session().catalog.databaseExists(self._quoted_schema):
            try:
                spark_session().sql(f"CREATE SCHEMA IF NOT EXISTS {self._quoted_schema}")
            except AnalysisException as error:
                raise InputError(f"output: cannot create {self.label}: {error}") from None

    def read(self, name: str) -> DataFrame | None:
        """All runs' rows, published or not. None if there is no such table."""
        from pyspark.errors import AnalysisException

        if self._folder is None:
            exists = spark_session().catalog.tableExists(self._table(name))
            return spark_session().table(self._table(name)) if exists else None
        if is_local(self._folder) and not os.path.isdir(f"{self._folder}/{name}/_delta_log"):
            return None
        self._require_delta()
        try:
            frame = spark_session().read.format("delta").load(f"{self._folder}/{name}")
            frame.schema  # noqa: B018  # Spark Connect looks a table up only now
        except AnalysisException as error:
            if error.getCondition() in (
                "PATH_NOT_FOUND",
                "DELTA_TABLE_NOT_FOUND",
                "DELTA_PATH_DOES_NOT_EXIST",
            ):
                return None
            raise
        return frame

    def records(
        self, name: str, wanted: Mapping[str, str], latest_by: str | None = None
    ) -> list[dict[str, Any]]:
        """The rows with these values, of a small table. With `latest_by`, only the last of them."""
        local = self._folder is not None and is_local(self._folder)
        rows = read_records(f"{self._folder}/{name}", wanted) if local else None
        if rows is not None:
            return sorted(rows, key=lambda row: row[latest_by])[-1:] if latest_by else rows
        if (frame := self.read(name)) is None:
            return []
        for column, value in wanted.items():
            frame = frame.where(frame[column] == value)
        if latest_by:
            frame = frame.orderBy(frame[latest_by].desc()).limit(1)
        return list(frame.toArrow().to_pylist())

    def append(self, name: str, frame: DataFrame, run_id: str) -> None:
        from pyspark.sql import functions as F

        frame = frame.withColumn("run_id", F.lit(run_id))
        if self._folder is not None:
            _writer(frame).save(f"{self._folder}/{name}")
            return
        if self.read(name) is None:  # apart, since creating a table loses what `observe` counts
            _writer(spark_session().createDataFrame([], frame.schema)).saveAsTable(
                self._table(name)
            )
        _writer(frame).saveAsTable(self._table(name))

    def append_all(self, frames: Mapping[str, DataFrame], run_id: str) -> None:
        """Side by side, since a small write spends its time on one thread of the driver."""
        with ThreadPoolExecutor(_WRITES_AT_ONCE) as pool:
            list(pool.map(lambda name: self.append(name, frames[name], run_id), frames))

    def discard(self, names: Iterable[str], run_id: str) -> None:
        """Tidies up after a failed run. Unpublished rows do no harm, so this may fail too."""
        for name in names:
            table = _quote(f"{self._folder}/{name}") if self._folder else None
            target = f"delta.{table}" if table else self._table(name)
            with suppress(Exception):
                # Delta's DELETE takes no parameters, and in hexadecimal any id stays text.
                wanted = f"CAST(X'{run_id.encode().hex()}' AS STRING)"
                spark_session().sql(f"DELETE FROM {target} WHERE run_id = {wanted}")

    @property
    def _quoted_schema(self) -> str:
        return ".".join(_quote(part.strip("`")) for part in str(self._schema).split("."))

    def _table(self, name: str) -> str:
        return f"{self._quoted_schema}.{name}"

    @staticmethod
    def _require_delta() -> None:
        try:
            spark_session().read.format("delta").load().schema  # noqa: B018
        except Exception as error:  # with Delta, the complaint is only that there is no path
            if "DATA_SOURCE_NOT_FOUND" in str(error) or "ClassNotFound" in str(error):
                raise SparkrateError(_NO_DELTA) from None


def _writer(frame: DataFrame) -> DataFrameWriter:
    writer = frame.write.format("delta").mode("append").partitionBy("run_id")
    # Specs that share an output have different factors, so columns may be added.
    return writer.options(mergeSchema="true", **_PROPERTIES)


def _quote(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"
