"""Charts of how well a model predicts, and of where it misses."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, NullLocator

from sparkrate.diagnostics.residuals import COLUMNS
from sparkrate.naming import column_names
from sparkrate.report.canvas import (
    BLUE,
    GREY,
    MOST_LABELS,
    ORANGE,
    SERIES,
    Canvas,
    number,
    series,
)
from sparkrate.report.charts.factors import one_of, spread_out, term_title
from sparkrate.report.report_data import NothingToDraw, ReportData

MOST_DOTS = 1000
_LEAST_GAP = 0.01  # in percent. An axis that spans less would make rounding errors look large.
_UNITS = {"frequency": "claims per year", "severity": "cost per claim"}


def folds(canvas: Canvas, report_data: ReportData, model: str | None = None) -> None:
    model, axes = report_data.model(model), canvas.axes
    own = report_data.needed("cv_scores", model=model).set_index("fold").sort_index()
    comparison = report_data.comparison(model)

    def errors(rows: pd.DataFrame) -> pd.Series:
        return np.sqrt(rows["mse"]) if comparison.metric == "rmse" else rows[comparison.metric]

    ranked = report_data.rivals(model)[1:]
    rivals = {n: rows for n in ranked if len(rows := report_data.table("cv_scores", model=n))}
    places = canvas.levels(list(own.index))
    if not rivals:
        canvas.describe(f"Error by fold: {model}", "fold", comparison.metric_name)
        axes.plot(places, errors(own), "o", color=BLUE)
        return
    canvas.describe(f"Gap to {model}, by fold", "fold", f"% worse in {comparison.metric_name}")
    sign = -100 if comparison.metric == "log_likelihood" else 100
    for (name, rows), colour in zip(rivals.items(), SERIES[1:], strict=False):
        gaps = errors(rows.set_index("fold").reindex(own.index)) - errors(own)
        axes.plot(places, sign * gaps / errors(own).abs(), "o", color=colour, label=series(name))
    canvas.rule(0)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, -_LEAST_GAP), max(high, _LEAST_GAP))


def lift(canvas: Canvas, report_data: ReportData, model: str | None = None) -> None:
    model = report_data.model(model)
    rows = report_data.needed("lift", model=model).sort_values("bin")
    across = f"twentieths of {report_data.weight(model)}, by prediction"
    canvas.describe(f"Lift, {_sample(rows)}: {model}", across, _unit(report_data, model))
    canvas.axes.plot(rows["bin"], rows["predicted"], color=BLUE, label="predicted")
    canvas.axes.plot(rows["bin"], rows["observed"], "D", color=ORANGE, mfc="none", label="observed")
    canvas.axes.set_ylim(bottom=0)


def lorenz(canvas: Canvas, report_data: ReportData, model: str | None = None) -> None:
    model = report_data.model(model)
    own = report_data.needed("lift", model=model)
    across = f"share of {report_data.weight(model)}, by rising prediction"
    up = "share of claims" if report_data.section(model) == "frequency" else "share of cost"
    canvas.describe(f"Lorenz curve, {_sample(own)}", across, up)
    canvas.axes.plot([0, 1], [0, 1], color=GREY, lw=0.7)
    for name, colour in zip(report_data.rivals(model), SERIES[:4], strict=False):
        if len(rows := report_data.table("lift", model=name).sort_values("bin")):
            gini = report_data.needed("models", model=name)["gini"].iloc[0]
            canvas.axes.plot(
                *([0, *rows[column]] for column in ("exposure_share", "observed_share")),
                color=colour,
                label=f"{series(name)} {gini:.3f}",
                zorder=2 + (name == model),
            )
    canvas.percent("x", "y")


def claim_counts(canvas: Canvas, report_data: ReportData, model: str | None = None) -> None:
    model, axes = report_data.model(model), canvas.axes
    rows = report_data.needed("claim_counts", model=model).sort_values("claims")
    canvas.describe("Rows by number of claims", "claims in a row", "rows, on a log scale")
    places = canvas.levels(
        [f"{row.claims}{'+' if row.or_more else ''}" for row in rows.itertuples()]
    )
    axes.bar(places, rows["observed"], 0.72, color="#c3ccd7", label="observed")
    rivals = report_data.rivals(model)[:4]
    for order, (name, colour) in enumerate(zip(rivals, SERIES, strict=False)):
        if len(own := report_data.table("claim_counts", model=name).sort_values("claims")):
            shift = 0.17 * (order - (len(rivals) - 1) / 2)
            axes.plot(places + shift, own["expected"], "o", color=colour, label=series(name))
    axes.set_ylim(0.5, 2 * rows["observed"].max())
    _log_scale(canvas, "y")


def residuals(
    canvas: Canvas, report_data: ReportData, factor: str | None = None, model: str | None = None
) -> None:
    model = report_data.model(model, factor)
    rows = report_data.needed("residuals", model=model).dropna(subset="deviance_residual")
    if rows.empty:
        raise NothingToDraw(f"Model {model} has no deviance residuals.")
    canvas.rule(0)
    if factor is not None:
        _by_level(canvas, report_data, rows, factor, model)
        return
    canvas.describe(
        f"Residuals: {model}", f"fitted {_unit(report_data, model)}", "deviance residual"
    )
    rows = rows.sort_values("fitted")
    dots = _dots(rows, rows["deviance_residual"].abs())
    canvas.axes.plot(dots["fitted"], dots["deviance_residual"], ".", color=BLUE, alpha=0.3, mew=0)
    if len(rows) >= 100:
        # Deviance residuals of small counts lean below 0 even where the model is right.
        groups = rows.groupby(np.arange(len(rows)) * 12 // len(rows))
        means = groups[["fitted", "pearson_residual"]].mean()
        canvas.axes.plot(*means.to_numpy().T, color=ORANGE, label="mean Pearson residual")
    if rows["fitted"].max() > 30 * rows["fitted"].min() > 0:
        _log_scale(canvas, "x")


def qq(canvas: Canvas, report_data: ReportData, model: str | None = None) -> None:
    model = report_data.model(model)
    rows = report_data.needed("quantile_residuals", model=model)
    canvas.describe(f"Normal QQ plot: {model}", "normal quantile", "quantile residual")
    ends = [rows["theoretical"].min(), rows["theoretical"].max()]
    canvas.axes.plot(ends, ends, color=GREY, lw=0.7)
    canvas.axes.plot(rows["theoretical"], rows["observed"], ".", color=BLUE, mew=0)


def influence(canvas: Canvas, report_data: ReportData, model: str | None = None) -> None:
    model = report_data.model(model)
    rows = report_data.needed("residuals", model=model).dropna(subset="cooks_distance")
    if rows.empty:
        raise NothingToDraw(f"Model {model} fits each cell exactly, so none has more influence.")
    canvas.describe(f"Influential cells: {model}", "leverage", "Pearson residual")
    dots = _dots(rows, rows["cooks_distance"])
    canvas.axes.plot(dots["leverage"], dots["pearson_residual"], ".", color=BLUE, alpha=0.3, mew=0)
    most = rows.nlargest(5, "cooks_distance")[["leverage", "pearson_residual"]].to_numpy()
    canvas.axes.plot(*most.T, "o", color=ORANGE, label="greatest Cook's distance")
    for place, point in enumerate(most, 1):
        canvas.axes.annotate(str(place), point, (3, 2), textcoords="offset points")
    canvas.rule(0)


def residual_columns(report_data: ReportData, model: str) -> dict[str, str]:
    """The column of `residuals` for each of the model's factors."""
    factors = list(dict.fromkeys(report_data.table("one_way", model=model).get("factor", [])))
    rows, columns = report_data.needed("residuals", model=model), ("model", *COLUMNS)
    pairs = zip(factors, column_names(factors, columns), strict=True)
    return {
        name: column for name, column in pairs if column in rows and pd.notna(rows[column].iloc[0])
    }


def _by_level(
    canvas: Canvas, report_data: ReportData, rows: pd.DataFrame, name: str, model: str
) -> None:
    columns = residual_columns(report_data, model)
    name = one_of(name, columns, "factor", f"Model {model}")
    levels, across = report_data.needed("one_way", model=model, factor=name), term_title(name)
    if len(levels) > MOST_LABELS and levels["value"].isna().all():
        levels, across = (
            levels.nlargest(14, "exposure"),
            f"the 14 largest of {len(levels):,} levels",
        )
    levels = spread_out(levels, MOST_LABELS)
    groups = rows.groupby(columns[name], observed=True)["deviance_residual"]
    spread = groups.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).unstack().reindex(list(levels["level"]))
    canvas.describe(f"Residuals by level: {model}", across, "deviance residual")
    places, axes = canvas.levels(list(levels["level"])), canvas.axes
    width = min(60 / len(places) + 1, 8)
    axes.vlines(places, spread[0.05], spread[0.95], color=BLUE, lw=0.8, label="90% of cells")
    axes.vlines(places, spread[0.25], spread[0.75], color="#8fa7bc", lw=width, label="50%")
    axes.plot(places, spread[0.5], "_", color=BLUE, ms=width, mew=1.5, label="median")


def _dots(rows: pd.DataFrame, size: pd.Series) -> pd.DataFrame:
    """A seeded sample, and the most extreme rows."""
    if len(rows) <= MOST_DOTS:
        return rows
    sample = rows.sample(MOST_DOTS - 20, random_state=0).index
    return rows.loc[sample.union(size.nlargest(20).index)]


def _log_scale(canvas: Canvas, which: str) -> None:
    getattr(canvas.axes, f"set_{which}scale")("log")
    axis = getattr(canvas.axes, f"{which}axis")
    axis.set_major_locator(LogLocator(numticks=8))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: number(value))


def _sample(rows: pd.DataFrame) -> str:
    return "out of fold" if rows["out_of_fold"].all() else "in sample"


def _unit(report_data: ReportData, model: str) -> str:
    return _UNITS.get(report_data.section(model), "cost per year")
