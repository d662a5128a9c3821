"""Exponential quantile regression: the check loss on the log of the amount."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkrate.stats.block import Floats
from sparkrate.stats.families.base import NUMPY, Amounts, RowTerms


@dataclass(frozen=True)
class Quantile(Amounts):
    """The zero part is the odds of a claim, and is fitted beforehand.

    With a chance p of no claim, the tau quantile of a policy's cost is the quantile
    tau* = (tau - p) / (1 - p) of the cost of those that claim, or 0 where tau* is not positive.
    """

    name = "quantile"
    parts = ("mean", "zero")

    tau: float = 0.5
    bandwidth: float = 0.0  # over which Newton's method sees the loss's corner rounded

    def tau_given_claim(self, odds: Any) -> Any:
        return self.tau - (1 - self.tau) / odds

    def row_terms(self, parts: list[Floats], y: Any, size: Floats, *, curvature: bool) -> RowTerms:
        tau = self.tau_given_claim(parts[1])
        size, residual = size * (tau > 0), np.log(y / parts[0])
        # A hyperbola: far from the corner it keeps enough curvature to steer by.
        length = np.sqrt(residual * residual + self.bandwidth**2)
        loss = size * (length / 2 + (tau - 0.5) * residual)
        if not self.bandwidth:
            return RowTerms(loss, [size * ((residual < 0) - tau), np.zeros(len(y))], {})
        slope = size * (0.5 - tau - residual / (2 * length))
        second = size * self.bandwidth**2 / (2 * length * length * length)
        return RowTerms(loss, [slope, np.zeros(len(y))], {(0, 0): second})

    def mean(self, parts: list[Any], maths: Any = NUMPY) -> Any:
        """No mean, but what is charged."""
        return maths.where(self.tau_given_claim(parts[1]) > 0, parts[0], 0.0)

    def quantile(self, parts: list[Floats], tau: float, weight: Floats) -> Floats:
        return self.mean(parts) * np.ones(len(weight))
