"""The zero-inflated Poisson: no claims with probability w, and otherwise a Poisson count."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from sparkrate.stats.block import Floats
from sparkrate.stats.families.base import Family, RowTerms


class ZeroInflatedPoisson(Family):
    name = "zip"
    parts = ("mean", "zero")
    needs_rows = True

    def row_terms(
        self, predictors: list[Floats], claims: Floats, exposure: Floats, *, information: bool
    ) -> RowTerms:
        log_rate, log_odds = predictors
        odds = np.exp(log_odds)
        zero_share = odds / (1 + odds)
        mean = exposure * np.exp(log_rate)

        # The odds that a row is one of the extra zeros, given its count. Past a mean of 500
        # a claim-free row is one for certain, and `capped` keeps the exp finite.
        claim_free = claims == 0
        capped = np.minimum(mean, 500, dtype=float)
        posterior_odds = np.exp(capped)
        posterior_odds *= odds
        posterior_odds *= claim_free
        total = 1 + posterior_odds
        at_risk = 1 / total
        extra_zero = posterior_odds * at_risk
        expected = mean * at_risk

        log_likelihood = np.log(total)
        log_likelihood -= mean if mean.max(initial=0) <= 500 else np.where(claim_free, capped, mean)
        log_likelihood += claims * log_rate
        log_likelihood -= np.log1p(odds)
        score = [claims - expected, extra_zero - zero_share]
        if not information:
            return RowTerms(log_likelihood, score, {})
        doubt = extra_zero * expected
        second = {
            (0, 0): expected - doubt * mean,
            (0, 1): -doubt,
            (1, 1): zero_share / (1 + odds) - extra_zero * at_risk,
        }
        return RowTerms(log_likelihood, score, second)

    def frequency(self, predictors: list[Any], exp: Any) -> Any:
        return exp(predictors[0]) / (1 + exp(predictors[1]))

    def overdispersion(self, predictors: list[Floats]) -> Floats:
        return np.exp(predictors[1])

    def start(self, excess_variance: float) -> Mapping[str, float]:
        return {"mean": float(np.log1p(excess_variance)), "zero": float(np.log(excess_variance))}

    def poisson_limit(self) -> Mapping[str, float]:
        return {"zero": -40.0}

    def parameters(self, constants: Mapping[str, float]) -> dict[str, float]:
        return {"zero_share": float(expit(constants["zero"]))} if "zero" in constants else {}
