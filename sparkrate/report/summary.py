"""A run in one screen, from its row in `runs` alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any

from sparkrate.errors import counted
from sparkrate.portfolio.ledger import Ledger
from sparkrate.portfolio.levels import Factor
from sparkrate.report.contests import contests_of, show_contests
from sparkrate.report.scales import show_scales
from sparkrate.report.terminal import Page
from sparkrate.store.runs import Run, contents


def print_run(run: Run) -> None:
    page, record, summary = Page(), contents(run).record, contents(run).summary
    when = f"{record['finished_at']:%Y-%m-%d %H:%M} UTC"
    page.heading(f"{record['name']}: {run.kind}", f"  run {run.run_id}, {when}")
    print_ledger(page, Ledger.from_json(summary["ledger"]))
    if run.kind == "fit":
        show_contests(page, contests_of(summary, record["model"]))
        if summary["classes"]:
            _classes(page, summary["classes"], summary["class_method"])
        if summary["bonus_malus"]:
            show_scales(page, summary["bonus_malus"])
        _credibility(page, summary.get("credibility"))
        _premium(page, summary)
        _prediction(page, summary.get("prediction"))
    else:
        page.heading("Scores", f"  by model {record['model']} of run {record['tariff_run_id']}")
        rows = counted(record["rows_used"], "row")
        mean = summary["mean_frequency"]
        page.line(f"  {rows} scored" + (f", at a mean frequency of {mean:.4g}" if mean else ""))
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


def _credibility(page: Page, structure: Mapping[str, Any] | None) -> None:
    if structure:
        page.heading("Credibility", f"  variance within a group {structure['within']:.4g}")
        rows = [(each["group"], each["nodes"], each["variance"]) for each in structure["depths"]]
        page.table({"group": "", "number": ",d", "variance between": ".4g"}, rows)


def _premium(page: Page, summary: Mapping[str, Any]) -> None:
    if len(routes := summary.get("routes", [])) > 1:
        page.heading("Routes to the risk premium", "  out of fold, in cost per year")
        keys = ("route", "models", "cv_deviance", "gini")
        page.table(
            {"route": "", "models": "", "CV deviance": ".4f", "Gini": ".4f", "": ""},
            [(*map(each.get, keys), "selected" * each["selected"]) for each in routes],
        )
    if steps := summary.get("premium_steps"):
        page.heading("Premium", "  the portfolio's mean, per year")
        rows = [(each["step"], each["amount"], each["premium"]) for each in steps]
        page.table({"step": "", "amount": "+,.2f", "premium": ",.2f"}, rows)
    if impact := summary.get("impact"):
        page.heading("Impact", f"  {impact['change']:+.1%} on the current premium")
        losers, winners = (impact[key] / impact["rows"] for key in ("losers", "winners"))
        page.line(
            f"  {losers:.1%} of the rows pay more and {winners:.1%} less. The loss ratio goes from "
            f"{impact['current_loss_ratio']:.1%} to {impact['new_loss_ratio'] or 0:.1%}."
        )


def _prediction(page: Page, prediction: Mapping[str, Any] | None) -> None:
    if prediction and (coverage := prediction.get("coverage")):
        page.heading(
            "Prediction intervals", f"  {prediction['level']:.0%}, for a cell's cost per year"
        )
        page.table(
            {"method": "", "sample": "", "cells": ",d", "coverage": ".1%", "mean length": ",.1f"},
            [
                (
                    each["method"],
                    "out of" if each["out_of_sample"] else "in",
                    *map(each.get, ("cells", "coverage", "mean_length")),
                )
                for each in coverage
            ],
        )
