"""The sections on what went in: the warnings, the reconciliation, and the run's provenance."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import yaml

from sparkrate.markup import Grid
from sparkrate.portfolio.reconciliation import Reconciliation
from sparkrate.report.grids import picked, reconciliation_grid
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.elements import Element, Folded, Warnings

_LONGEST_SPEC = 100_000


def warnings(on_prices: Sequence[str], others: Sequence[str]) -> Iterator[Element]:
    if on_prices:
        yield Warnings("Warnings on prices", on_prices)
    if others:
        yield Warnings("Other warnings" if on_prices else "Warnings", others)


def reconciliation(report_data: ReportData) -> Iterator[Element]:
    reconciliation = Reconciliation.from_json(report_data.summary["ledger"])
    excluded = " excluded by the spec," if reconciliation.exclusions else ""
    yield f"Everything that was read is either used,{excluded} or rejected with a reason."
    yield reconciliation_grid(reconciliation)
    if reconciliation.reasons and "rejects" in report_data.fit.columns:
        # A report is passed around, so it says where the rows are and not what they hold.
        rows = report_data.fit.rows("rejects", report_data.most_rows("rejects")).to_pylist()
        rows = [row | {"source": PurePath(row["source"] or "").name} for row in rows]
        caption = (
            f"{len(rows)} of the {report_data.fit.count('rejects'):,} rows in the table rejects"
        )
        yield picked(caption, rows, {"source": "", "row_number": "row|,d", "reason": ""})


def provenance(record: Mapping[str, Any]) -> Iterator[Element]:
    seconds = (record["finished_at"] - record["started_at"]).total_seconds()
    rows = [("run", record["run_id"])]
    if record["kind"] != "fit":
        rows.append(("tariff of run", record["tariff_run_id"]))
    rows += [
        ("finished", f"{record['finished_at']:%Y-%m-%d %H:%M} UTC, after {seconds:,.0f} s"),
        ("sparkrate", record["package_version"]),
        *dict(record["input_versions"] or {}).items(),
    ]
    yield Grid("", {"item": "", "value": ""}, rows)
    spec = yaml.safe_dump(
        json.loads(record["spec"]), sort_keys=False, allow_unicode=True, default_flow_style=None
    )
    if len(spec) > _LONGEST_SPEC:
        spec = spec[:_LONGEST_SPEC] + "\n# The rest is in the table runs."
    yield Folded("The spec", spec)
