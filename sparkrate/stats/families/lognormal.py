"""The lognormal. Its mean part is the median of a single claim."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from sparkrate.stats.autodiff import Autodiff
from sparkrate.stats.block import Floats
from sparkrate.stats.families.base import NUMPY, Amounts, RowTerms


class Lognormal(Amounts):
    """Claim sizes whose log is normal.

    An average of several claims is treated as the lognormal with the same mean and variance.
    """

    name = "lognormal"
    parts = ("mean", "sigma")
    takes_power_links = True

    def row_terms(self, parts: list[Floats], y: Any, size: Floats, *, curvature: bool) -> RowTerms:
        centre, variance = _log_moments(parts, size)
        residual = np.log(y) - centre
        loss = (residual * residual / variance + (2 * np.pi * variance).log()) / 2 + np.log(y)
        return RowTerms.of(loss, 2)

    def mean(self, parts: list[Any], maths: Any = NUMPY) -> Any:
        return parts[0] * maths.exp(parts[1] * parts[1] / 2)

    def start(self, spread: float) -> Mapping[str, float]:
        variance = float(np.log1p(spread))
        return {"mean": -variance / 2, "sigma": float(np.log(variance)) / 2}

    def variance(self, parts: list[Floats], weight: Floats) -> Floats:
        return self.mean(parts) ** 2 * np.expm1(parts[1] ** 2) / weight

    def deviance(self, parts: list[Floats], y: Floats, weight: Floats) -> Floats:
        centre, variance = _log_moments(parts, weight)
        return (np.log(y) - centre.value) ** 2 * parts[1] ** 2 / variance.value

    def cdf(self, parts: list[Floats], y: Floats, weight: Floats) -> Floats:
        centre, variance = _log_moments(parts, weight)
        return scipy.special.ndtr((np.log(y) - centre.value) / np.sqrt(variance.value))

    def quantile(self, parts: list[Floats], tau: float, weight: Floats) -> Floats:
        centre, variance = _log_moments(parts, weight)
        return np.exp(centre.value + scipy.special.ndtri(tau) * np.sqrt(variance.value))


def _log_moments(parts: list[Floats], claims: Floats) -> tuple[Autodiff, Autodiff]:
    single = Autodiff.of(parts[1], 1) ** 2
    variance = (single.expm1() / claims).log1p()
    return Autodiff.log_of(parts[0], 0) + (single - variance) / 2, variance
