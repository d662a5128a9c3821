"""How far a level's claims may lie from the expected ones by chance alone.

Policies are dealt into groups by a hash of their key, so that all rows of one policy share a
group. The groups' totals are then independent, and their scatter gives the variance of a level's
total, whatever causes it: hidden differences between policies, repeated years, or large claims.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sparkrate.stats.block import Floats

_TINY = 1e-9
# A level says nothing of its own scatter if nearly all of it lies in one group.
_LEAST_FREEDOM = 0.2
_LEAST_DEGREES = 4
_MOST_RISE = 1.5


@dataclass(frozen=True)
class Scatter:
    """One measure's totals in the levels of one factor. Both have the shape (levels, groups)."""

    by_group: Floats
    expected_by_group: Floats

    @cached_property
    def actual(self) -> Floats:
        return self.by_group.sum(axis=1)

    @cached_property
    def expected(self) -> Floats:
        return np.maximum(self.expected_by_group.sum(axis=1), _TINY)

    @cached_property
    def ratio(self) -> float:
        return float(self.actual.sum() / self.expected.sum())

    @cached_property
    def _shares(self) -> Floats:
        return self.expected_by_group / self.expected[:, None]

    @cached_property
    def squares(self) -> Floats:
        """Around each level's own total, so that a shift is not taken for noise."""
        return ((self.by_group - self.actual[:, None] * self._shares) ** 2).sum(axis=1)

    @cached_property
    def freedom(self) -> Floats:
        """The part of a level's variance that `squares` measures."""
        return np.where(self.expected > _TINY, 1 - (self._shares**2).sum(axis=1), 0.0)

    @cached_property
    def own_variance(self) -> Floats:
        is_known = self.freedom > _LEAST_FREEDOM
        return np.where(is_known, self.squares / np.maximum(self.freedom, _LEAST_FREEDOM), 0.0)

    def pooled(self, variance: Floats) -> float:
        """The scatter of all levels, as a multiple of this variance."""
        return float(self.squares[self.freedom > 0].sum() / max(variance @ self.freedom, _TINY))

    def allowance(self, tail: float) -> float:
        """What a variance is multiplied by for being estimated, as in Student's t."""
        degrees = max((self.freedom / (1 - self.freedom).clip(_TINY)).sum(), _LEAST_DEGREES)
        return float(special.stdtrit(degrees, tail) / special.ndtri(tail)) ** 2


def count_variance(scatter: Scatter, squared_means: Floats) -> Floats:
    """The largest of the Poisson, quasi-Poisson and negative binomial variances, and its own.

    `squared_means` has each level's sum of its rows' squared expected counts.
    """
    actual, expected = scatter.actual, scatter.expected
    excess = scatter.squares.sum() - actual @ scatter.freedom
    per_square = excess / max(scatter.ratio**2 * (squared_means @ scatter.freedom), _TINY)
    dispersions = np.broadcast_arrays(
        max(scatter.pooled(actual), 1.0),
        1 + per_square * squared_means / expected,
        scatter.own_variance / np.maximum(actual, 1.0),
    )
    return expected * np.max(dispersions, axis=0)


def amount_variance(scatter: Scatter, even_variance: Floats, squared_claims: Floats) -> Floats:
    """The largest of the factor's pooled variance, and two estimates from the level's own claims.

    `even_variance` would hold if counts were Poisson and each claim had just its expected size.
    The pooled variance covers a level that happens to lack large claims. Its own covers a level
    that happens to have one, so a single claim never raises a flag, however large it is.
    """
    by_claims = squared_claims.sum() / max(even_variance.sum(), _TINY)
    # A book that had few large claims understates their spread as well as their mean.
    multiple = max(scatter.pooled(even_variance), by_claims) / np.clip(scatter.ratio, 0.5, 1) ** 2
    own = np.maximum(scatter.own_variance, squared_claims)
    # More claims bring more variance, which must not hide a rise. The bound is for one huge claim.
    own /= np.clip(scatter.actual / scatter.expected, 1, _MOST_RISE)
    return np.maximum(
        max(multiple / np.clip(scatter.ratio, 1, _MOST_RISE), 1.0) * even_variance, own
    )


def limits(
    expected: Floats, variance: Floats, fit_variance: Floats, tail: float, *, is_count: bool
) -> tuple[Floats, Floats]:
    """The totals below and above which a level falls with a chance of at most `tail` each.

    `fit_variance` is that of `expected` itself, which a fit has estimated from other claims. The
    total is taken as negative binomial. For Poisson counts this is the exact conditional test of
    two rates. An amount is counted in claims of the one size that would give it its variance.
    """
    expected = np.maximum(expected, _TINY)
    unit = 1.0 if is_count else np.maximum(variance / expected, _TINY)
    mean, dispersion = expected / unit, (variance + fit_variance) / expected / unit
    # The exact test's upper tail is that of a fit which had seen one claim more.
    higher = mean + fit_variance / expected / unit
    lower = np.maximum(_count_above(mean, dispersion, tail) - 1, 0.0)
    return lower * unit, np.maximum(_count_above(higher, dispersion, 1 - tail) * unit, expected)


def _count_above(mean: Floats, dispersion: Floats, chance: float) -> Floats:
    """The x, not always whole, for which a negative binomial is at most x - 1 with this chance."""
    dispersion = np.maximum(dispersion, 1 + 1e-6)
    size = mean / (dispersion - 1)
    low, high = np.zeros(len(mean)), mean + 12 * np.sqrt(mean * dispersion) + 40 * dispersion
    for _ in range(48):
        middle = (low + high) / 2
        is_below = special.betainc(size, middle, 1 / dispersion) < chance
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return high
