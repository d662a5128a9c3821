"""Actual against expected by each factor's levels, and the curves of numeric factors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparkrate.diagnostics.level_groups import few_groups
from sparkrate.diagnostics.observed import smallest_form, weights_and_totals
from sparkrate.models.model import FittedModel
from sparkrate.portfolio.levels import Factor, band_labels
from sparkrate.portfolio.origins import by_origin
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.recoding import fine_key
from sparkrate.tabular import WHOLE, numbers, ratio, texts

ONE_WAY = {
    **texts("model", "factor", "level"),
    "position": WHOLE,
    **numbers(
        "value", "exposure", "actual", "expected", "actual_to_expected", "one_way_relativity"
    ),
}
CURVES = {**texts("model", "factor"), **numbers("value", "relativity", "lower", "upper")}
CURVE_POINTS = 101
_NORMAL_QUANTILE = 1.959963984540054


def one_way_rows(model: FittedModel, portfolio: Portfolio) -> Iterator[dict[str, Any]]:
    """A row for each level of every factor in the spec, whether or not the model uses it.

    An automatic factor that no model has as a main effect goes by a few bands or levels, and a
    surface that none has kept goes by bands of each coordinate.
    """
    fitted, factors = model.predictions, _factors_by_key(model, portfolio)
    sizes = {key: len(factor) for key, factor in factors.items()}

    def by_level(block: Block) -> dict[str, Floats]:
        expected = weights_and_totals(block, None)[0] * fitted.predict(block)
        return {
            n: np.bincount(block.codes[n], expected, size).astype(float)
            for n, size in sizes.items()
        }

    for key, expected in smallest_form(portfolio, fitted).sum(by_level).items():
        factor, (exposure, actual) = factors[key], portfolio.experience[key].without(None)
        actual = actual * (portfolio.mean_claim or 1.0)
        if key not in portfolio.factors:
            groups = few_groups(factor, exposure)
            exposure, actual, expected = (
                np.array([own[codes].sum() for codes in groups.values()])
                for own in (exposure, actual, expected)
            )
            factor = Factor(factor.name, factor.column, tuple(groups), int(exposure.argmax()))
        base = ratio(actual[factor.base], exposure[factor.base])
        for code, level in enumerate(factor.levels):
            yield {
                "model": model.name,
                "factor": factor.name,
                "level": level,
                "position": code,
                "value": factor.values and factor.values[code],
                "exposure": exposure[code],
                "actual": actual[code],
                "expected": expected[code],
                "actual_to_expected": ratio(actual[code], expected[code]),
                "one_way_relativity": ratio(ratio(actual[code], exposure[code]), base),
            }


def _factors_by_key(model: FittedModel, portfolio: Portfolio) -> dict[str, Factor]:
    """One for each factor of the spec, by the key of its codes. The model's own come first."""
    terms = model.rates.terms["mean"] if model.sets_prices else {}
    axes = {axis for location in portfolio.locations.values() for axis in location.axes}
    chosen = by_origin(portfolio.factors.values(), terms)
    fine = {
        name: factor
        for name, factor in portfolio.fine.items()
        if name not in axes and (name not in chosen or chosen[name].name not in (name, *terms))
    }
    for name, location in portfolio.locations.items():
        if name not in chosen:
            fine |= {axis: _with_short_labels(portfolio.fine[axis]) for axis in location.axes}
    factors = {own.name: own for origin, own in chosen.items() if origin not in fine}
    return factors | {fine_key(name): factor for name, factor in fine.items()}


def _with_short_labels(coordinate: Factor) -> Factor:
    """Its even cuts, to the decimals that tell them well apart."""
    cuts = np.array(coordinate.cuts)
    short = tuple(cuts.round(1 - int(np.floor(np.log10(cuts[1] - cuts[0])))).tolist())
    levels = (*band_labels(short), *coordinate.levels[len(short) + 1 :])
    return replace(coordinate, cuts=short, levels=levels)


def curve_rows(
    model: FittedModel, portfolio: Portfolio, bases: Mapping[str, str | None]
) -> Iterator[dict[str, Any]]:
    """Each numeric main effect against its base value, with a pointwise 95% band."""
    if not model.rates.family.link.is_log:
        return
    predictor, coefficients = model.rates.predictors["mean"]
    for name, term in predictor.terms.items():
        if len(term.factors) != 1 or not term.curves:
            continue
        factor, own = portfolio.factors[term.factors[0]], predictor.columns[name]
        assert factor.span and factor.values  # noqa: PT018
        values = (np.geomspace if factor.log else np.linspace)(*factor.span, CURVE_POINTS)
        base = np.array([bases.get(name) or factor.values[factor.base]], float)
        contrasts = term.curves[0].columns(values) - term.curves[0].columns(base)
        logs = coefficients[own] @ contrasts
        variance = (contrasts * (model.rates_covariance["mean"][own, own] @ contrasts)).sum(axis=0)
        width = _NORMAL_QUANTILE * np.sqrt(np.maximum(variance, 0))
        for value, *found in zip(
            values, *np.exp(np.minimum([logs, logs - width, logs + width], 700)), strict=True
        ):
            yield dict(zip(CURVES, (model.name, factor.name, value, *found), strict=True))
