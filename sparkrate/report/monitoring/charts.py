"""The charts of a monitoring run, by the name that `Run.chart` takes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sparkrate.errors import InputError, suggest
from sparkrate.monitoring.names import ALL, COUNT
from sparkrate.report.canvas import BLUE, GREY, MOST_LABELS, ORANGE, WIDE, Canvas, Chart, styled
from sparkrate.report.charts.factors import one_of
from sparkrate.report.monitoring.grids import MEASURE_NAMES, SPLIT_NAMES
from sparkrate.report.report_data import ReportData

_MOST_LEVELS = 20


def monitoring_chart(data: ReportData, name: str, width: float = WIDE, /, **options: Any) -> Chart:
    if name not in _CHARTS:
        raise InputError(f'A monitoring run has no chart "{name}". {suggest(name, _CHARTS)}')
    table, draw = _CHARTS[name]
    if table not in data.fit.columns:
        raise InputError(f'The chart "{name}" compares two tariffs. Monitor with --against.')
    rows, options = data.table(table), {k: own for k, own in options.items() if own is not None}
    measure = options.pop("measure", min(rows["measure"], key=list(MEASURE_NAMES).index))
    rows = rows[rows["measure"] == one_of(measure, rows["measure"], "measure", "The run")]
    if "factor" in rows:
        known = rows.loc[rows["factor"] != ALL, "factor"]
        rows = rows[
            rows["factor"] == one_of(options.pop("factor", None), known, "factor", "The run")
        ]
    if options:
        raise InputError(f'The chart "{name}" takes no {next(iter(options))}.')
    with styled():
        canvas = Canvas(width)
        draw(canvas, rows.sort_values("position" if "position" in rows else "bin"), measure)
        return canvas.finished()


def _actual_expected(canvas: Canvas, rows: pd.DataFrame, measure: str) -> None:
    factor = across = SPLIT_NAMES.get(rows["factor"].iloc[0], rows["factor"].iloc[0])
    if len(rows) > MOST_LABELS:
        across = f"{_MOST_LEVELS} of {len(rows):,} levels: the flagged and the largest"
        kept = rows.sort_values(["flagged", "exposure"]).index[-_MOST_LEVELS:]
        rows = rows[rows.index.isin(kept)]
    title = f"{MEASURE_NAMES[measure].capitalize()} by {factor}"
    canvas.describe(title, across, "actual over expected")
    places, axes = canvas.levels(list(rows["level"])), canvas.axes
    lower, upper, actual = (
        (rows[key] / rows["expected"].where(rows["expected"] > 0)).to_numpy()
        for key in ("lower", "upper", "actual")
    )
    # The limits of the smallest levels would flatten all the others.
    is_flagged = rows["flagged"].to_numpy(bool)
    reach = np.nan_to_num([*abs(actual[is_flagged] - 1), 1.6 * np.nanmedian(upper - 1)])
    top = 1 + float(np.clip(1.2 * reach.max(), 0.02, 4))
    bottom = max(2 - top, 0.0)
    width = min(90 * (2 if canvas.is_wide else 1) / len(rows), 9)
    axes.vlines(places, lower, upper, color=BLUE, alpha=0.25, lw=width, label="limits")
    for own, colour, label in ((~is_flagged, BLUE, "actual"), (is_flagged, ORANGE, "flagged")):
        is_inside = (actual >= bottom) & (actual <= top)
        if own.any():
            axes.plot(
                places[own & is_inside], actual[own & is_inside], "o", color=colour, label=label
            )
        for is_beyond, edge, marker in ((actual > top, top, "^"), (actual < bottom, bottom, "v")):
            beyond = places[own & is_beyond]
            axes.plot(beyond, np.full(len(beyond), edge), marker, color=colour, clip_on=False)
    canvas.rule(1)
    axes.set_ylim(bottom, top)
    canvas.percent("y")


def _lift(canvas: Canvas, rows: pd.DataFrame, measure: str) -> None:
    rows, axes, noun = rows[rows["claim_type"].isna()], canvas.axes, MEASURE_NAMES[measure]
    canvas.describe(f"Lift in {noun}", "twentieths of the portfolio, by prediction", f"mean {noun}")
    axes.plot(rows["bin"], rows["predicted"], color=BLUE, label="expected")
    axes.plot(rows["bin"], rows["observed"], "D", color=ORANGE, mfc="none", label="actual")
    if rows["fitted_observed"].notna().any():
        axes.plot(rows["bin"], rows["fitted_observed"], ".", color=GREY, label="actual in the fit")
    axes.set_xticks([1, 5, 10, 15, 20])
    axes.set_ylim(bottom=0)


def _double_lift(canvas: Canvas, rows: pd.DataFrame, measure: str) -> None:
    across, noun = "tenths of exposure, by monitored over other", MEASURE_NAMES[measure]
    canvas.describe(f"Double lift in {noun}", across, f"{noun} per year")
    expected, other, actual = (
        rows[key] / rows["exposure"] for key in ("expected", "against_expected", "actual")
    )
    canvas.axes.plot(rows["bin"], expected, color=BLUE, label="monitored")
    canvas.axes.plot(rows["bin"], other, "--", color=GREY, label="other tariff")
    canvas.axes.plot(rows["bin"], actual, "D", color=ORANGE, mfc="none", label="actual")


def _relativities(canvas: Canvas, rows: pd.DataFrame, measure: str) -> None:
    factor = across = rows["factor"].iloc[0]
    if len(rows) > MOST_LABELS:
        across = f"the {_MOST_LEVELS} of {len(rows):,} levels that differ most"
        rows = rows[rows.index.isin(rows["change"].abs().fillna(0).nlargest(_MOST_LEVELS).index)]
    what = "Frequency" if measure == COUNT else "Risk premium"
    canvas.describe(f"{what} by {factor}", across, "relativity")
    places, axes = canvas.levels(list(rows["level"])), canvas.axes
    axes.plot(places, rows["relativity"], "o", color=BLUE, label="monitored")
    axes.plot(
        places, rows["against_relativity"], "D", color=ORANGE, mfc="none", label="other tariff"
    )
    canvas.rule(1)
    axes.set_ylim(0, axes.get_ylim()[1] * 1.05)


_CHARTS: dict[str, tuple[str, Callable[[Canvas, pd.DataFrame, str], None]]] = {
    "actual_expected": ("monitoring", _actual_expected),
    "lift": ("monitoring_lift", _lift),
    "double_lift": ("monitoring_double_lift", _double_lift),
    "relativities": ("monitoring_relativities", _relativities),
}
