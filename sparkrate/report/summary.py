"""A run in one screen, from its row in `runs` alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any

from sparkrate.errors import counted
from sparkrate.portfolio.ledger import Ledger
from sparkrate.portfolio.levels import Factor
from sparkrate.report.terminal import Page
from sparkrate.store.runs import Run, contents


def print_run(run: Run) -> None:
    page, record, summary = Page(), contents(run).record, contents(run).summary
    when = f"{record['finished_at']:%Y-%m-%d %H:%M} UTC"
    page.heading(f"{record['name']}: {run.kind}", f"  run {run.run_id}, {when}")
    print_ledger(page, Ledger.from_json(summary["ledger"]))
    if run.kind == "fit":
        _candidates(page, summary["candidates"], summary["metric"], record["model"])
        if summary["classes"]:
            _classes(page, summary["classes"], summary["class_method"])
        if summary["bonus_malus"]:
            _scale(page, summary["bonus_malus"])
    else:
        page.heading("Scores", f"  by model {record['model']} of run {record['tariff_run_id']}")
        rows = counted(record["rows_used"], "row")
        page.line(f"  {rows} scored, at a mean frequency of {summary['mean_frequency'] or 0:.4g}")
    page.warnings(run.warnings)
    page.heading("Tables", f"  in {contents(run).tables.label}")
    page.line(f"  {', '.join(sorted(run.table_names))}")


def print_ledger(page: Page, ledger: Ledger) -> None:
    lines = [
        ("read", ledger.read),
        ("used", ledger.used),
        *((f"  {remark}", totals) for remark, totals in sorted(ledger.remarks.items())),
        ("rejected", ledger.rejected),
        *((f"  {reason}", totals) for reason, totals in sorted(ledger.reasons.items())),
    ]
    columns = {"": "", "rows": ",.0f", "exposure": ",.1f", "claims": ",.0f", "amount": ",.0f"}
    shown = 5 if ledger.read.amount else 4 if ledger.read.claims else 3
    page.heading("Portfolio")
    page.table(
        dict(list(columns.items())[:shown]),
        [(label, *astuple(totals))[:shown] for label, totals in lines],
    )


def print_factors(page: Page, factors: Sequence[Factor]) -> None:
    def span(levels: Sequence[str]) -> str:
        return " | ".join(levels if len(levels) <= 8 else [*levels[:4], "...", *levels[-2:]])

    page.heading("Factors")
    page.table(
        {"factor": "", "levels": ",d", "base": "", "": ""},
        [(each.name, len(each), each.levels[each.base], span(each.levels)) for each in factors],
    )


def _candidates(page: Page, candidates: list[dict[str, Any]], metric: str, selected: str) -> None:
    ordered = sorted(
        candidates, key=lambda c: (c["model"] != selected, not c["converged"], c[metric] or 0)
    )
    best = ordered[0]

    def verdict(each: Mapping[str, Any]) -> str:
        if each is best or not each["converged"]:
            return "selected" if each is best else "did not converge"
        gap = each[metric] - best[metric]
        return (
            f"{gap:+.1f}" if metric == "aic" else f"{gap:+.1e} (s.e. {each['gap_std_error']:.0e})"
        )

    errors = {} if metric == "aic" else dict.fromkeys(("deviance", "mse", metric))
    how = "AIC" if metric == "aic" else f"{best['folds']}-fold cross-validated {metric}"
    page.heading("Candidates", f"  by {how}")
    columns = {
        "model": "",
        "family": "",
        "AIC": ",.1f",
        **{f"CV {e}": ".6f" for e in errors},
        "": "",
    }
    rows = [
        (
            each["model"],
            "poisson-gamma" if each["random"] else each["family"],
            each["aic"],
            *(each[error] for error in errors),
            verdict(each),
        )
        for each in ordered
    ]
    page.table(columns, rows, bold=0)


def _classes(page: Page, classes: list[dict[str, float]], method: str) -> None:
    total = sum(each["exposure"] for each in classes)
    page.heading("Risk classes", f"  {method} cuts on claims per year; class 1 is the highest risk")
    form = ".4f" if classes[-1]["predicted"] >= 0.001 else ".6f"
    page.table(
        {"class": "d", "from": form, "to": form, "exposure": ",.0f", "share": ".1%"}
        | {"predicted": form, "observed": form},
        [
            (
                *(each[key] for key in ("risk_class", "lowest", "highest", "exposure")),
                each["exposure"] / total,
                each["predicted"],
                each["observed"],
            )
            for each in classes
        ],
    )


def _scale(page: Page, scale: Mapping[str, Any]) -> None:
    rules = scale["rules"]
    penalty = "top" if rules["per_claim"] == "top" else f"+{rules['per_claim']}"
    alpha, unrated = (
        "infinite" if scale[key] is None else f"{scale[key]:.4g}"
        for key in ("alpha", "alpha_without_rating")
    )
    page.heading(
        f"Bonus-malus scale {rules['claim_free']}/{penalty}",
        f"  alpha {alpha} after the tariff, {unrated} without it",
    )
    keys = ("level", "share", "relativity", "relativity_without_rating")
    page.table(
        {"level": "d", "share": ".1%", "relativity": ".3f", "without rating": ".3f"},
        [[level[key] for key in keys] for level in scale["levels"]],
    )
