"""A Poisson whose every row has its own inverse Gaussian effect, with variance 1 / alpha."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from sparkrate.stats.autodiff import Autodiff
from sparkrate.stats.block import Floats
from sparkrate.stats.effects.quadrature import average, normalise
from sparkrate.stats.families.base import RowTerms
from sparkrate.stats.families.negative_binomial import NegativeBinomial


class PoissonInverseGaussian(NegativeBinomial):
    """Counts with the negative binomial's mean and variance, and a longer tail."""

    name = "poisson_inverse_gaussian"
    takes_random_effects = False

    def row_terms(self, parts: list[Floats], y: Any, size: Floats, *, curvature: bool) -> RowTerms:
        mean, log_alpha = Autodiff.of(size * parts[0], 0), Autodiff.log_of(parts[1], 1)
        log_root = (2 * mean * (-log_alpha).exp()).log1p() / 2
        argument = -log_alpha - log_root - np.log(2)
        bessel = argument.through(*_log_bessel_polynomial(y, argument.value))
        return RowTerms.of(2 * mean / (1 + log_root.exp()) + y * log_root - bessel, 2)

    def parameters(self, constants: Mapping[str, float]) -> dict[str, float]:
        return {"variance": 1 / constants["alpha"]}


def _log_bessel_polynomial(claims: Any, log_z: Floats) -> Floats:
    """log of the sum over k < y of (y - 1 + k)! / ((y - 1 - k)! k!) z^k, and two derivatives."""
    results = np.zeros((3, len(claims)))
    for count in np.unique(claims[claims > 1]).astype(int):
        rows, k = np.flatnonzero(claims == count), np.arange(float(count))[:, None]
        constants = (
            scipy.special.gammaln(count + k)
            - scipy.special.gammaln(count - k)
            - scipy.special.gammaln(k + 1)
        )
        value, chances = normalise(constants + k * log_z[rows])
        mean = k[:, 0] @ chances
        results[:, rows] = value, mean, average(chances, (k - mean) ** 2)
    return results
