"""The tables and sentences of a monitoring run, for the terminal, notebooks and the report."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sparkrate.errors import counted
from sparkrate.markup import Grid
from sparkrate.monitoring.names import ALL, AMOUNT, CAPPED, CLAIM_TYPE, COUNT, PERIOD, RISK_CLASS
from sparkrate.report.grids import Rows, picked

MEASURE_NAMES = {COUNT: "claims", AMOUNT: "cost", CAPPED: "capped cost"}
SPLIT_NAMES = {
    ALL: "portfolio",
    PERIOD: "period",
    CLAIM_TYPE: "claim type",
    RISK_CLASS: "risk class",
}

Summary = Mapping[str, Any]  # the entry `monitoring` of a run's summary


def label_of(row: Mapping[str, Any]) -> str:
    split = SPLIT_NAMES.get(row["factor"], row["factor"])
    return "the whole portfolio" if row["factor"] == ALL else f"{split} {row['level']}"


def verdict(summary: Summary) -> str:
    tests, chance = counted(summary["tests"], "comparison"), f"{100 * summary['significance']:g}%"
    limits = f"If nothing has changed, the chance of any flag is at most {chance}."
    if not summary["flags"]:
        return f"Claims agree with the tariff in all {tests}. {limits}"
    first = summary["flagged"][0]
    change = f"{first['actual']:,.0f}, where none is expected"
    if (ratio := first["actual_to_expected"]) is not None:
        change = f"{abs(ratio - 1):.1%} {'above' if ratio > 1 else 'below'} expected"
    return (
        f"Claims differ from the tariff in {summary['flags']:,} of {tests}, most clearly for "
        f"{label_of(first)}, with {MEASURE_NAMES[first['measure']]} {change}. {limits}"
    )


def basis(summary: Summary) -> str:
    sentences = ["Expected figures are a priori, in each row's own period."]
    if summary["is_developed"]:
        sentences.append("Actual ones are developed to ultimate.")
    if any(row["loss_ratio"] is not None for row in summary["overview"]):
        column = summary["premium_column"]
        premium = f'column "{column}"' if column else "the tariff's own a priori premium"
        sentences.append(f"Loss ratios are on {premium}.")
    return " ".join(sentences)


def levels_grid(rows: Rows, caption: str = "", most: int = 100, *, is_mixed: bool = False) -> Grid:
    """Rows of `monitoring`. They must be of one measure, unless `is_mixed`."""
    shown = [
        {
            **row,
            "measure": MEASURE_NAMES[row["measure"]],
            "": label_of(row),
            "flag": ("high" if row["actual"] > row["upper"] else "low") if row["flagged"] else "",
        }
        for row in rows
    ]
    form = ",.0f" if max(row["expected"] for row in rows) >= 1000 else ",.1f"
    columns = {"measure": ""} if is_mixed else {}
    columns |= {"": "", "exposure": ",.0f"}
    columns |= dict.fromkeys(("actual", "expected", "lower", "upper"), form)
    columns["actual_to_expected"] = "A/E|.3f"
    if any(row["loss_ratio"] is not None for row in rows):
        columns["loss_ratio"] = ".1%"
    return picked(caption, shown, columns | {"flag": ""}, most=most)


def flags_grid(summary: Summary, most: int) -> Grid:
    caption = "Flags, the clearest first"
    if summary["flags"] > most:
        caption = f"The {most} clearest of {summary['flags']:,} flags"
    return levels_grid(summary["flagged"][:most], caption, is_mixed=True)


def overview_of(summary: Summary, *factors: str) -> dict[str, Rows]:
    """By measure, the rows of these splits."""
    found: dict[str, Any] = {}
    for row in summary["overview"]:
        if row["factor"] in factors:
            found.setdefault(row["measure"], []).append(row)
    return found


def gini_grid(summary: Summary) -> Grid:
    rows = [
        (
            MEASURE_NAMES[row["measure"]] + (f", {kind}" if (kind := row["claim_type"]) else ""),
            *(row["gini"], row["fitted_gini"]),
        )
        for row in summary["ginis"]
    ]
    return Grid("", {"": "", "Gini now": "z.4f", "in the fit": "z.4f"}, rows)


def comparison_grid(summary: Summary) -> Grid:
    rows = [
        (
            *(MEASURE_NAMES[row["measure"]], tariff, row["actual"], row[f"{own}expected"]),
            *(row[f"{own}deviance"], row[f"{own}gini"]),
        )
        for row in summary["comparison"]
        for tariff, own in (("monitored", ""), (row["against_run_id"], "against_"))
    ]
    columns = {"": "", "tariff": "", "actual": ",.0f", "expected": ",.0f"}
    return Grid("", columns | {"deviance per year": "#,.6g", "Gini": "z.4f"}, rows)


def comparison_sentence(summary: Summary) -> str:
    sentences = []
    for row in summary["comparison"]:
        gap, noun = row["deviance"] - row["against_deviance"], MEASURE_NAMES[row["measure"]]
        if abs(gap) <= 2 * row["gap_std_error"] + 1e-9 * row["deviance"]:
            sentences.append(f"On {noun}, the two deviances are within two standard errors.")
            continue
        better = "the monitored tariff" if gap < 0 else f"that of run {row['against_run_id']}"
        lead = abs(gap) / max(row["deviance"], row["against_deviance"])
        sentences.append(f"On {noun}, {better} predicts better: its deviance is {lead:.2%} lower.")
    return " ".join(sentences)


def notebook_elements(summary: Summary) -> list[Grid | str]:
    elements: list[Grid | str] = [verdict(summary)]
    for measure, rows in overview_of(summary, ALL, PERIOD, CLAIM_TYPE).items():
        elements.append(levels_grid(rows, MEASURE_NAMES[measure].capitalize()))
    if summary["flagged"]:
        elements.append(flags_grid(summary, 15))
    elements.append(gini_grid(summary))
    if summary["comparison"]:
        elements += [comparison_grid(summary), comparison_sentence(summary)]
    return elements
