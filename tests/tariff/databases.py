"""Runs an exported statement on a table `policies`, in each of the three databases."""

import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import duckdb
import pandas as pd
import psycopg
import pyarrow as pa

_SQL_TYPES = {"string": "text", "int64": "bigint", "double": "float8", "float": "float4"}
_SQL_TYPES |= {"bool": "boolean", "date32[day]": "date", "timestamp[us]": "timestamp"}


# Spark takes seconds to plan a statement, so the usual run gives it only some.
ALL_ON_SPARK = bool(os.environ.get("SPARKRATE_TEST_ALL_SQL"))
QUICK_DIALECTS = ["duckdb", "postgres", *(["spark"] if ALL_ON_SPARK else [])]


def in_duckdb(statement, policies: pa.Table):
    with duckdb.connect(config={"threads": 1}) as database:
        database.register("policies", policies)
        found = database.execute(statement)
        return _frame(found.fetchall(), [column[0] for column in found.description])


def in_spark(spark, statement, policies: pa.Table):
    from pyspark.sql.pandas.types import from_arrow_schema

    rows = [tuple(row.values()) for row in policies.to_pylist()]
    frame = spark.createDataFrame(rows, from_arrow_schema(policies.schema))
    frame.coalesce(1).createOrReplaceTempView("policies")
    try:
        found = spark.sql(statement)
        return _frame(found.collect(), found.columns)
    finally:
        spark.catalog.dropTempView("policies")


def in_postgres(connection, statement, policies: pa.Table):
    columns = ", ".join(
        '"{}" {}'.format(field.name.replace('"', '""'), _SQL_TYPES.get(str(field.type), "numeric"))
        for field in policies.schema
    )
    with connection.transaction(force_rollback=True), connection.cursor() as cursor:
        cursor.execute(f"CREATE TABLE policies ({columns})")
        with cursor.copy("COPY policies FROM STDIN") as copy:
            for row in policies.to_pylist():
                copy.write_row(list(row.values()))
        cursor.execute(statement)
        return _frame(cursor.fetchall(), [column.name for column in cursor.description])


def _frame(rows, names):
    return pd.DataFrame(map(tuple, rows), columns=names).sort_values("id", ignore_index=True)


def postgres_programs():
    """The folder of its server's programs, or None."""
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
    return next((Path(program).parent for program in found if program), None)


@contextmanager
def postgres_server(programs):
    """A cluster of its own, on loopback. Its locale knows no letters but ASCII's."""
    user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
    password = secrets.token_hex()
    with tempfile.TemporaryDirectory() as folder, socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        Path(folder, "password").write_text(password)
        for path in (folder, Path(folder, "password")) if user else ():
            shutil.chown(path, user)

        def run(program, *arguments):
            command = [programs / program, "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        run(
            "initdb",
            "-Utest",
            "-Ascram-sha-256",
            "--pwfile=password",
            "-EUTF8",
            "--no-locale",
            "-N",
        )
        settings = f"-h 127.0.0.1 -p {port} -k '' -c fsync=off -c jit=off"
        run("pg_ctl", "start", "--wait", "--log=log", "-o", settings)
        try:
            with psycopg.connect(
                host="127.0.0.1", port=port, user="test", password=password, dbname="postgres"
            ) as connection:
                yield connection
        finally:
            run("pg_ctl", "stop", "--wait", "--mode=immediate")
