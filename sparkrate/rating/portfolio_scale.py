"""The bonus-malus scale for a portfolio, with and without its a priori tariff."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkrate.engine.heterogeneity import policy_alphas
from sparkrate.engine.model import FittedModel
from sparkrate.portfolio.encoder import POLICY
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.rating.bonus_malus import Scale, optimal_relativities, scale_rows
from sparkrate.rating.rates import Rates
from sparkrate.spec.experience import BonusMalus
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.gamma_mixture import GammaMixture
from sparkrate.stats.groups import GROUP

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


def scale_for(portfolio: Portfolio, model: FittedModel, rules: BonusMalus) -> PortfolioScale:
    rates, group = Rates.of(model), str(model.candidate.group)
    frequency: Callable[[Block], Floats] = rates.frequency
    rows, cells = portfolio.blocks, portfolio.cells
    # What a fleet's or region's effect explains is not left over for the policy. The policy's
    # own effect is the very thing that the scale stands in for.
    if portfolio.group_keys.get(group, POLICY) != POLICY and np.isfinite(model.parameters["alpha"]):
        frequency = partial(_with_group_effect, rates=rates, alpha=model.parameters["alpha"])
        rows = cells = portfolio.by_group(group)
    alpha, unrated_alpha = policy_alphas(portfolio, rows, frequency)
    exposure, expected = cells.sum(partial(_histogram, frequency_of=frequency))
    used = exposure > 0
    average = np.array([portfolio.sums["claim_count"] / portfolio.sums["exposure"]])

    scale = Scale.of_steps(rules.levels, rules.claim_free, rules.per_claim)
    rated = optimal_relativities(scale, expected[used] / exposure[used], exposure[used], alpha)
    unrated = optimal_relativities(scale, average, np.ones(1), unrated_alpha)
    names = ("share", "relativity", "share_without_rating", "relativity_without_rating")
    levels = scale_rows(dict(zip(names, (*rated, *unrated), strict=True)))
    return PortfolioScale(levels, alpha, unrated_alpha)


def _with_group_effect(block: Block, rates: Rates, alpha: float) -> Floats:
    frequency, group = rates.frequency(block), block.values[GROUP]
    claims, expected = (
        np.bincount(group, each).astype(float)
        for each in (block.values["claim_count"], frequency * block.values["exposure"])
    )
    return frequency * GammaMixture(claims, expected, alpha).effect[group]


def _histogram(block: Block, frequency_of: Callable[[Block], Floats]) -> Floats:
    frequency, exposure = frequency_of(block), block.values["exposure"]
    bins = np.clip((np.log(frequency) - _LOWEST_LOG) / _BIN_WIDTH, 0, _BINS - 1).astype(np.intp)
    return np.array([np.bincount(bins, each, _BINS) for each in (exposure, exposure * frequency)])
