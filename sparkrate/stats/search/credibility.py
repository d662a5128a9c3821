"""Credibility for the unordered levels of one factor, from their actual and expected claims.

Both are divided by the dispersion, so that they vary as Poisson counts do. They have the shape
(levels,), and the expected claims leave out the factor itself.
"""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from sparkrate.stats.block import Floats
from sparkrate.stats.search.evidence import SPREADS

MOST_KINDS = 6
_LEAST_LEVELS_A_KIND = 3
_ROUNDS = 30


def gamma_credibility(actual: Floats, expected: Floats) -> tuple[Floats, float]:
    """The logs of the levels' effects if those are gamma distributed, and the evidence for that."""
    claims, exposed = actual[actual > 0], expected[expected > 0]
    alphas = SPREADS[(SPREADS >= 3e-3) & (SPREADS <= 3)] ** -2
    evidence = [
        (gammaln(alpha + claims) - gammaln(alpha)).sum()
        - claims @ np.log(alpha + expected[actual > 0])
        + (exposed - alpha * np.log1p(exposed / alpha)).sum()
        for alpha in alphas
    ]
    alpha = alphas[int(np.argmax(evidence))]
    return np.log((alpha + actual) / (alpha + expected)), float(max(evidence))


def in_few_kinds(actual: Floats, expected: Floats) -> Floats | None:
    """The logs of the effects, if a few distinct ones explain the levels better than a spread does.

    The kinds are a Poisson mixture, fitted by EM, and their number is chosen by BIC.
    """
    smooth, to_beat = gamma_credibility(actual, expected)
    levels, best = int(np.count_nonzero(expected)), None
    order = np.argsort(smooth, kind="stable")
    for kinds in range(2, min(MOST_KINDS, levels // _LEAST_LEVELS_A_KIND) + 1):
        below = np.cumsum(expected[order]) / expected.sum()
        evenly = np.linspace(smooth.min(), smooth.max(), 2 * kinds + 1)[1::2]
        by_share = np.interp((np.arange(kinds) + 0.5) / kinds, below, smooth[order])
        fits = [_mixture(actual, expected, np.exp(start)) for start in (evenly, by_share)]
        effects, evidence = max(fits, key=lambda fit: round(fit[1], 6))
        evidence -= (kinds - 1.5) * np.log(levels)  # it has 2 kinds - 3 parameters more
        if evidence > to_beat:
            best, to_beat = np.log(effects), evidence
        elif best is not None or kinds > 3:
            break
    return best


def _mixture(actual: Floats, expected: Floats, effects: Floats) -> tuple[Floats, float]:
    """Each level's expected effect, and the evidence."""
    shares, has_rows = np.full(len(effects), 1 / len(effects)), expected > 0
    for _ in range(_ROUNDS):
        logs = np.outer(actual, np.log(effects)) - np.outer(expected, effects - 1) + np.log(shares)
        highest = logs.max(axis=1, keepdims=True)
        belongs = np.exp(logs - highest)
        totals = belongs.sum(axis=1, keepdims=True)
        belongs /= totals
        shares = belongs[has_rows].mean(axis=0) + 1e-12
        effects = (actual @ belongs + 0.5) / (expected @ belongs + 0.5)
    return belongs @ effects, float((highest + np.log(totals))[has_rows].sum())
