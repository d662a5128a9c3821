"""Warns of a last year so far below the others that some of its claims may be still to come."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from sparkrate.diagnostics.by_year import YearTotals
from sparkrate.diagnostics.stability import deviance_of, dispersion_of
from sparkrate.price_warnings import PriceWarning
from sparkrate.stats.block import Floats

_NOTABLE_SHORTFALL = 0.10
_STANDARD_ERRORS = 2.58  # one-sided, 0.5%
_FIGURES = {
    "frequency": "the claim frequency",
    "severity": "the mean claim size",
    "burning_cost": "the claims cost",
}


def immature_year_warnings(totals: YearTotals, developed: Collection[int]) -> list[str]:
    """`developed` are the years for which the spec has factors."""
    book, power, last = totals.book, totals.power, totals.years[-1]
    ratios, expected = book.ratio[0], book.expected[0]
    earlier = np.flatnonzero(ratios[:-1] > 0)
    if last in developed or not len(earlier):
        return []
    level = np.average(ratios[earlier], weights=expected[earlier])
    dispersion = dispersion_of(book, np.fmax(book.ratio, level / 100), totals)[0]
    if np.isnan(dispersion):
        return []
    variances = dispersion / (expected * level ** (2 - power))
    years = np.array(totals.years, float)[earlier] - last
    usual, doubt = _next_year(years, np.log(ratios[earlier]), variances[earlier])
    deviance = expected[-1] * deviance_of(ratios[-1:], np.array([usual]), power)[0] / dispersion
    errors = np.sqrt(deviance * variances[-1] / (variances[-1] + doubt))
    if (shortfall := 1 - ratios[-1] / usual) < _NOTABLE_SHORTFALL or errors < _STANDARD_ERRORS:
        return []
    effect = shortfall * expected[-1] / expected.sum()
    warning = (
        f"{totals.model.name}: {_FIGURES[totals.model.candidate.section]} of {last} is "
        f"{shortfall:.0%} below what the earlier years give for the same policies. If its claims "
        f"are not all known yet, prices are about {effect:.1%} too low, and more with an estimated "
        f"trend. Give its factors to ultimate in premium.development, or {{{last}: {{count: 1}}}} "
        "if it is complete."
    )
    return [PriceWarning(warning, effect)]


def _next_year(years: Floats, logs: Floats, variances: Floats) -> tuple[float, float]:
    """The ratio that the earlier years give for year 0, and the variance of its log.

    That is their mean, or their trend if they clearly have one. Where they scatter by more than
    chance, as with the weather, year 0 may do so too.
    """
    weights = 1 / variances
    centre, mean = (np.average(own, weights=weights) for own in (years, logs))
    slope, doubt, df = 0.0, 1 / weights.sum(), len(years) - 1
    if df:
        spread = weights @ (years - centre) ** 2
        trend = float(weights @ ((years - centre) * logs) / spread)
        # Two years cannot show that a rise goes on.
        if trend**2 * spread > 4 and (df > 1 or trend < 0):
            slope, doubt, df = trend, doubt + centre**2 / spread, df - 1
    if df:
        scatter = max(float(weights @ (logs - mean - slope * (years - centre)) ** 2) / df, 1.0)
        doubt = doubt * scatter + (scatter - 1) / weights.mean()
    return float(np.exp(mean - slope * centre)), float(doubt)
