"""The Delta tables of one output: a folder, or a schema in the catalog."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from sparkrate.errors import InputError, SparkrateError
from sparkrate.portfolio.files import display, is_local
from sparkrate.runtime.session import frame_of, spark_session
from sparkrate.spec.operations import Output
from sparkrate.store import local

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, DataFrameWriter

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
        if is_local(self._folder) and not local.exists(f"{self._folder}/{name}"):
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

    def rows(
        self,
        name: str,
        run_id: str | None = None,
        columns: Sequence[str] | None = None,
        limit: int | None = None,
    ) -> pa.Table | None:
        """On the driver, and without Spark where that can be. None if there is no such table."""
        if folder := self._on_disk(name):
            rows = local.read_rows(folder, run_id, columns, limit)
            if rows is not None:
                return rows
        if (frame := self.read(name)) is None:
            return None
        if run_id is not None:
            frame = frame.where(frame["run_id"] == run_id)
        if columns is not None:
            frame = frame.select(*map(_quote, columns))
        return (frame if limit is None else frame.limit(limit)).toArrow()

    def count(self, name: str, run_id: str) -> int:
        folder = self._on_disk(name)
        if folder and (count := local.count_rows(folder, run_id)) is not None:
            return count
        frame = self.read(name)
        return 0 if frame is None else frame.where(frame["run_id"] == run_id).count()

    def records(self, name: str, run_id: str | None = None) -> list[dict[str, Any]]:
        rows = self.rows(name, run_id)
        return [] if rows is None else rows.to_pylist()

    def append(self, name: str, frame: DataFrame | pa.Table, run_id: str) -> None:
        if isinstance(frame, pa.Table):
            if (folder := self._on_disk(name)) and local.write_rows(folder, frame, run_id):
                return
            frame = frame_of(frame).coalesce(1)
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

    def append_all(self, frames: Mapping[str, DataFrame | pa.Table], run_id: str) -> None:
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

    def _on_disk(self, name: str) -> str | None:
        return f"{self._folder}/{name}" if self._folder and is_local(self._folder) else None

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
    return writer.options(mergeSchema="true", **local.PROPERTIES)


def _quote(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"
