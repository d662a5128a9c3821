"""Charts of one factor: its relativities, and actual against expected."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sparkrate.errors import InputError, suggest
from sparkrate.report.canvas import BLUE, MOST_LABELS, ORANGE, Canvas
from sparkrate.report.charts.curves import term_curves
from sparkrate.report.figures import zone_labels
from sparkrate.report.report_data import ReportData
from sparkrate.spec.premium import COHORT

NORMAL_QUANTILE = 1.959963984540054
MOST_POINTS = 500
_BINS = 24
_LEGIBLE_LOG = np.log(100)


def relativities(
    canvas: Canvas,
    report_data: ReportData,
    factor: str | None = None,
    model: str | None = None,
    part: str = "mean",
) -> None:
    model = report_data.model(model, factor)
    terms = terms_of(report_data, model, part)
    factor = one_of(_own_name(report_data, factor, terms), terms, "factor", f"Model {model}")
    one_way = report_data.table("one_way", model=model, factor=factor)
    one_way = one_way if part == "mean" else one_way.iloc[:0]
    title = f"Relativities by {term_title(factor)}: {model}"
    title += "" if part == "mean" else f", {part} part"
    if part == "mean" and len(curve := report_data.table("curves", model=model, factor=factor)):
        canvas.describe(title, term_title(factor), "relativity")
        _curve(canvas, curve, one_way, report_data.weight(model))
        return
    if has_curve(report_data, factor):
        term_curves(canvas, report_data, factor, model, part)
        return
    rows = level_figures(report_data, model, factor, part)
    is_ratio, across = bool(rows.attrs["is_ratio"]), factor
    if len(rows) > MOST_LABELS:
        across = f"the {len(rows):,} levels, from the lowest to the highest"
        rows = spread_out(rows.sort_values("fitted"), MOST_POINTS)
    canvas.describe(title, across, "relativity" if is_ratio else "coefficient")
    places = draw_intervals(canvas, rows, "model, 95% interval")
    if "one_way" in rows and part == "mean":
        size, beside = (4.5, min(0.018 * len(rows), 0.3)) if len(rows) <= MOST_LABELS else (1.8, 0)
        canvas.axes.plot(
            places + beside,
            rows["one_way"],
            "D",
            color=ORANGE,
            mfc="none",
            ms=size,
            label="one-way",
        )
    canvas.rule(float(is_ratio))
    canvas.bars_behind(places, rows["exposure"], report_data.weight(model))
    if is_ratio:
        limit_height(canvas, rows["fitted"])
        if "one_way" in rows and part == "mean":
            _mark_above(canvas, places, rows["one_way"], "one-way")


def actual_expected(
    canvas: Canvas, report_data: ReportData, factor: str | None = None, model: str | None = None
) -> None:
    model = report_data.model(model, factor)
    rows = report_data.needed("one_way", model=model)
    factor = _own_name(report_data, factor, rows["factor"])
    factor = one_of(factor, rows["factor"], "factor", f"Model {model}")
    rows, across, width, line = rows[rows["factor"] == factor], term_title(factor), 0.72, "o"
    if factor in report_data.surfaces:
        across, own = report_data.origin(factor), report_data.factors[factor]
        across += "" if own.values is None else ", by its relativity on the map"
        places = canvas.levels(list(own.levels) if own.values else zone_labels(own))
    elif rows["value"].notna().any():
        canvas.values_across(list(rows["value"].dropna()))
        rows, width = _binned(rows)
        places, line = rows["value"], "o-"
    else:
        if len(rows) > MOST_LABELS:
            rows, across = rows.nlargest(14, "exposure"), f"the 14 largest of {len(rows):,} levels"
        places = canvas.levels(list(rows["level"]))
    unit = "per claim" if report_data.section(model) == "severity" else "per year"
    what = "claims" if report_data.section(model) == "frequency" else "cost"
    canvas.describe(f"Actual and expected: {model}", across, f"{what} {unit}")
    expected, actual = (rows[column] / rows["exposure"] for column in ("expected", "actual"))
    canvas.axes.plot(places, expected, line, ms=3, color=BLUE, label="expected")
    canvas.axes.plot(places, actual, "D", color=ORANGE, mfc="none", ms=5, label="actual")
    canvas.bars_behind(places, rows["exposure"], report_data.weight(model), width)
    limit_height(canvas, expected)
    _mark_above(canvas, places, actual, "actual")


def terms_of(report_data: ReportData, model: str, part: str = "mean") -> list[str]:
    """The terms of a model's part, including the random effects that are rating factors."""
    rows = report_data.table("coefficients", model=model, part=part)
    terms = [term for term in dict.fromkeys(rows["term"]) if term != "(Intercept)"]
    if part == "mean":
        rates = [component.rates for component in report_data.selected if component.model == model]
        terms += [
            name
            for linear_model in rates
            for name in linear_model.random
            if name in linear_model.terms["mean"]
        ]
    return list(dict.fromkeys(terms))


def term_title(term: str) -> str:
    return "year (trend)" if term == COHORT else term


def has_curve(report_data: ReportData, term: str) -> bool:
    names = [term] if term in report_data.factors else map(str.strip, term.split(":"))
    return any(
        n in report_data.factors and report_data.factors[n].values is not None for n in names
    )


def level_figures(
    report_data: ReportData, model: str, term: str, part: str = "mean"
) -> pd.DataFrame:
    """`level`, `exposure`, `fitted`, `lower` and `upper`; and `one_way` where the run has it."""
    rows = report_data.table("coefficients", model=model, part=part, term=term)
    is_random, is_ratio = rows.empty, True
    if is_random:
        rows = _effects(report_data, model, term)
    else:
        # Format 1 stored no intervals.
        margin = NORMAL_QUANTILE * rows["std_error"]
        ends = {"lower": rows["estimate"] - margin, "upper": rows["estimate"] + margin}
        ends = {"fitted": rows["estimate"]} | {n: rows.get(n, end) for n, end in ends.items()}
        is_ratio = bool(rows["relativity"].notna().any())
        if rows["estimate"].abs().max() > _LEGIBLE_LOG and _meets_a_number(
            report_data, model, term
        ):
            is_ratio = False
        rows = rows.assign(
            **{n: np.exp(e.clip(upper=700)) if is_ratio else e for n, e in ends.items()}
        )
    rows = rows.reindex(columns=["level", "exposure", "fitted", "lower", "upper"])
    rows["level"] = rows["level"].astype(object)
    one_way = report_data.table("one_way", model=model, factor=term)
    if len(one_way) and is_ratio and part == "mean" and not has_curve(report_data, term):
        figures = one_way["one_way_relativity"]
        if is_random:  # which has no base level, but an average of 1
            figures = one_way["actual"] / one_way["exposure"]
            figures /= one_way["actual"].sum() / one_way["exposure"].sum()
        rows["one_way"] = rows["level"].map(dict(zip(one_way["level"], figures, strict=True)))
    rows.attrs["is_ratio"] = is_ratio
    return rows


def one_of(name: str | None, known: Iterable[str], kind: str, owner: str) -> str:
    known = list(dict.fromkeys(known))
    if name is None and len(known) == 1:
        return known[0]
    if name is None:
        raise InputError(f"Name a {kind}. {suggest('', known)}")
    if name not in known:
        raise InputError(f'{owner} has no {kind} "{name}". {suggest(str(name), known)}')
    return name


def spread_out(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """At most so many rows, evenly spaced, including the first and the last."""
    return rows.iloc[np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)]


def draw_intervals(canvas: Canvas, rows: pd.DataFrame, label: str) -> np.ndarray:
    axes, lower, upper = canvas.axes, rows["lower"], rows["upper"]
    if len(rows) > MOST_LABELS:
        places = np.arange(len(rows))
        axes.set_xticks([])
        axes.fill_between(places, lower, upper, step="mid", color=BLUE, alpha=0.18, lw=0)
        axes.plot(places, rows["fitted"], color=BLUE, label=label, zorder=3)
        return places
    places = canvas.levels(list(rows["level"]))
    axes.vlines(places, lower, upper, color=BLUE, alpha=0.3, lw=8 if len(rows) <= 20 else 5)
    axes.plot(places, rows["fitted"], "o", color=BLUE, ms=5, label=label, zorder=3)
    return places


def limit_height(canvas: Canvas, fitted: pd.Series) -> None:
    """Starts the axis at 0, and caps it so that one very wide interval cannot flatten the rest."""
    highest = fitted[np.isfinite(fitted)].max()
    if highest > 0:
        canvas.axes.set_ylim(0, min(canvas.axes.get_ylim()[1] * 1.04, 2.2 * highest))


def _mark_above(canvas: Canvas, places: ArrayLike, figures: pd.Series, name: str) -> None:
    """An arrow at the top for each figure that the capped axis would hide."""
    top = canvas.axes.get_ylim()[1]
    if len(hidden := np.asarray(places)[figures.to_numpy(float) > top]):
        heights, label = np.full(len(hidden), 0.97 * top), f"{name}, off the chart"
        canvas.axes.plot(hidden, heights, "^", color=ORANGE, ms=5, label=label)


def _own_name(report_data: ReportData, name: str | None, known: Iterable[str]) -> str | None:
    """The model's term for a name from the spec, which a search may have numbered."""
    by_spec_name = {report_data.in_spec_names(term): term for term in known}
    return name if name is None or name in by_spec_name.values() else by_spec_name.get(name, name)


def _meets_a_number(report_data: ReportData, model: str, name: str) -> bool:
    """Then its relativities are those where that number is 0, which for years is far away."""
    terms = (term for term in terms_of(report_data, model) if has_curve(report_data, term))
    return any(name in map(str.strip, term.split(":")) for term in terms)


def _effects(report_data: ReportData, model: str, name: str) -> pd.DataFrame:
    """A factor's random effects, read from the tariff.

    In the table `random_effects` they may come after millions of rows for policies.
    """
    (rates,) = (component.rates for component in report_data.selected if component.model == model)
    levels, logs = report_data.factors[name].levels, rates.terms["mean"][name][1]
    stored = report_data.table("random_effects", model=model, group=name)
    stored = stored if len(stored) else report_data.table("one_way", model=model, factor=name)
    rows = pd.DataFrame({"level": levels, "fitted": np.exp(logs)})
    return rows.merge(stored.astype({"level": object}), "left", "level") if len(stored) else rows


def _curve(canvas: Canvas, curve: pd.DataFrame, one_way: pd.DataFrame, weight: str) -> None:
    curve, axes = curve.sort_values("value"), canvas.axes
    axes.fill_between(curve["value"], curve["lower"], curve["upper"], color=BLUE, alpha=0.18, lw=0)
    axes.plot(curve["value"], curve["relativity"], color=BLUE, label="model, 95% band")
    canvas.values_across(list(one_way["value"].dropna()))
    bins, width = _binned(one_way)
    # One value is too thin a base, so the one-way figures take the curve's average instead.
    fitted = np.interp(bins["value"], curve["value"], curve["relativity"])
    scale = (fitted @ bins["exposure"]) / bins["actual"].sum()
    figures = bins["actual"] / bins["exposure"] * scale
    axes.plot(bins["value"], figures, "D", color=ORANGE, mfc="none", label="one-way")
    canvas.rule(1)
    canvas.bars_behind(bins["value"], bins["exposure"], weight, width)
    limit_height(canvas, curve["relativity"])
    _mark_above(canvas, bins["value"], figures, "one-way")


def _binned(one_way: pd.DataFrame) -> tuple[pd.DataFrame, float]:
    """A numeric factor's totals in bins of one width, and a width for their bars."""
    rows = one_way[one_way["value"].notna() & (one_way["exposure"] > 0)]
    values = rows["value"].to_numpy()
    step = np.diff(np.unique(values)).min() if len(set(values)) > 1 else 1.0
    width = step * max(np.ceil(np.ptp(values) / step / _BINS), 1)
    places = np.floor((values - values.min() + step / 2) / width)
    totals = rows.groupby(places)[["exposure", "actual", "expected"]].sum()
    middles = values.min() - step / 2 + (totals.index + 0.5) * width
    return totals.assign(value=middles), 0.85 * width
