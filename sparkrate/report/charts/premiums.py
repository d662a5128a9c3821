"""Charts of the premium, of its impact, and of prediction."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sparkrate.portfolio.levels import MISSING
from sparkrate.pricing.premium.impact import ALL, PROJECTED
from sparkrate.report.canvas import BLUE, GREY, MOST_LABELS, ORANGE, SERIES, Canvas
from sparkrate.report.charts.factors import has_curve, one_of, spread_out
from sparkrate.report.report_data import ReportData


def premium(canvas: Canvas, report_data: ReportData) -> None:
    steps = report_data.part("premium_steps", "It needs a severity or burning_cost model.")
    whole = steps[-1]["premium"]
    steps = [step for step in steps if abs(step["amount"]) >= 0.005] or steps
    canvas.describe("From modelled cost to premium", "", "mean per year")
    places, axes = canvas.phrases([*(step["step"] for step in steps), "premium"]), canvas.axes
    amounts = [*(step["amount"] for step in steps), whole]
    starts = [*(step["premium"] - step["amount"] for step in steps), 0]
    colours = [BLUE, *("#8fa7bc" if x > 0 else ORANGE for x in amounts[1:-1]), BLUE]
    bars = axes.bar(places, amounts, 0.66, bottom=starts, color=colours)
    axes.bar_label(bars, [f"{amount:,.2f}" for amount in amounts], padding=2)
    axes.set_ylim(0, 1.12 * max(step["premium"] for step in steps))


def impact(canvas: Canvas, report_data: ReportData) -> None:
    rows = report_data.needed("impact_changes").sort_values("lower")
    canvas.describe("Changes in premium", "change from the current premium", "share of rows")
    places = np.arange(len(rows))
    edges = [f"{lower:+.0%}" if lower else "0" for lower in rows["lower"]]
    canvas.axes.set_xticks(places[1:] - 0.5, edges[1:], size=7.5)
    for own, colour, label in (
        (rows["lower"] < 0, BLUE, "less"),
        (rows["lower"] >= 0, ORANGE, "more"),
    ):
        canvas.axes.bar(places[own], rows["share"][own], 0.92, color=colour, label=f"pay {label}")
    canvas.percent("y")


def loss_ratios(canvas: Canvas, report_data: ReportData, factor: str | None = None) -> None:
    rows = report_data.needed("impact_segments")
    factor = one_of(factor, (name for name in rows["factor"] if name != ALL), "factor", "The fit")
    rows, across = rows[rows["factor"] == factor], factor
    if len(rows) > MOST_LABELS and has_curve(report_data, factor):
        rows = rows[rows["level"] != MISSING]
        runs = rows.groupby(np.arange(len(rows)) * 10 // len(rows))
        # Runs of earlier releases have only the claims as they were paid.
        cost = PROJECTED if PROJECTED in rows else "claim_amount"
        totals = runs[["exposure", cost, "current_premium", "new_premium"]].sum()
        rows = totals.assign(
            level=runs["level"].first().astype(str) + " to " + runs["level"].last().astype(str),
            current_loss_ratio=totals[cost] / totals["current_premium"],
            new_loss_ratio=totals[cost] / totals["new_premium"],
        )
    elif len(rows) > MOST_LABELS:
        across = f"the 14 largest of {len(rows):,} levels"
        rows = rows.nlargest(14, "exposure").sort_values("position")
    canvas.describe(f"Loss ratio by {factor}", across, "loss ratio")
    places = canvas.levels(list(rows["level"]))
    canvas.axes.plot(
        places, rows["current_loss_ratio"], "o", color=GREY, mfc="white", label="current"
    )
    canvas.axes.plot(places, rows["new_loss_ratio"], "o", color=BLUE, label="new")
    canvas.axes.set_ylim(0, 1.05 * canvas.axes.get_ylim()[1])
    canvas.percent("y")
    canvas.bars_behind(places, rows["exposure"], "exposure")


def double_lift(canvas: Canvas, report_data: ReportData) -> None:
    rows, axes = report_data.needed("double_lift").sort_values("bin"), canvas.axes
    canvas.describe(
        "Double lift", "tenths of the exposure, by change in premium", "over its average"
    )
    places = canvas.levels([f"{change:+z.0%}" for change in rows["change"]])
    axes.plot(places, rows["current_premium"], "--", color=GREY, label="current premium")
    axes.plot(places, rows["new_premium"], color=BLUE, label="new premium")
    axes.plot(places, rows["observed"], "D", color=ORANGE, mfc="none", label="claims cost")
    axes.set_ylim(bottom=0)


def prediction_intervals(
    canvas: Canvas, report_data: ReportData, method: str | None = None
) -> None:
    rows = report_data.needed("prediction_intervals")
    methods = sorted(rows["method"].unique())
    method = one_of(method or methods[0], methods, "method", "The fit")
    rows, sample = _best_sample(rows[rows["method"] == method])
    rows = rows.dropna(subset=["lower", "upper", "observed"]).nlargest(100, "exposure")
    rows, places, axes = rows.sort_values("upper"), np.arange(len(rows)), canvas.axes
    across = f"the {len(rows)} largest cells, by upper bound"
    canvas.describe(f"Prediction intervals, {sample}: {method}", across, "cost per year")
    axes.vlines(places, rows["lower"], rows["upper"], color="#b9c8d6", lw=3, label="interval")
    inside = rows["observed"].between(rows["lower"], rows["upper"]).to_numpy()
    # One large claim must not flatten the intervals.
    top = 1.5 * rows["upper"].max()
    beyond, heights = (rows["observed"] > top).to_numpy(), rows["observed"].clip(upper=top)
    for own, mark, colour, label in (
        (inside, "o", BLUE, "observed"),
        (~inside & ~beyond, "o", ORANGE, "observed outside"),
        (beyond, "^", ORANGE, "off the scale"),
    ):
        if own.any():
            axes.plot(places[own], heights[own], mark, ms=3.5, color=colour, label=label)
    axes.set_xticks([])


def prediction_regions(canvas: Canvas, report_data: ReportData) -> None:
    rows, sample = _best_sample(report_data.needed("prediction_regions"))
    rows = spread_out(rows.nlargest(100, "exposure").sort_values("observed_rate"), 3)
    canvas.describe(f"Prediction regions, {sample}", "claims per year", "mean cost per claim")
    levels = rows.iloc[:, : list(rows.columns).index("method")].to_numpy()
    for row, own, colour in zip(rows.itertuples(), levels, SERIES, strict=False):
        label = "cell " + " / ".join(map(str, own))[:24]
        if row.rates is not None:
            canvas.axes.fill(row.rates, row.sizes, fc=f"{colour}22", ec=colour, lw=1, label=label)
        canvas.axes.plot(row.observed_rate, row.observed_size, "D", color=colour)


def _best_sample(rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    outside = rows[rows["out_of_sample"]]
    return (outside, "out of sample") if len(outside) else (rows, "in sample")
