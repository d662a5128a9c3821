"""What is known of each group's effect, given its claims."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from sparkrate.stats.block import Floats
from sparkrate.stats.effects.quadrature import Prior

TAILS = np.array([[0.025], [0.975]])


class Posterior(NamedTuple):
    """Each group's predicted effect, its 95% interval and its credibility, of shape (groups,)."""

    effect: Floats  # the mean
    lower: Floats
    upper: Floats
    credibility: Floats

    @staticmethod
    def of_moments(
        prior: Prior, effect: Floats, log_mean: Floats, log_variance: Floats
    ) -> Posterior:
        """The interval is that of a distribution of the prior's kind with these log moments."""
        log_variance = np.maximum(log_variance, 1e-300)
        if prior.kind == "normal":
            ends = np.exp(log_mean + scipy.special.ndtri(TAILS) * np.sqrt(log_variance))
        else:
            shape = 0.5 + 1 / log_variance
            for _ in range(6):  # Newton's method for the inverse of the trigamma function
                own = scipy.special.polygamma(1, shape)
                shape += (
                    own
                    * (1 - own / log_variance)
                    / np.minimum(scipy.special.polygamma(2, shape), -1e-300)
                )
            ends = scipy.special.gammaincinv(shape, TAILS) * np.exp(
                log_mean - scipy.special.digamma(shape)
            )
        return Posterior(
            effect, ends[0], ends[1], np.clip(1 - log_variance / prior.log_variance, 0, 1)
        )

    @staticmethod
    def of_ones(groups: int) -> Posterior:
        """The posterior where there is no heterogeneity, so that every effect is 1."""
        return Posterior(np.ones(groups), np.ones(groups), np.ones(groups), np.zeros(groups))
