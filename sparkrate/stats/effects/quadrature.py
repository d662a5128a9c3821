"""Integrates over a group's effect, with nodes placed where its posterior is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy

from sparkrate.stats.block import Floats

NODES = 16
_LONGEST_STEP = 1.5
# From here on, Stirling's series is more exact than a difference of gamma functions.
_LARGE_ALPHA = 1e3


@dataclass(frozen=True)
class Prior:
    """The distribution of a random effect exp(b) with mean 1.

    Either the effect is Gamma(alpha, alpha), or b is normal with the variance 1 / alpha.
    """

    kind: str
    alpha: float

    @property
    def log_variance(self) -> float:
        return (
            1 / self.alpha
            if self.kind == "normal"
            else float(scipy.special.polygamma(1, self.alpha))
        )

    def log_density(self, b: Floats) -> Floats:
        alpha = self.alpha
        constant = np.log(alpha / (2 * np.pi)) / 2
        if self.kind == "normal":
            return constant - alpha * (b + 0.5 / alpha) ** 2 / 2
        if alpha < _LARGE_ALPHA:
            constant = alpha * np.log(alpha) - alpha - scipy.special.gammaln(alpha)
        else:
            constant += (1 / (30 * alpha**2) - 1) / (12 * alpha)
        return constant - alpha * _excess(b)

    def in_effect(self, b: Floats) -> tuple[Floats, Any]:
        """The slope of the log density in b, and minus its curvature."""
        if self.kind == "normal":
            return -self.alpha * b - 0.5, self.alpha
        return -self.alpha * np.expm1(b), self.alpha * np.exp(b)

    def in_log_alpha(self, b: Floats) -> tuple[Floats, Floats]:
        """The slope and curvature of the log density in log alpha."""
        alpha = self.alpha
        if self.kind == "normal":
            centred = b + 0.5 / alpha
            varying = centred * (1 - alpha * centred) / 2
            return varying + 0.5, varying - 0.25 / alpha
        if alpha < _LARGE_ALPHA:
            slope = alpha * (np.log(alpha) - scipy.special.digamma(alpha))
            curvature = slope + alpha - alpha**2 * scipy.special.polygamma(1, alpha)
        else:
            slope, curvature = 0.5 + 1 / (12 * alpha), -1 / (12 * alpha)
        varying = -alpha * _excess(b)
        return varying + slope, varying + curvature


def _excess(b: Floats) -> Floats:
    """exp(b) - 1 - b, by its series near 0, where the subtraction would lose digits."""
    series = b * b * (1 / 2 + b * (1 / 6 + b * (1 / 24 + b / 120)))
    return np.where(np.abs(b) < 1e-3, series, np.expm1(b) - b)


def place_nodes(
    derivatives: Callable[[Floats], tuple[Floats, Floats]], prior: Prior, start: Floats
) -> tuple[Floats, Floats, Floats]:
    """The nodes and their log weights, of shape (nodes, groups), and each group's mode.

    The weights include the prior. `derivatives` gives the slope of each group's log-likelihood in
    b, and minus its curvature.
    """
    mode = start
    for _ in range(50):
        (slope, information), (pull, firmness) = derivatives(mode), prior.in_effect(mode)
        precision = np.maximum(information + firmness, firmness / 4)  # mixtures are not concave
        step = np.clip((slope + pull) / precision, -_LONGEST_STEP, _LONGEST_STEP)
        mode = mode + step
        if not (step * step * precision).max(initial=0) > 1e-3:
            break
    points, log_weights = _hermite()
    spread = precision**-0.5
    away, log_weights = points * spread, log_weights + np.log(spread)
    if prior.kind == "gamma":
        # The log of a gamma has a long left tail and a short right one. So has this map.
        angle = np.arcsinh(away / 2)
        growth = np.expm1(-angle)
        log_weights += np.log((2 + growth * (1 + growth)) / np.hypot(2, away))
        away = 2 * angle - growth * growth / 2
    nodes = mode + away
    return nodes, log_weights + prior.log_density(nodes), mode


def normalise(log_terms: Floats) -> tuple[Floats, Floats]:
    """The log of each column's sum, and each node's share of it."""
    top = log_terms.max(axis=0)
    terms = np.exp(log_terms - top)
    total = terms.sum(axis=0)
    return top + np.log(total), terms / total


def average(chances: Floats, values: Floats) -> Floats:
    return np.einsum("kg,kg->g", chances, values)


@cache
def _hermite() -> tuple[Floats, Floats]:
    points, weights = scipy.special.roots_hermitenorm(NODES)
    return points[:, None], (np.log(weights) + points**2 / 2)[:, None]
