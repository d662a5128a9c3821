"""Poisson counts of a group that share one Gamma(alpha, alpha) effect, in closed form."""

from dataclasses import dataclass

import numpy as np
import scipy

from sparkrate.stats.block import Floats
from sparkrate.stats.effects.posterior import TAILS, Posterior

# Stands for an infinite alpha: effects then differ from 1 by less than rounding error.
LOG_ALPHA_LIMIT = 60.0


@dataclass(frozen=True)
class GammaMixture:
    """The marginal likelihood and posteriors of Poisson groups that each have a gamma effect.

    `claims` and `expected`, the expected claims at an effect of 1, have the shape (groups,).
    """

    claims: Floats
    expected: Floats
    alpha: float

    @property
    def effect(self) -> Floats:
        """The posterior mean."""
        return (self.alpha + self.claims) / (self.alpha + self.expected)

    @property
    def credibility(self) -> Floats:
        return self.expected / (self.alpha + self.expected)

    @property
    def effect_variance(self) -> Floats:
        """The posterior variance, which is also the second derivative in `expected`."""
        return self.effect / (self.alpha + self.expected)

    @property
    def effect_slope(self) -> Floats:
        """The derivative of `effect` in log alpha."""
        return self.alpha * (self.expected - self.claims) / (self.alpha + self.expected) ** 2

    def posterior(self) -> Posterior:
        ends = scipy.special.gammaincinv(self.alpha + self.claims, TAILS) / (
            self.alpha + self.expected
        )
        return Posterior(self.effect, ends[0], ends[1], self.credibility)

    def in_log_alpha(self) -> tuple[float, float, float]:
        """The groups' log-likelihood term, and its score and information in log alpha.

        The term takes the place of the Poisson's -expected. Gamma functions would cancel badly as
        alpha grows, so their ratio is summed term by term: the j-th term once for each group with
        more than j claims.
        """
        alpha, claims, expected = self.alpha, self.claims, self.expected
        with_count = np.bincount(np.rint(claims).astype(np.intp))
        beyond = len(claims) - np.cumsum(with_count)[:-1]
        j = np.arange(len(beyond))
        share = j / (alpha + j)
        log_growth = np.log1p(expected / alpha)
        credibility = self.credibility
        shortfall = alpha * (credibility - log_growth).sum()

        value = beyond @ np.log1p(j / alpha) - (alpha + claims) @ log_growth
        score = shortfall + claims @ credibility - beyond @ share
        curvature = (
            shortfall
            + alpha * (credibility @ credibility)
            - claims @ (credibility * (1 - credibility))
            + beyond @ (share * (1 - share))
        )
        return float(value), float(score), float(-curvature)
