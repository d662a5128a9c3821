"""The bonus-malus scale for a portfolio, with and without its a priori tariff."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkrate.engine.heterogeneity import policy_alphas
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.rating.bonus_malus import Scale, optimal_relativities, scale_rows
from sparkrate.rating.rates import Rates
from sparkrate.spec.model import BonusMalus
from sparkrate.stats.block import Block, Floats

# Frequencies within 0.2% count as their mean, which moves a relativity by less than 1e-6.
_BIN_WIDTH, _LOWEST_LOG, _BINS = 0.002, -25.0, 17_500


@dataclass(frozen=True)
class PortfolioScale:
    levels: list[dict[str, float | None]]
    alpha: float
    alpha_without_rating: float

    @property
    def warnings(self) -> list[str]:
        if np.isfinite(self.alpha):
            return []
        return [
            "bonus_malus: the selected model leaves no heterogeneity between policies, so claims "
            "say nothing more about a policy, and every relativity is 1."
        ]


def scale_for(portfolio: Portfolio, rates: Rates, rules: BonusMalus) -> PortfolioScale:
    alpha, unrated_alpha = policy_alphas(portfolio, rates.frequency)
    exposure, expected = portfolio.cells.sum(partial(_histogram, rates=rates))
    used = exposure > 0
    average = np.array([portfolio.sums["claim_count"] / portfolio.sums["exposure"]])

    scale = Scale.of_steps(rules.levels, rules.claim_free, rules.per_claim)
    rated = optimal_relativities(scale, expected[used] / exposure[used], exposure[used], alpha)
    unrated = optimal_relativities(scale, average, np.ones(1), unrated_alpha)
    names = ("share", "relativity", "share_without_rating", "relativity_without_rating")
    levels = scale_rows(dict(zip(names, (*rated, *unrated), strict=True)))
    return PortfolioScale(levels, alpha, unrated_alpha)


def _histogram(block: Block, rates: Rates) -> Floats:
    frequency, exposure = rates.frequency(block), block.values["exposure"]
    bins = np.clip((np.log(frequency) - _LOWEST_LOG) / _BIN_WIDTH, 0, _BINS - 1).astype(np.intp)
    return np.array([np.bincount(bins, each, _BINS) for each in (exposure, exposure * frequency)])
