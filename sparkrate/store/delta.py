"""The Delta tables of one output: a folder, or a schema in the catalog."""

from __future__ import annotations

import os
import random
import re
import tempfile
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import pyarrow as pa

from sparkrate.compute.catalog import ensure_schema, quoted, quoted_schema, why_forgotten
from sparkrate.compute.credentials import redacted
from sparkrate.compute.dataset import Workspace
from sparkrate.compute.failures import explaining_storage
from sparkrate.compute.large_table import LargeTable
from sparkrate.compute.object_stores import lacks_bucket, located
from sparkrate.compute.placement import executors_see
from sparkrate.compute.session import on_one_machine, spark_session, starts_its_own
from sparkrate.compute.spark_arrow import frame_of, table_of_frame
from sparkrate.errors import InputError, SparkrateError
from sparkrate.progress import log
from sparkrate.sources.files import (
    display,
    is_local,
    misread_by_deltalake,
    needs_spark,
    refuse_workspace_files,
    spark_address,
)
from sparkrate.spec.operations import Output
from sparkrate.store import locks, without_spark
from sparkrate.store.catalog_folders import CatalogFolders
from sparkrate.store.data_files import DataFiles

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

Rows: TypeAlias = "pa.Table | LargeTable | DataFrame"

_WRITES_AT_ONCE, _REQUESTS_AT_ONCE = 3, 8
_TRIES = 4
PIECE_BYTES = 2**27
_TASK_BYTES = 2**25
_ABSENT = ("PATH_NOT_FOUND", "DELTA_TABLE_NOT_FOUND", "DELTA_PATH_DOES_NOT_EXIST")
_CONFLICT = re.compile(
    r"DELTA_CONCURRENT|DELTA_(METADATA|PROTOCOL)_CHANGED|Concurrent\w+Exception"
    r"|(Metadata|Protocol)ChangedException|TABLE_OR_VIEW_ALREADY_EXISTS|CommitFailedError"
    r"|A Delta Lake table already exists"
)
_NO_DELTA = (
    'This Spark session has no Delta Lake. With spark-submit, add --jars "$(sparkrate jars)". '
    "A session of your own also needs Delta's extension and catalog; or start none, and "
    "sparkrate starts one."
)


class Tables:
    """Reads and writes by run id, without Spark where this process can open the folder itself."""

    def __init__(self, output: Output) -> None:
        self._folder = output.path and output.path.rstrip("/")
        self._schema = output.schema_
        self._disk = self._folder if self._folder and is_local(self._folder) else None
        self._is_direct = self._folder is not None and not needs_spark(self._folder)
        self._in_catalog = CatalogFolders(self._schema) if self._schema else None
        self.views_schema = output.views or output.schema_
        if self.needs_no_spark and (piece := misread_by_deltalake(str(self._folder))):
            raise InputError(
                f"output: Delta tables cannot be kept in {self.label}, since that path has "
                f'"{piece}". Name another folder.'
            )

    @property
    def label(self) -> str:
        return redacted(display(self._folder)) if self._folder else f"schema {self._schema}"

    @property
    def needs_no_spark(self) -> bool:
        return self._is_direct and without_spark.is_available()

    def prepare(self) -> None:
        """Fails before the work is done if its result could not be kept."""
        refuse_workspace_files(self._folder or "", "output")
        if self._disk:
            try:
                os.makedirs(self._disk, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"output: cannot make the folder {self.label}: {error.strerror}. Name another."
                ) from None
            if not os.access(self._disk, os.W_OK):
                raise InputError(f"output: this user cannot write to {self.label}. Name another.")
        elif self._is_direct:
            file_system, path = located(f"{self._folder}/_probe-{uuid.uuid4().hex}")
            with self._writing():
                file_system.open_output_stream(path).close()
            with suppress(OSError):  # a user may have the right to write, and not to delete
                file_system.delete_file(path)
        # A Spark that sparkrate starts has Delta, and starts only if the run comes to need it.
        if not (self.needs_no_spark and starts_its_own()):
            _require_delta()
        for schema in {self._schema, self.views_schema} - {None}:
            if reason := why_forgotten(str(schema)):
                if schema == self._schema:
                    raise InputError(f"output: {reason} Or give a folder or a URI instead.")
                log.warning("output.views: %s", reason)  # the tables themselves are safe
            ensure_schema(str(schema), "output")

    def require_shared_disk(self) -> None:
        """Before executors work for a run whose rows they could not write."""
        if self._disk and self.needs_no_spark and not on_one_machine():
            with tempfile.NamedTemporaryFile(dir=self._disk, prefix="_probe") as probe:
                if not executors_see(probe.name):
                    raise InputError(
                        f"output: Spark's executors do not see the folder {self.label}. Give a "
                        "folder that all machines share, a URI, or {schema: catalog.schema}."
                    )

    def in_sql(self, name: str) -> str:
        if self._folder is None:
            return f"{quoted_schema(str(self._schema))}.{quoted(name)}"
        return "delta." + quoted(spark_address(f"{self._folder}/{name}"))

    def lock(self, name: str, wait_seconds: float = float("inf")) -> AbstractContextManager[None]:
        """Only a folder on this machine has locks."""
        return locks.locked(self._disk, name, wait_seconds) if self._disk else nullcontext()

    def is_locked(self, name: str) -> bool:
        return self._disk is not None and locks.is_held(self._disk, name)

    def read(self, name: str) -> DataFrame | None:
        """All runs' rows, published or not. None if there is no such table."""
        from pyspark.errors import AnalysisException

        if self._folder is None:
            exists = spark_session().catalog.tableExists(self.in_sql(name))
            return spark_session().table(self.in_sql(name)) if exists else None
        if (folder := self._direct_folder(name)) and not without_spark.exists(folder):
            return None
        _require_delta()
        try:
            with self._reading():
                address = spark_address(f"{self._folder}/{name}")
                frame = spark_session().read.format("delta").load(address)
                frame.schema  # noqa: B018  # Spark Connect looks a table up only now
        except AnalysisException as error:
            if any(condition in str(error) for condition in _ABSENT):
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
        if folder := self._direct_folder(name):
            with self._reading():
                if not without_spark.exists(folder):
                    if name == "runs" and lacks_bucket(folder):
                        raise FileNotFoundError("The bucket does not exist.")
                    return None
                if (rows := without_spark.read_rows(folder, run_id, columns, limit)) is not None:
                    return rows
        if (frame := self.frame(name, run_id, columns)) is None:
            return None
        return table_of_frame(frame if limit is None else frame.limit(limit))

    def large_rows(
        self, name: str, run_id: str, columns: Sequence[str] | None, workspace: Workspace
    ) -> LargeTable | None:
        """Read only as they are needed, and without Spark where that can be."""
        if folder := self._direct_folder(name):
            rows = without_spark.read_lazily(folder, run_id, columns, workspace)
            if rows is not None:
                return rows
        frame = self.frame(name, run_id, columns)
        return None if frame is None else LargeTable.of_frame(frame, workspace)

    def first_rows(
        self, name: str, run_id: str, columns: Sequence[str], order: without_spark.Order, limit: int
    ) -> pa.Table | None:
        """The first of a run's rows in this order, in which nulls come last."""
        if folder := self._direct_folder(name):
            rows = without_spark.read_first(folder, run_id, columns, order, limit)
            if rows is not None:
                return rows
        if (frame := self.frame(name, run_id, columns)) is None:
            return None
        keys = (
            frame[key].desc_nulls_last() if way == "descending" else frame[key].asc_nulls_last()
            for key, way in order
        )
        return table_of_frame(frame.orderBy(*keys).limit(limit))

    def frame(
        self, name: str, run_id: str | None, columns: Sequence[str] | None
    ) -> DataFrame | None:
        if self._is_direct and not self._disk:  # Spark has no connector for this object store
            rows = without_spark.read_rows(f"{self._folder}/{name}", run_id, columns, None)
            if rows is not None:
                return frame_of(rows)
        if (frame := self.read(name)) is None:
            return None
        if run_id is not None:
            frame = frame.where(frame["run_id"] == run_id)
        return frame if columns is None else frame.select(*map(quoted, columns))

    def records(
        self, name: str, run_id: str | None = None, columns: Sequence[str] | None = None
    ) -> list[dict[str, Any]]:
        rows = self.rows(name, run_id, columns)
        return [] if rows is None else without_spark.as_records(rows)

    def count(self, name: str, run_id: str) -> int:
        folder = self._direct_folder(name)
        if folder and (count := without_spark.count_rows(folder, run_id)) is not None:
            return count
        frame = self.read(name)
        return 0 if frame is None else frame.where(frame["run_id"] == run_id).count()

    def run_ids(self, name: str) -> set[str]:
        """The runs that have rows in a table, published or not."""
        folder = self._direct_folder(name)
        if folder and (found := without_spark.run_ids(folder)) is not None:
            return found
        if (frame := self.read(name)) is None:
            return set()
        return {row.run_id for row in frame.select("run_id").distinct().collect()}

    def write(
        self,
        tables: Mapping[str, Rows],
        run_id: str,
        replace: bool = False,
        guard: Callable[[], None] = lambda: None,
    ) -> None:
        """Adds the run's rows, or replaces them. `guard` may raise, before each commit is tried.

        Each part of a `LargeTable` in this process is asked for once.
        """

        def write_without_spark(name: str) -> bool:
            return self._write_without_spark(name, tables[name], run_id, replace, guard)

        def save(name: str) -> None:
            for number, frame in enumerate(_frames_of(tables[name])):
                self._commit(name, guard, self._save, name, frame, run_id, replace and number == 0)

        # Side by side, since a small write waits for an object store, or for one thread of Spark.
        small = [n for n, rows in tables.items() if isinstance(rows, pa.Table) and not self._disk]
        with self._writing():
            with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
                done = dict(zip(small, pool.map(write_without_spark, small), strict=True))
            done |= {name: write_without_spark(name) for name in tables if name not in done}
            if for_spark := [name for name in tables if not done[name]]:
                at_once = _WRITES_AT_ONCE if on_one_machine() else _REQUESTS_AT_ONCE
                with ThreadPoolExecutor(at_once) as pool:
                    list(pool.map(save, for_spark))

    def delete(self, name: str, run_ids: Collection[str]) -> None:
        def delete() -> None:
            if (folder := self._direct_folder(name)) and without_spark.delete_runs(folder, run_ids):
                return
            if self.read(name) is not None:
                spark_session().sql(f"DELETE FROM {self.in_sql(name)} WHERE {_run_id_in(run_ids)}")

        with self._writing():
            self._commit(name, lambda: None, delete)

    def vacuum(self, name: str) -> None:
        """Frees the files that have been out of use for the table's time of retention."""
        with self._writing(), self.lock(name):
            if not ((folder := self._direct_folder(name)) and without_spark.vacuum(folder)):
                spark_session().sql(f"VACUUM {self.in_sql(name)}")

    def _direct_folder(self, name: str) -> str | None:
        """The table's folder, if this process can open it without Spark."""
        if self._in_catalog is not None:
            return self._in_catalog.of(name)
        return f"{self._folder}/{name}" if self._is_direct else None

    def _reading(self) -> AbstractContextManager[None]:
        return explaining_storage(f"output: cannot read {self.label}")

    def _writing(self) -> AbstractContextManager[None]:
        return explaining_storage(f"output: cannot write to {self.label}")

    def _write_without_spark(
        self, name: str, rows: Rows, run_id: str, replace: bool, guard: Callable[[], None]
    ) -> bool:
        """False, with nothing written, where it takes Spark."""
        if not isinstance(rows, pa.Table | LargeTable):
            return False
        if self._in_catalog is not None and self._in_catalog.should_create(name, rows.schema):
            self._commit(name, guard, self._in_catalog.create, name, rows.schema)
        folder = self._direct_folder(name)
        if not folder or (schema := without_spark.stored_schema(folder, rows.schema)) is None:
            return False
        files = DataFiles(folder, run_id, schema)
        try:
            files.write(rows if isinstance(rows, LargeTable) else [rows])
            self._commit(name, guard, without_spark.commit, folder, files, run_id, replace)
        finally:
            if not files.may_be_committed:
                files.discard()
        return True

    def _commit(
        self, name: str, guard: Callable[[], None], change: Callable[..., Any], *arguments: Any
    ) -> Any:
        for attempt in range(_TRIES):
            # On a local disk, Spark can overwrite a commit that another process has just made.
            with self.lock(name):
                guard()
                try:
                    return change(*arguments)
                except Exception as error:
                    if not _CONFLICT.search(f"{type(error).__name__} {error}"):
                        raise
            time.sleep(random.uniform(0, 2**attempt))
        raise SparkrateError(
            f"Other runs kept changing the table {name} in {self.label}. Run this one again."
        )

    def _save(self, name: str, frame: DataFrame, run_id: str, replace: bool) -> None:
        from pyspark.sql import functions as F

        frame = frame.withColumn("run_id", F.lit(run_id))
        # Specs that share an output have different factors, so columns may be added.
        writer = frame.write.format("delta").mode("append").partitionBy("run_id")
        writer = writer.options(mergeSchema="true", **without_spark.PROPERTIES)
        if self._folder is not None:
            if replace:
                writer = writer.mode("overwrite").option("replaceWhere", _run_id_in([run_id]))
            writer.save(spark_address(f"{self._folder}/{name}"))
            if self._disk and not without_spark.exists(f"{self._disk}/{name}"):
                raise InputError(
                    f"output: Spark wrote {self.label} to a disk that this process does not see. "
                    "Give a URI, or {schema: catalog.schema}."
                )
        elif replace and frame.sparkSession.catalog.tableExists(self.in_sql(name)):
            # Overwriting through `saveAsTable` would replace the table, and its properties.
            table = frame.writeTo(self.in_sql(name)).option("mergeSchema", "true")
            table.overwrite(F.col("run_id") == run_id)
        else:
            writer.saveAsTable(self.in_sql(name))


def _frames_of(rows: Rows) -> Iterator[DataFrame]:
    """Rows in this process go to Spark in pieces, so that neither holds them all."""
    if not isinstance(rows, pa.Table | LargeTable):
        yield cast("DataFrame", rows)
    elif isinstance(rows, pa.Table):
        yield frame_of(rows).coalesce(1)
    elif rows.is_on_spark:
        yield rows.to_frame()
    else:
        for piece in rows.pieces(PIECE_BYTES):
            yield frame_of(piece).coalesce(1 + piece.nbytes // _TASK_BYTES)


def _run_id_in(run_ids: Collection[str]) -> str:
    """Delta's DELETE takes no parameters, and in hexadecimal any id stays text."""
    texts = (
        f"'{text}'" if re.fullmatch(r"[\w.:+~-]+", text) else f"STRING(X'{text.encode().hex()}')"
        for text in run_ids
    )
    return f"run_id IN ({', '.join(texts)})"


def _require_delta() -> None:
    session = spark_session()
    try:
        session.read.format("delta").load().schema  # noqa: B018
    except Exception as error:  # with Delta, the complaint is only that there is no path
        if "DATA_SOURCE_NOT_FOUND" in str(error) or "ClassNotFound" in str(error):
            raise SparkrateError(_NO_DELTA) from None
