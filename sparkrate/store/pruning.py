"""Removes old and unfinished runs, but never a tariff in use or a run under way."""

import json
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from sparkrate.store.delta import Tables
from sparkrate.store.promotions import promoted
from sparkrate.store.replacements import (
    REPLACEMENTS,
    awaiting_replacement,
    finish_replacement,
    run_id_of,
)
from sparkrate.store.run_writer import lock_name
from sparkrate.store.runs import published

Record = Mapping[str, Any]


def prune_runs(
    tables: Tables,
    name: str,
    keep: int | None,
    age: timedelta | None,
    grace_period: timedelta,
    dry_run: bool,
) -> list[str]:
    """The ids of what was removed. Within `grace_period` of its start, a run may be under way."""
    now = datetime.now(UTC)
    # Rows are listed first: any that are there by then have their row in `attempts` already.
    stored = {table: tables.run_ids(table) for table in _table_names(tables)}
    attempts = {attempt["run_id"]: attempt for attempt in tables.records("attempts")}
    runs = {run["run_id"]: run for run in published(tables)}
    ended = set(runs) - awaiting_replacement(tables)

    def may_be_under_way(run_id: str) -> bool:
        started = attempts[run_id]["started_at"] if run_id in attempts else _time_in(run_id)
        is_over = run_id in ended and (
            run_id not in attempts or runs[run_id]["started_at"] == started
        )
        is_recent = started is not None and started > now - grace_period
        return tables.is_locked(lock_name(run_id)) or (is_recent and not is_over)

    def must_stay(run_id: str) -> bool:
        owner = attempts.get(run_id) or runs.get(run_id)
        return (owner is not None and owner["name"] != name) or may_be_under_way(run_id)

    own = [run for run in runs.values() if run["name"] == name]
    before = None if age is None else now - age
    old = {run_id for run_id in _old(own, keep, before) if not must_stay(run_id)}
    kept = [run for run_id, run in runs.items() if run_id not in old]
    kept += [attempt for run_id, attempt in attempts.items() if may_be_under_way(run_id)]
    old -= {run["tariff_run_id"] for run in kept} | set(promoted(tables, name)[-2:])
    unfinished = set(attempts).union(*stored.values()) - set(runs)
    unfinished = {run_id for run_id in unfinished if not must_stay(run_id_of(run_id))}
    # Listed last, so that no rows go which have come to count since the tables were listed.
    replacements = tables.run_ids(REPLACEMENTS)
    unfinished -= replacements
    if not dry_run:
        for run_id in sorted(set(map(run_id_of, replacements))):
            if not must_stay(run_id):
                finish_replacement(tables, run_id)
        for run_ids in stored.values():  # a table may have got its first rows of such a run
            run_ids.update(map(run_id_of, run_ids & replacements))
        unfinished = _remove(tables, stored, old, unfinished)
    return sorted(old | unfinished)


def _old(runs: Sequence[Record], keep: int | None, before: datetime | None) -> list[str]:
    """`runs` has the latest first. With no rule nothing is old, and with two both must agree."""
    if keep is None and before is None:
        return []
    return [
        run["run_id"]
        for kind in ("fit", "score", "monitor")
        for run in [other for other in runs if other["kind"] == kind][keep or 1 :]
        if before is None or run["finished_at"] < before
    ]


def _remove(
    tables: Tables, stored: Mapping[str, set[str]], old: set[str], unfinished: set[str]
) -> set[str]:
    """Deletes from `runs` and `attempts` first, so that stopping midway does no harm."""
    if old:
        tables.delete("runs", old)
    if old | unfinished:
        tables.delete("attempts", old | unfinished)
        unfinished = unfinished - tables.run_ids("runs")  # one may have published meanwhile
    for table, run_ids in stored.items():
        if unwanted := run_ids & (old | unfinished):
            tables.delete(table, unwanted)
            tables.vacuum(table)
    return unfinished


def _table_names(tables: Tables) -> list[str]:
    """Only those that runs have written. A schema may hold others, with a `run_id` of their own."""
    summaries = (run["summary"] for run in tables.records("runs", columns=["summary"]))
    names = {name for summary in summaries for name in json.loads(summary).get("tables", ())}
    return sorted(names.union(*(attempt["tables"] for attempt in tables.records("attempts"))))


def _time_in(run_id: str) -> datetime | None:
    """For rows that have no row in `attempts`. A generated id starts with its time."""
    try:
        return datetime.strptime(run_id[:15], "%Y%m%d-%H%M%S").replace(tzinfo=UTC)
    except ValueError:
        return None
