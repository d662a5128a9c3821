"""The factors that a search starts from."""

from __future__ import annotations

from sparkrate.portfolio.levels import MISSING, Factor, band_labels
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.stats.recoding import fine_key


def source_of(portfolio: Portfolio, name: str) -> tuple[str, Factor]:
    """The key of a factor's codes in the blocks, and the factor with those levels."""
    if name in portfolio.fine:
        return fine_key(name), portfolio.fine[name]
    return name, portfolio.factors[name]


def cuts_between(factor: Factor) -> list[float]:
    """The cut below each band but the first. A typed band that no row is in has no level."""
    cuts = list(factor.cuts or ())
    if factor.values is not None:
        return cuts
    starts = dict(zip(band_labels(cuts)[1:], cuts, strict=True))
    return [starts[level] for level in factor.levels[1:] if level != MISSING]
