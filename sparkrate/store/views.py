"""Views of each spec's latest complete runs, for SQL and BI users.

They choose the run through `runs` when they are read, so all of them move on in one commit and
none is ever replaced. That also keeps the rights that were granted on them.
"""

from collections.abc import Collection

from sparkrate.compute.catalog import quoted, quoted_schema, table_names
from sparkrate.compute.credentials import redacted
from sparkrate.compute.machine import spark_version
from sparkrate.compute.session import spark_session
from sparkrate.progress import log
from sparkrate.store.delta import Tables


def ensure_views(tables: Tables, names: Collection[str]) -> None:
    """The run is published by now, so a failure is only a warning, and the next run tries again."""
    if (schema := tables.views_schema) is None:
        return
    try:
        spark, present = spark_session(), table_names(schema)
        # Before Spark 4, a view keeps the columns that it was made with.
        follows_columns = spark_version() >= (4, 0)
        for name in dict.fromkeys(["runs", *names]):
            view = _view(schema, name)
            if f"current_{name}" not in present:
                evolution = "WITH SCHEMA EVOLUTION" if follows_columns else ""
                spark.sql(f"CREATE VIEW IF NOT EXISTS {view} {evolution} AS {_query(tables, name)}")
            elif not follows_columns and name != "promotions":
                stored = spark.table(tables.in_sql(name)).columns
                if set(stored) - set(spark.table(view).columns):
                    spark.sql(f"ALTER VIEW {view} AS {_query(tables, name)}")
        if "monitoring" in names and "current_monitoring" not in present:
            # A release without monitoring may have made these, for fits and scores alone.
            for name in [name for name in ("runs", "rejects") if f"current_{name}" in present]:
                spark.sql(f"ALTER VIEW {_view(schema, name)} AS {_query(tables, name)}")
    except Exception as error:
        reason = redacted(str(error).partition("\n")[0])
        log.warning("The current views in schema %s were not all made: %s", schema, reason)


def _view(schema: str, name: str) -> str:
    return f"{quoted_schema(schema)}.{quoted(f'current_{name}')}"


def _query(tables: Tables, name: str) -> str:
    table = tables.in_sql(name)
    if name == "promotions":
        return (
            "SELECT name, max_by(tariff_run_id, struct(number, changed_at)) AS tariff_run_id, "
            f"max(changed_at) AS changed_at FROM {table} GROUP BY name"
        )
    latest = (
        "SELECT name, kind, max_by(run_id, finished_at) AS run_id "
        f"FROM {tables.in_sql('runs')} WHERE kind IN ('fit', 'score', 'monitor') "
        "GROUP BY name, kind"
    )
    whose = "" if name == "runs" else "latest.name AS spec_name, latest.kind AS run_kind, "
    return f"SELECT {whose}t.* FROM {table} t JOIN ({latest}) latest ON t.run_id = latest.run_id"
