"""The tables that a run's summary gives, for the terminal, notebooks and the report alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any

from sparkrate.markup import Grid
from sparkrate.portfolio.reconciliation import Reconciliation
from sparkrate.report.figures import figure

Rows = Sequence[Mapping[str, Any]]


def picked(caption: str, rows: Rows, columns: Mapping[str, str], **options: Any) -> Grid:
    """A table of the chosen columns of these rows. Columns that the rows lack are left out.

    `columns` maps a key to its format, or to "title|format".
    """
    kept = {key: form for key, form in columns.items() if not rows or key in rows[0]}
    titles = [
        (form.rpartition("|")[0] or key.replace("_", " "), form.rpartition("|")[2])
        for key, form in kept.items()
    ]
    return Grid(caption, titles, [[row[key] for key in kept] for row in rows], **options)


def reconciliation_grid(reconciliation: Reconciliation) -> Grid:
    lines = [
        ("read", reconciliation.read),
        ("used", reconciliation.used),
        *((f"  {remark}", totals) for remark, totals in sorted(reconciliation.remarks.items())),
        ("rejected", reconciliation.rejected),
        *((f"  {reason}", totals) for reason, totals in sorted(reconciliation.reasons.items())),
    ]
    if exclusions := sorted(reconciliation.exclusions.items()):
        lines.append(("excluded", reconciliation.excluded))
        lines += [(f"  {cause}", totals) for cause, totals in exclusions]
    columns = {"": "", "rows": ",.0f", "exposure": ",.1f", "claims": ",.0f", "amount": ",.0f"}
    shown = 5 if reconciliation.read.amount else 4 if reconciliation.read.claims else 3
    rows = [(label, *astuple(totals))[:shown] for label, totals in lines]
    return Grid("", list(columns.items())[:shown], rows, most=100)


def classes_grid(classes: Rows) -> Grid:
    total = sum(row["exposure"] for row in classes)
    form = ".4f" if classes[-1]["predicted"] >= 0.001 else ".6f"
    columns = {"risk_class": "class|d", "lowest": f"from|{form}", "highest": f"to|{form}"}
    columns |= {"exposure": ",.0f", "share": ".1%", "predicted": form, "observed": form}
    rows = [{**row, "share": row["exposure"] / total} for row in classes]
    return picked("", rows, columns, most=100)


def credibility_grid(structure: Mapping[str, Any]) -> Grid:
    columns = {"group": "", "nodes": "number|,d", "variance": "variance between|s"}
    rows = [depth | {"variance": figure(depth["variance"])} for depth in structure["depths"]]
    return picked("", rows, columns)


def routes_grid(routes: Rows) -> Grid:
    rows = [
        {
            **route,
            "route": route["route"].replace("_", " "),
            "": "selected" if route["selected"] else "",
        }
        for route in routes
    ]
    columns = {"route": "", "models": "", "cv_deviance": "CV deviance|.4f", "gini": "Gini|.4f"}
    chosen = [route["selected"] for route in routes].index(True)
    return picked("", rows, columns | {"": ""}, chosen=chosen)


def premium_grid(steps: Rows) -> Grid:
    columns = {"step": "", "amount": "+z,.2f", "premium": ",.2f", "meaning": ""}
    return picked("", [step for step in steps if abs(step["amount"]) >= 0.005] or steps, columns)


def coverage_grid(coverage: Rows, *, by_size: bool = False) -> Grid:
    rows = [
        {**row, "sample": "out of sample" if row["out_of_sample"] else "in sample"}
        for row in coverage
    ]
    columns = {"method": "", "sample": "", **({"size": "cell's exposure|"} if by_size else {})}
    return picked("", rows, columns | {"cells": ",d", "coverage": ".1%", "mean_length": ",.1f"})


def impact_sentence(impact: Mapping[str, Any]) -> str:
    losers, winners = (impact[key] / impact["rows"] for key in ("losers", "winners"))
    sentence = (
        f"{losers:.1%} of the rows pay more and {winners:.1%} less. The loss ratio goes from "
        f"{impact['current_loss_ratio']:.1%} to {impact['new_loss_ratio'] or 0:.1%}"
    )
    if "basis" not in impact:  # a run of an earlier release
        return f"{sentence}."
    claims = f"brought to {impact['basis']}" if impact["basis"] else "as they were paid"
    premiums = f"payable after the {impact['experience']}" if impact["experience"] else "payable"
    return " ".join(
        [f"{sentence}. Premiums are those {premiums}, and claims are {claims}."]
        + [_cap_sentence(cap, impact) for cap in impact.get("caps", [])]
    )


def _cap_sentence(cap: Mapping[str, Any], impact: Mapping[str, Any]) -> str:
    moves, verb = ("rises", "costs") if cap["cap"] == "up" else ("falls", "brings in")
    subject = f"The cap of {100 * cap['limit']:.10g}% on {moves}"
    if not cap["rows"]:
        return f"{subject} holds no renewal."
    end = f"The last pays the full rate in year {cap['years']}"
    return (
        f"{subject} holds {cap['rows'] / impact['rows']:.1%} of the renewals, and {verb} "
        f"{abs(cap['cap_cost']):,.0f}, which is {abs(cap['cap_cost']) / impact['new_premium']:.1%} "
        f"of the new premium. {end if cap['years'] else 'Some never reach the full rate'}."
    )


def class_method_sentence(method: str) -> str:
    ways = {
        "optimal": "so that each is as uniform as possible",
        "equal_exposure": "so that each has about the same exposure",
    }
    way = ways.get(method, f"by {method} clustering")
    return f"Classes are ranges of expected claims per year, cut {way}."


def class_basis_sentence(summary: Mapping[str, Any]) -> str | None:
    basis = summary.get("class_basis")
    return f"Predicted and observed frequencies are both brought to {basis}." if basis else None


def charged_sentences(summary: Mapping[str, Any]) -> list[str]:
    """What the table of the premium's steps leaves unsaid."""
    sentences = []
    if own := summary.get("experience"):
        sentences.append(
            f"With each policy rated on its history, the {own['name']} takes the mean premium from "
            f"{own['a_priori']:,.2f} to {own['with_experience']:,.2f} "
            f"({own['with_experience'] / own['a_priori'] - 1:+z.1%})."
        )
    if factor := summary.get("rebalancing"):
        kept = "of the current premiums" if summary.get("impact") else "that the tariff needs"
        sentences.append(f"Premiums are multiplied by {factor:.4f}, to keep the total {kept}.")
    payable, steps = summary.get("mean_payable"), summary.get("premium_steps")
    if payable is not None and steps and abs(payable - steps[-1]["premium"]) >= 0.005:
        after = "discounts and caps" if "caps" in summary.get("impact", {}) else "discounts"
        sentences.append(f"After no-claims {after}, the mean premium payable is {payable:,.2f}.")
    return sentences
