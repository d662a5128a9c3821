"""Tweedie's compound Poisson-gamma, for a power between 1 and 2."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from sparkrate.stats.block import Floats, Integers
from sparkrate.stats.effects.quadrature import average, normalise
from sparkrate.stats.families.dispersion import DispersionFamily

_ROWS = 4096
_FEW = 12


@dataclass(frozen=True)
class Tweedie(DispersionFamily):
    """The total cost of a Poisson number of gamma claims, which is 0 where there are none."""

    name = "tweedie"
    own_keys = ("power",)
    has_mass_at_zero = True

    power: float = 1.5

    def parameters(self, constants: Mapping[str, float]) -> dict[str, float]:
        return {**super().parameters(constants), "power": self.power}

    def highest_first_dispersion(self, mean: float, sums: Mapping[str, float]) -> float:
        """The dispersion at which the share of rows with a claim is the observed one."""
        claims = sums["rows"] * -np.log1p(-min(sums["claim_count"] / sums["rows"], 0.9))
        return float(sums["exposure"] * mean ** (2 - self.power) / (2 - self.power) / claims)

    @property
    def _claim_shape(self) -> float:
        return (2 - self.power) / (self.power - 1)

    def _at_own_mean(self, y: Floats, precision: Floats) -> tuple[Floats, Any, Any]:
        """The series over the number of claims, after Dunn and Smyth (2005)."""
        shape, claimed = self._claim_shape, np.flatnonzero(y > 0)
        claims = precision[claimed] * y[claimed] ** (2 - self.power) / (2 - self.power)
        results = np.zeros((3, len(y)))
        for rows, counts, stride in _likely_counts(claims, 1 + shape):
            log_z = (1 + shape) * np.log(claims[rows]) + shape * np.log(shape)
            constants = scipy.special.gammaln(counts + 1) + scipy.special.gammaln(shape * counts)
            value, chances = normalise(counts * log_z - constants)
            mean = (chances * counts).sum(axis=0)
            spread, rate = average(chances, (counts - mean) ** 2), (1 + shape) * claims[rows]
            results[:, claimed[rows]] = (
                rate - value + np.log(y[claimed[rows]] / stride),
                (1 + shape) * mean - rate,
                rate - (1 + shape) ** 2 * spread,
            )
        return results[0], results[1], results[2]

    def no_claim(self, parts: list[Floats], weight: Floats) -> Floats:
        return np.exp(-self._claims(parts, weight))

    def cdf(self, parts: list[Floats], y: Floats, weight: Floats) -> Floats:
        claims, shape = self._claims(parts, weight), self._claim_shape
        scaled, total = y * claims * shape / parts[0], np.exp(-claims)
        positive = np.flatnonzero(y > 0)
        for rows, counts, stride in _likely_counts(claims[positive], 1.0, 1 + shape):
            own = positive[rows]
            log_chances = (
                counts * np.log(claims[own]) - claims[own] - scipy.special.gammaln(counts + 1)
            )
            below = scipy.special.gammainc(shape * counts, scaled[own])
            total[own] += stride * average(np.exp(log_chances), below)
        return total

    def quantile(self, parts: list[Floats], tau: float, weight: Floats) -> Floats:
        quantile, rows = np.zeros(len(weight)), np.flatnonzero(self.no_claim(parts, weight) < tau)
        mean = np.broadcast_to(parts[0], len(weight))[rows]
        quantile[rows] = super().quantile([mean, parts[1]], tau, weight[rows])
        return quantile

    def _claims(self, parts: list[Floats], weight: Floats) -> Floats:
        return weight * parts[0] ** (2 - self.power) / (parts[1] * (2 - self.power))


def _likely_counts(
    centre: Floats, sharpness: float, detail: float = 0.0
) -> Iterator[tuple[Integers, Floats, Any]]:
    """Yields runs of rows, the claim counts that matter for each row, and their spacing.

    The terms of the series fall off like a normal density with the variance centre / sharpness.
    Where that is wide, every stride-th term gives the sum accurately enough. `detail` is the
    sharpness of any further factor in the terms.
    """
    deviation = np.sqrt(centre / sharpness)
    last = centre + 8 * deviation + 8 / sharpness + 1
    few, many = np.flatnonzero(last <= _FEW), np.flatnonzero(~(last <= _FEW))
    for start in range(0, len(few), _ROWS):
        yield few[start : start + _ROWS], np.arange(1.0, _FEW + 1)[:, None], 1.0
    for start in range(0, len(many), _ROWS):
        rows = many[start : start + _ROWS]
        first = np.maximum(np.floor(centre[rows] - 8 * deviation[rows]), 1)
        stride = np.maximum(np.floor(0.8 * np.sqrt(centre[rows] / (sharpness + detail))), 1)
        stride[first == 1] = 1
        steps = np.nan_to_num((last[rows] - first) / stride, posinf=0).max()
        yield rows, first + stride * np.arange(min(steps, 2000) + 1)[:, None], stride
