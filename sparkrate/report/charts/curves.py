"""The chart of a term with a numeric factor: a line for each level of the term's other factors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from math import prod

import numpy as np

from sparkrate.portfolio.levels import Factor
from sparkrate.report.canvas import SERIES, Canvas, series
from sparkrate.report.figures import factor_values
from sparkrate.report.report_data import NothingToDraw, ReportData
from sparkrate.stats.block import Floats
from sparkrate.stats.terms import Term

_POINTS = 60
_QUANTILES = (0.1, 0.5, 0.9)  # at which a second numeric factor gets its lines


def term_curves(canvas: Canvas, report_data: ReportData, name: str, model: str, part: str) -> None:
    """The term together with those that it contains, against the base of all its factors."""
    rates = next((own.rates for own in report_data.selected if own.model == model), None)
    if rates is None:
        raise NothingToDraw(
            f'The curves of "{name}" are drawn from the tariff, and model {model} is not in it. '
            "See the table coefficients."
        )
    term = rates.terms[part][name][0]
    terms = [own for own in rates.terms[part].values() if set(own[0].factors) <= set(term.factors)]
    across = report_data.factors[term.curves[0].factor]
    others = [report_data.factors[own] for own in term.factors if own != across.name]
    assert across.span is not None
    values = (np.geomspace if across.log else np.linspace)(*across.span, _POINTS)
    base = _predictor(terms, {own.name: _base(own) for own in (across, *others)})
    is_ratio = part != "mean" or rates.family.link.is_log
    lines = sorted(
        product(*(_places(report_data, own) for own in others)),
        key=lambda line: -prod(share for *_, share in line),
    )
    for line, colour in zip(sorted(lines[: len(SERIES)], key=_order), SERIES, strict=False):
        held = {own.name: place for own, (_, place, _) in zip(others, line, strict=True)}
        heights = np.array([_predictor(terms, held | {across.name: x}) for x in values]) - base
        label = ", ".join(series(label) for label, *_ in line) or "model"
        canvas.axes.plot(values, np.exp(heights) if is_ratio else heights, c=colour, label=label)
    title = " and ".join(own.name for own in (across, *others))
    if len(lines) > len(SERIES):
        title += f" (the {len(SERIES)} largest of {len(lines):,})"
    canvas.describe(
        f"Relativities by {title}: {model}" + ("" if part == "mean" else f", {part} part"),
        across.name,
        "relativity" if is_ratio else "effect on the link's scale",
    )
    canvas.values_across(across.values or ())
    canvas.rule(float(is_ratio))
    if is_ratio:
        canvas.axes.set_ylim(bottom=0)


def _predictor(terms: Sequence[tuple[Term, Floats]], places: Mapping[str, float]) -> float:
    total = 0.0
    for term, coefficients in terms:
        for factor in term.factors:
            term, coefficients = term.at(factor, places[factor], coefficients)
        total += float(coefficients[0])
    return total


def _base(factor: Factor) -> float:
    if factor.values is None:
        return factor.base
    value = factor.values[factor.base]
    return np.nan if value is None else value


def _places(report_data: ReportData, factor: Factor) -> list[tuple[str, float, float]]:
    """The label, the code or value, and the share of the exposure of each line for a factor."""
    shares = report_data.shares(factor.name)
    if factor.values is None:
        return list(zip(factor.levels, range(len(factor)), shares, strict=True))
    known = [code for code, value in enumerate(factor.values) if value is not None]
    ends = shares[known].cumsum()
    codes = np.searchsorted(ends, np.multiply(_QUANTILES, ends[-1]))
    values = sorted({float(f"{factor.values[known[code]]:.4g}") for code in codes})
    labels = factor_values(values)
    return [(f"{factor.name} {text}", x, 1.0) for text, x in zip(labels, values, strict=True)]


def _order(line: Sequence[tuple[str, float, float]]) -> list[float]:
    return [place for _, place, _ in line]
