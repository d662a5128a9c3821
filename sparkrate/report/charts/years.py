"""Charts by year: a factor's relativities, and when capped renewals reach the full rate."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from sparkrate.markup import shortened
from sparkrate.report.canvas import BLUE, ORANGE, SERIES, Canvas, number
from sparkrate.report.charts.factors import one_of
from sparkrate.report.report_data import ReportData

_MOST_YEARS = 12  # to the full rate; the rest share a bar


def relativities_by_year(
    canvas: Canvas, report_data: ReportData, factor: str | None = None, model: str | None = None
) -> None:
    model = report_data.model(model, factor)
    rows = report_data.needed("relativities_by_year", model=model)
    factor = one_of(factor, rows["factor"], "factor", f"Model {model}")
    rows = rows[rows["factor"] == factor].sort_values(["position", "year"])
    test = report_data.needed("stability", model=model, factor=factor).iloc[0]
    claims = rows.groupby("position")["claims"].sum()
    claims[rows.loc[rows["level"] == test["worst_level"], "position"].iloc[0]] = np.inf
    shown = sorted(claims.nlargest(len(SERIES)).index)
    across = "year" if len(shown) == len(claims) else f"year; {len(shown)} of {len(claims)} levels"
    canvas.describe(
        f"Relativities of {factor} by year: {model}", across, "relativity, on a log scale"
    )
    years = sorted(set(rows["year"]))
    canvas.levels([str(year) for year in years])
    for place, (position, colour) in enumerate(zip(shown, SERIES, strict=False)):
        own = rows[rows["position"] == position]
        places = np.searchsorted(years, own["year"]) + 0.05 * (place - (len(shown) - 1) / 2)
        # The first character keeps Matplotlib from hiding a level that starts with _.
        label = "\u200b" + shortened(own["level"].iloc[0], 32)
        canvas.axes.axhline(own["overall_relativity"].iloc[0], color=colour, lw=0.7, ls=":")
        canvas.axes.vlines(places, own["lower"], own["upper"], color=colour, lw=0.9, alpha=0.5)
        canvas.axes.plot(places, own["relativity"], "o-", color=colour, ms=3, label=label)
    canvas.axes.grid(False)  # it would be taken for the dotted lines
    _in_logs(canvas, rows[rows["position"].isin(shown)])


def _in_logs(canvas: Canvas, rows: pd.DataFrame) -> None:
    """Equal changes then look alike. Very wide intervals are cut off."""
    known = rows.loc[rows["relativity"] > 0, "relativity"]
    low = max(rows["lower"].min(), known.min() / 1.5) / 1.03
    high = min(rows["upper"].max(), known.max() * 1.5) * 1.03
    canvas.axes.set_yscale("log")
    canvas.axes.set_ylim(low, high)
    axis, is_wide = canvas.axes.yaxis, high > 6 * low
    axis.set_major_locator(
        LogLocator(subs=(1, 2, 5)) if is_wide else MaxNLocator(6, steps=[1, 2, 5, 10])
    )
    axis.set_major_formatter(lambda value, _: number(value))
    axis.set_minor_locator(NullLocator())


def caps(canvas: Canvas, report_data: ReportData) -> None:
    rows = report_data.needed("impact_caps")
    renewals = report_data.summary["impact"]["rows"]
    years = rows["years_to_full_rate"].fillna(np.inf).clip(upper=_MOST_YEARS).astype(int)
    steps = range(2, years.max() + 1)
    labels = [f"{year} or more" if year == _MOST_YEARS else str(year) for year in steps]
    across = "year in which the full rate is reached; this renewal is year 1"
    canvas.describe("Capped renewals", across, "share of the renewals")
    places = canvas.levels(labels)
    for cap, label, colour, side in (("up", "rise", ORANGE, -0.19), ("down", "fall", BLUE, 0.19)):
        if (is_own := rows["cap"] == cap).any():
            counts = rows.loc[is_own, "rows"].groupby(years[is_own]).sum()
            shares = counts.reindex(steps, fill_value=0) / renewals
            canvas.axes.bar(places + side, shares, 0.36, color=colour, label=f"{label} is capped")
    canvas.percent("y")
