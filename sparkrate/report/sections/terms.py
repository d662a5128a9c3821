"""The section on the selected models' terms: a chart or more of each, and its figures."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from sparkrate.errors import counted
from sparkrate.markup import shortened
from sparkrate.report.charts.factors import has_curve, level_figures, term_title, terms_of
from sparkrate.report.figures import factor_values, figure, round_values
from sparkrate.report.grids import picked
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.elements import (
    Element,
    Folded,
    Heading,
    model_heading,
    picture,
    records,
    under,
)
from sparkrate.report.shaded import Cell, Shaded, Tiles, in_halves, largest, relativity, two_way
from sparkrate.stats.terms import Term
from sparkrate.tariff.premium import Component

# Drawing takes the time, so this bounds it. What is left out is one call away in Python.
MOST_FACTOR_CHARTS = 42
MOST_TERMS = 200
MOST_LEVELS = 44  # in a table
_FEW_LEVELS = 8  # which a chart of half the width has room for
_RELATIVITIES = (
    "A dot is the model's relativity. A diamond is the one-way figure: the level's own claims, "
    "with no allowance for other factors. Bars show how much data there is, and a wide interval "
    "means that there is little."
)
_CURVES = (
    "Each line joins the effects of the factors and of their interaction. Without an interaction, "
    "the lines would be multiples of each other."
)
_ACTUAL = (
    "Where a diamond strays from its dot over a tall bar, the model misses something. Neither "
    "is adjusted for trends or controls, and large claims count only up to any cap."
)
_ON_THE_MAP = (
    "Places are grouped by their relativity on the map, which is shown with the tariff. The map "
    "is smoothed, so on its own rows the diamonds usually rise more steeply than the dots."
)
_BY_LEVEL = (
    "A residual is the model's error in one cell, which is a combination of levels. The boxes "
    "should look alike. Where cells have few claims, they lie below 0 even in a good model."
)


def factors(report_data: ReportData) -> Iterator[Element]:
    terms = [
        (component, part, term)
        for component in report_data.selected
        for part in component.rates.terms
        for term in terms_of(report_data, component.model, part)
    ]
    charted = [own for own in terms[:MOST_TERMS] if not _crossed(*own)]
    # All get their relativities first, then actual against expected, then residuals.
    depth = min(MOST_FACTOR_CHARTS // max(len(charted), 1), 3)
    if depth < 3:
        yield (
            f"The selected models have {counted(len(terms), 'term')}, so not every chart is drawn "
            'here. In Python, run.chart("relativities", factor, model) draws any of them, as do '
            '"actual_expected" and "residuals".'
        )
    for component in report_data.selected:
        elements: list[Element] = [*_term_tests(report_data, component.model)]
        for number, (owner, part, term) in enumerate(charted):
            if owner is component:
                charts = max(depth, number < MOST_FACTOR_CHARTS)
                elements += _term(report_data, component.model, part, term, charts)
        grids = [
            _grid(report_data, component.model, part, term, crossed)
            for owner, part, term in terms[:MOST_TERMS]
            if owner is component and (crossed := _crossed(owner, part, term))
        ]
        if grids:
            key = "Bold figures differ from no effect by more than their 95% interval."
            elements += [Heading("Interactions", is_minor=True), key, Tiles(grids)]
        yield from under(model_heading(component), elements)


def _crossed(component: Component, part: str, name: str) -> Term | None:
    """The term, if it is an interaction without a numeric factor. A grid shows those best."""
    term, _ = component.rates.terms[part].get(name, (None, None))
    return term if term and len(term.levels) > 1 and not term.curves else None


def _title(term: str, part: str) -> str:
    return term_title(term) + ("" if part == "mean" else f", in the {part} part")


def _term(
    report_data: ReportData, model: str, part: str, term: str, charts: int
) -> Iterator[Element]:
    yield Heading(_title(report_data.in_spec_names(term), part), is_minor=True)
    if term in report_data.surfaces:  # its relativities are on its map
        if charts:
            place = {"factor": term, "model": model}
            yield from picture(report_data, "actual_expected", _ON_THE_MAP, wide=True, **place)
        return
    own, factor = {"factor": term, "model": model}, report_data.factors.get(term)
    is_factor = part == "mean" and len(report_data.table("one_way", model=model, factor=term)) > 0
    has_residuals = charts > 2 and is_factor and len(report_data.table("residuals", model=model))
    is_small = factor is not None and (len(factor) <= _FEW_LEVELS or factor.values is not None)
    is_paired = bool(charts > 1 and is_factor and is_small and not has_residuals)
    if charts:
        caption = _RELATIVITIES if is_factor else _CURVES if factor is None else ""
        yield from picture(
            report_data, "relativities", caption, wide=not is_paired, part=part, **own
        )
    if charts > 1 and is_factor:
        is_wide = not (is_paired or has_residuals)
        yield from picture(report_data, "actual_expected", _ACTUAL, wide=is_wide, **own)
    if has_residuals:
        yield from picture(report_data, "residuals", _BY_LEVEL, wide=False, **own)
    caption = shortened(f"{term_title(term)}: {model}", 160)
    tables = Tiles(
        list(in_halves(replace(_figures(report_data, model, part, term), caption=caption)))
    )
    yield Folded("Figures", tables) if charts else tables


def _figures(report_data: ReportData, model: str, part: str, term: str) -> Shaded:
    if part == "mean" and len(curve := report_data.table("curves", model=model, factor=term)):
        return _curve_figures(report_data, term, curve.sort_values("value"))
    if has_curve(report_data, term):
        found = report_data.table("coefficients", model=model, part=part, term=term)
        rows = [
            (row.level if isinstance(row.level, str) else "", _cells(row.estimate, row.std_error))
            for row in found.head(MOST_LEVELS).itertuples()
        ]
        note = f"The first {len(rows)} of {len(found):,}." if len(found) > len(rows) else ""
        return Shaded("", ["", "coefficient", "standard error"], rows, note)
    levels = level_figures(report_data, model, term, part)
    is_ratio = levels.attrs["is_ratio"]
    titles = {"fitted": "relativity" if is_ratio else "coefficient"}
    titles |= {"lower": "95% from", "upper": "to"}
    titles |= {"one_way": "one-way"} if "one_way" in levels else {}
    kept = levels.iloc[largest(levels["exposure"].fillna(0).to_numpy(), MOST_LEVELS)]
    rows = [
        (
            row["level"],
            [
                Cell(f"{row['exposure']:,.0f}" if pd.notna(row["exposure"]) else ""),
                *(relativity(row[key], is_shaded=False, is_sum=not is_ratio) for key in titles),
            ],
        )
        for row in records(kept)
    ]
    note = f"The {len(kept)} largest of {len(levels):,} levels." if len(kept) < len(levels) else ""
    return Shaded("", ["level", report_data.weight(model), *titles.values()], rows, note)


def _cells(*values: float) -> list[Cell]:
    return [Cell(figure(value)) for value in values]


def _curve_figures(report_data: ReportData, term: str, curve: pd.DataFrame) -> Shaded:
    """At round values, which lie between the points of the table `curves`."""
    factor, curve = report_data.factors[term], curve.drop_duplicates("value")
    values = round_values(factor, 6)
    scale = np.log if factor.log else np.asarray
    known, wanted = scale(curve["value"].to_numpy()), scale(values)
    logs = np.log(curve[["relativity", "upper"]].clip(lower=1e-300).to_numpy())
    middles = CubicSpline(known, logs[:, 0])(wanted) if len(curve) > 1 else logs[:1, 0]
    margins = np.interp(wanted, known, logs[:, 1] - logs[:, 0])
    margins[np.abs(middles) < 1e-6] = 0  # at the base, where the band has a corner
    figures = np.exp([middles, middles - margins, middles + margins]).T
    rows = [
        (label, [relativity(value, is_shaded=False) for value in own])
        for label, own in zip(factor_values(values), figures, strict=False)
    ]
    return Shaded("", ["value", "relativity", "95% from", "to"], rows)


def _grid(report_data: ReportData, model: str, part: str, name: str, term: Term) -> Shaded:
    rows = level_figures(report_data, model, name, part)
    is_sum = not rows.attrs["is_ratio"]
    neutral = 0.0 if is_sum else 1.0
    is_clear = (rows["lower"] > neutral) | (rows["upper"] < neutral)
    by_level = {
        level: replace(relativity(value, is_sum=is_sum), is_bold=bool(clear))
        for level, value, clear in zip(rows["level"], rows["fitted"], is_clear, strict=True)
    }
    names = list(term.levels)
    labels = [report_data.factors[own].levels for own in names]
    cells = np.array([by_level.get(":".join(own), Cell("")) for own in product(*labels)], object)
    shares = [report_data.shares(own) for own in names]
    caption = shortened(f"{_title(report_data.in_spec_names(name), part)}: {model}", 160)
    titles = list(map(report_data.origin, names))
    return two_way(caption, titles, labels, shares, cells.reshape(term.shape))


def _term_tests(report_data: ReportData, model: str) -> Iterator[Element]:
    rows = report_data.table("term_tests", model=model)
    if len(rows) and len(rows := rows[rows["df"] > 0]):  # a term that is fixed has no test
        chances = rows["p_f"].fillna(rows["p_chi_squared"])
        rows = rows.assign(
            term=rows["term"].map(term_title),
            p=["< 0.0001" if chance < 1e-4 else chance for chance in chances],
        )
        columns = {"term": "", "df": "degrees of freedom|.4g", "chi_squared": "chi-squared|,.1f"}
        grid = picked("", records(rows), columns | {"p": "p-value|.4f"}, most=60)
        yield replace(grid, caption="What the fit would lose without each term")
