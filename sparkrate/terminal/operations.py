"""Drift, and the list of runs, for the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from sparkrate.report.figures import figure
from sparkrate.terminal.page import Page


def print_drift(page: Page, findings: Sequence[Mapping[str, Any]]) -> None:
    if not findings:
        return
    page.heading("Drift", "  from the fitted portfolio, by exposure")
    for mean in (finding for finding in findings if finding["factor"] is None):
        before, now = (figure(mean[key], 5) for key in ("fitted", "scored"))
        page.line(f"  mean {mean['measure']}: {before} to {now} ({mean['drift']:+z.1%})")
    unseen = {
        finding["factor"]: finding["scored"]
        for finding in findings
        if finding["measure"] == "unseen"
    }
    mixes = [finding for finding in findings if finding["measure"] == "psi"]
    rows = [
        (
            mix["factor"],
            mix["drift"],
            unseen[mix["factor"]],
            mix["level"],
            mix["fitted"],
            mix["scored"],
        )
        for mix in sorted(mixes, key=lambda mix: -mix["drift"])
    ]
    if rows:
        columns = {"factor": "", "PSI": ".3f", "unseen": ".2%", "moved most": ""}
        page.table(columns | {"from": ".1%", "to": ".1%"}, rows)


def print_runs(runs: Sequence[Mapping[str, Any]], limit: int) -> None:
    page = Page()
    if not runs:
        page.line("No runs yet.")
        return
    columns = dict.fromkeys(("run", "kind", "status", "time (UTC)", "model", "tariff of"), "")
    rows = (
        (
            *(run[key] for key in ("run_id", "kind", "status")),
            f"{run['finished_at'] or run['started_at']:%Y-%m-%d %H:%M}",
            run["model"],
            None if run["kind"] == "fit" else run["tariff_run_id"],
            run["rows_used"],
            run["rows_rejected"],
        )
        for place, run in enumerate(runs)
        if place < limit or run["status"] == "promoted"
    )
    page.table(columns | {"rows": ",d", "rejected": ",d"}, rows)
    if len(runs) > limit:
        page.line(f"  The latest {limit:,} of {len(runs):,} runs. For more, use --limit.", "dim")
