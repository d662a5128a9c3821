"""The zero-inflated Poisson: no claims with probability w, and otherwise a Poisson count."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from sparkrate.stats.block import Floats
from sparkrate.stats.families.base import Family, RowTerms

# Past this mean a claim-free row is an extra zero for certain, and the exp must stay finite.
_CERTAIN = 500.0


class ZeroInflatedPoisson(Family):
    name = "zip"
    parts = ("mean", "zero")
    needs_rows = True

    def row_terms(
        self, parts: list[Floats], claims: Any, exposure: Floats, *, curvature: bool
    ) -> RowTerms:
        rate, odds = parts
        zero_share = odds / (1 + odds)
        claim_free = claims == 0
        mean = exposure * rate
        exponent = mean
        if mean.max(initial=0) > _CERTAIN:
            exponent = np.minimum(mean, _CERTAIN)
            mean = np.where(claim_free, exponent, mean)

        # The odds that a row is one of the extra zeros, given its count.
        posterior_odds = np.exp(exponent)
        posterior_odds *= odds
        posterior_odds *= claim_free
        at_risk = 1 / (1 + posterior_odds)
        extra_zero = posterior_odds * at_risk
        expected = mean * at_risk

        loss = np.log(at_risk)
        loss += mean
        loss += np.log1p(odds)
        slope = [expected, zero_share - extra_zero]
        if not curvature:
            return RowTerms(loss, slope, {})
        doubt = extra_zero * expected
        second = {
            (0, 0): expected - doubt * mean,
            (0, 1): -doubt,
            (1, 1): zero_share / (1 + odds) - extra_zero * at_risk,
        }
        return RowTerms(loss, slope, second)

    def frequency(self, parts: list[Any]) -> Any:
        rate, odds = parts
        return rate / (1 + odds)

    def overdispersion(self, parts: list[Floats]) -> Floats:
        return parts[1]

    def start(self, excess_variance: float) -> Mapping[str, float]:
        return {"mean": float(np.log1p(excess_variance)), "zero": float(np.log(excess_variance))}

    def poisson_limit(self) -> Mapping[str, float]:
        return {"zero": -40.0}

    def prices_at_zero(self, highest: Mapping[str, float]) -> bool:
        return bool(expit(highest["zero"]) > 0.9999)

    def parameters(self, constants: Mapping[str, float]) -> dict[str, float]:
        return {"zero_share": float(expit(constants["zero"]))} if "zero" in constants else {}
