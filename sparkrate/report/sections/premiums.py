"""The sections on the premium, its impact, and prediction."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from sparkrate.pricing.prediction.coverage import ALL_CELLS
from sparkrate.pricing.premium.impact import ALL
from sparkrate.report import grids
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.elements import Element, Folded, picture, records

MOST_SEGMENT_CHARTS = 4
_STEPS = {
    "modelled cost": "What the models expect, with large claims capped",
    "balance and nil claims": "Makes the modelled total equal the actual total of capped claims",
    "large losses": "The part of large claims that is above the cap",
    "recoveries": "Amounts that were recovered",
    "trend and controls": "Moves the cost to the rating period, and any control to its set level",
    "discounts and smoothing": "Makes up for no-claims discounts, and for smoothing",
    "fixed expenses": "Those per policy and per claim",
    "variable expenses": "Those that are a share of the premium",
    "profit": "A share of the premium",
    "minimum and rounding": "What the minimum premium and rounding add",
    "rebalancing": "Keeps the portfolio's total",
    "caps on renewals": "What the limits on each renewal's change hold back",
}


def premium(report_data: ReportData) -> Iterator[Element]:
    if not (steps := report_data.summary.get("premium_steps")):
        return
    caption = "Each bar is what a step adds to the portfolio's mean premium per year."
    yield from picture(report_data, "premium", caption, wide=True)
    yield grids.premium_grid([step | {"meaning": _STEPS.get(step["step"])} for step in steps])
    yield from grids.charged_sentences(report_data.summary)
    if len(routes := report_data.summary["routes"]) > 1:
        caption = "Ways to model the cost, cross-validated on capped claims without trend"
        yield replace(grids.routes_grid(routes), caption=caption)
    rows = [
        r | {"claim_type": r["claim_type"] or "all"}
        for r in report_data.fit.rows("loadings").to_pylist()
    ]
    columns = {"claim_type": "", "modelled_cost": ",.0f", "claims_cost": ",.0f", "balance": ".4f"}
    columns |= {"large_loss_loading": "large losses|.4f", "recoveries_loading": "recoveries|.4f"}
    yield grids.picked(
        "The total cost, modelled and actual, and the loadings that multiply the modelled cost",
        rows,
        columns | {"trend_and_controls": ".4f"},
    )
    if len(cohorts := report_data.table("cohorts")):
        columns = {"cohort": "year|.0f", "exposure": ",.0f", "claim_count": "claims|,.0f"}
        columns |= {"claim_amount": "cost|,.0f", "frequency": ".4f", "severity": ",.0f"}
        columns |= {"ultimate_claim_count": "ultimate claims|,.0f"}
        columns |= {"ultimate_claim_amount": "ultimate cost|,.0f"}
        yield grids.picked(
            "Experience by year, as paid", records(cohorts.sort_values("cohort")), columns
        )


def impact(report_data: ReportData) -> Iterator[Element]:
    if not (whole := report_data.summary.get("impact")):
        return
    yield f"The total premium changes by {whole['change']:+z.1%}. {grids.impact_sentence(whole)}"
    caption = "Each bar holds the rows whose change lies between its edges. The edges are uneven."
    yield from picture(report_data, "impact", caption, wide=True)
    caption = (
        "The two premiums disagree most at the ends. The one that the claims follow there is the "
        "better. The new one was fitted to these claims, which favours it."
    )
    if whole.get("experience"):
        caption += f" The {whole['experience']} goes by the same claims, which favours it far more."
    yield from picture(report_data, "double_lift", caption, wide=True)
    rows = report_data.table("impact_segments")
    rows = rows[rows["factor"] != ALL]
    moved = ((rows["change"] - whole["change"]).abs() * rows["exposure"]).groupby(rows["factor"])
    finest = report_data.finest(list(dict.fromkeys(rows["factor"])))
    for factor in moved.sum()[finest].nlargest(MOST_SEGMENT_CHARTS).index:
        caption = "The more even the loss ratios, the less one level subsidises another."
        yield from picture(report_data, "loss_ratios", caption, factor=factor)
    rows = rows[rows["factor"].isin(finest)]
    rows = rows[rows["exposure"] >= 0.01 * whole["exposure"]].sort_values("change")
    rows = rows if len(rows) <= 10 else rows.iloc[[*range(5), *range(-5, 0)]]
    columns = {"factor": "", "level": "", "exposure": ",.0f", "change": "+z.1%"}
    columns |= {"current_loss_ratio": ".1%", "new_loss_ratio": ".1%"}
    if len(rows):
        caption = "The lowest and highest changes, among segments with 1% of the exposure or more"
        yield grids.picked(caption, records(rows), columns)


def prediction(report_data: ReportData) -> Iterator[Element]:
    if not (coverage := (report_data.summary.get("prediction") or {}).get("coverage")):
        return
    level = report_data.summary["prediction"]["level"]
    yield (
        f"A rating cell's cost per year should fall in its interval {100 * level:g}% of the time. "
        "Intervals and costs are both at the rows' own years and controls."
    )
    yield grids.coverage_grid(coverage)
    sizes = report_data.table("prediction_coverage")
    by_size = grids.coverage_grid(records(sizes[sizes["size"] != ALL_CELLS]), by_size=True)
    yield Folded("Figures", replace(by_size, caption="By size of cell"))
    for method in dict.fromkeys(row["method"] for row in coverage):
        caption = "Each bar is one cell's interval. Shorter is better, if few marks fall outside."
        yield from picture(report_data, "prediction_intervals", caption, wide=True, method=method)
    read = len(report_data.table("prediction_intervals"))
    if (count := report_data.fit.count("prediction_intervals")) > read:
        yield f"The cells drawn are from the first {read:,} of {count:,}. The table is of all."
    caption = (
        "For three large cells, the region in which claim rate and mean claim size should fall "
        "together. The marks are what happened."
    )
    yield from picture(report_data, "prediction_regions", caption, wide=True)
