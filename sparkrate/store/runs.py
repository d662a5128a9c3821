"""Runs. Delta has no transaction across tables, so a run exists once its row is in `runs`."""

from __future__ import annotations

import json
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from sparkrate.errors import InputError, suggest
from sparkrate.portfolio.ledger import Ledger
from sparkrate.portfolio.source import Source, without_credentials
from sparkrate.progress import Stages
from sparkrate.rating.tariff import Tariff, check_format
from sparkrate.spec.model import Spec
from sparkrate.store.delta import Tables
from sparkrate.version import FORMAT_VERSION, __version__

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_TEXT, _TIME = pa.string(), pa.timestamp("us", "UTC")
_ACCOUNTS = [
    (f"{measure}_{account}", pa.int64() if measure == "rows" else pa.float64())
    for measure in ("rows", "exposure", "claims", "amount")
    for account in ("read", "used", "rejected")
]
RUNS_SCHEMA = pa.schema(
    [
        *((name, _TEXT) for name in ("kind", "name", "tariff_run_id", "model")),
        *((name, _TIME) for name in ("started_at", "finished_at")),
        *_ACCOUNTS,
        ("warnings", pa.list_(_TEXT)),
        ("mode", _TEXT),
        ("passes", pa.int32()),
        ("stage_seconds", pa.map_(_TEXT, pa.float64())),
        ("input_versions", pa.map_(_TEXT, _TEXT)),
        ("package_version", _TEXT),
        ("format_version", pa.int32()),
        ("spec", _TEXT),
        ("summary", _TEXT),
    ]
)


class Contents:
    """What a published run holds. It is internal: `Run` is what users get."""

    def __init__(self, tables: Tables, record: Mapping[str, Any]) -> None:
        check_format(record["format_version"], f"Run {record['run_id']} in {tables.label}")
        self.tables = tables
        self.record = record  # its row in `runs`
        self.summary: dict[str, Any] = json.loads(record["summary"])
        self.columns: dict[str, list[str]] = {"runs": RUNS_SCHEMA.names, **self.summary["tables"]}

    def rows(self, name: str, limit: int | None = None) -> pa.Table:
        """The run's rows of a table, less `run_id`. In a local folder this needs no Spark."""
        rows = self.tables.rows(name, self.record["run_id"], self._columns_of(name), limit)
        if rows is None:
            raise self._gone(name)
        return rows

    def count(self, name: str) -> int:
        self._columns_of(name)
        return self.tables.count(name, self.record["run_id"])

    def frame(self, name: str) -> DataFrame:
        return self._frame(name, self.record["run_id"], self._columns_of(name))

    def history(self) -> pa.Table:
        """All runs of the spec, the latest first."""
        columns = ["run_id", "kind", "finished_at", "model", "rows_used", "rows_rejected"]
        runs = self.tables.rows("runs", columns=[*columns, "name"])
        if runs is None:
            raise self._gone("runs")
        own = runs.filter([name == self.record["name"] for name in runs["name"].to_pylist()])
        return own.select(columns).sort_by([("finished_at", "descending")])

    @cached_property
    def tariff(self) -> Tariff:
        run_id = self.record["tariff_run_id"]
        stored = self.tables.records("tariffs", run_id)
        if not stored:
            raise InputError(f"The tariff of run {run_id} is gone from {self.tables.label}.")
        tariff = Tariff.from_json(stored[0]["tariff"])

        def effects() -> DataFrame:
            rows = self._frame("random_effects", run_id, ["model", "level", "effect"])
            return rows.where(rows["model"] == tariff.model)

        return replace(tariff, _effects=effects)

    def _columns_of(self, name: str) -> list[str]:
        if name not in self.columns:
            advice = suggest(name, self.columns)
            raise InputError(f'A {self.record["kind"]} run has no table "{name}". {advice}')
        return self.columns[name]

    def _frame(self, name: str, run_id: str, columns: list[str]) -> DataFrame:
        frame = self.tables.read(name)
        if frame is None:
            raise self._gone(name)
        return frame.where(frame["run_id"] == run_id).select(*(f"`{c}`" for c in columns), "run_id")

    def _gone(self, name: str) -> InputError:
        return InputError(f"The table {name} is gone from {self.tables.label}. Restore it.")


class Run:
    """A published fit or score."""

    def __init__(self, tables: Tables, record: Mapping[str, Any]) -> None:
        self._contents = Contents(tables, record)

    @property
    def run_id(self) -> str:
        return str(self._contents.record["run_id"])

    @property
    def kind(self) -> str:
        """Either "fit" or "score"."""
        return str(self._contents.record["kind"])

    @property
    def warnings(self) -> list[str]:
        return list(self._contents.record["warnings"])

    @property
    def table_names(self) -> list[str]:
        return list(self._contents.columns)

    def table(self, name: str) -> DataFrame:
        """This run's rows of a table, as a Spark DataFrame."""
        return self._contents.frame(name)

    @property
    def tariff(self) -> Tariff:
        """The tariff that this run fitted, or that it scored with."""
        return self._contents.tariff

    def __repr__(self) -> str:
        record = self._contents.record
        return f"<Run {self.run_id}: {self.kind} of {record['name']}, model {record['model']}>"


def contents(run: Run) -> Contents:
    """How the rest of the package reads a run."""
    return run._contents


class Draft:
    """A run under way."""

    def __init__(self, tables: Tables, spec: Spec, kind: str) -> None:
        self.started_at = datetime.now(UTC)
        self.run_id = f"{self.started_at:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"
        self.stages = Stages()
        self._tables, self._spec, self._kind = tables, spec, kind
        self._written: dict[str, list[str]] = {}

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            self._tables.discard(self._written, self.run_id)
            raise

    def write(self, frames: Mapping[str, DataFrame | pa.Table]) -> None:
        self._written |= {name: list(frame.schema.names) for name, frame in frames.items()}
        self._tables.append_all(frames, self.run_id)

    def leave_empty(self, name: str, columns: list[str]) -> None:
        """For a table that exists, and in which this run has no rows unless it writes some."""
        self._written[name] = columns

    def publish(
        self, ledger: Ledger, sources: list[Source], summary: Mapping[str, Any], **facts: Any
    ) -> Run:
        accounts = {"read": ledger.read, "used": ledger.used, "rejected": ledger.rejected}
        record = {
            "kind": self._kind,
            "name": self._spec.name,
            "tariff_run_id": self.run_id,
            "started_at": self.started_at,
            "finished_at": datetime.now(UTC),
            **{
                f"{measure}_{account}": round(value) if measure == "rows" else value
                for account, totals in accounts.items()
                for measure, value in asdict(totals).items()
            },
            "stage_seconds": list(self.stages.seconds.items()),
            "input_versions": list({source.label: source.version for source in sources}.items()),
            "package_version": __version__,
            "format_version": FORMAT_VERSION,
            "spec": _as_json(self._spec),
            "summary": json.dumps(
                {**summary, "ledger": ledger.as_json(), "tables": self._written}, allow_nan=False
            ),
            **facts,
        }
        row = pa.Table.from_pylist([record], RUNS_SCHEMA)
        self._tables.append("runs", row, self.run_id)
        return Run(self._tables, {**record, "run_id": self.run_id})


def find_run(tables: Tables, name: str, kind: str, run_id: str | None = None) -> Run:
    """The run with this id, or else the spec's latest of this kind."""
    found = tables.records("runs", run_id or None)
    if found := [each for each in found if run_id or (each["name"], each["kind"]) == (name, kind)]:
        return Run(tables, max(found, key=lambda each: each["finished_at"]))
    if run_id:
        raise InputError(
            f'{tables.label} has no run "{run_id}". `sparkrate show SPEC runs` lists them.'
        )
    raise InputError(f'{tables.label} has no {kind} of "{name}" yet. Run `sparkrate {kind}` first.')


def _as_json(spec: Spec) -> str:
    entries = spec.model_dump(mode="json", by_alias=True, exclude_unset=True)
    sources = [(entries.get(section) or {}).get("source") for section in ("policies", "claims")]
    for place in (entries["output"], *sources):
        if place and place.get("path"):
            place["path"] = without_credentials(place["path"])
    return json.dumps(entries, ensure_ascii=False)
