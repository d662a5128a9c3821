"""The GLMs for amounts, with variance = dispersion * mean ** power / weight."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

from sparkrate.stats.block import Floats
from sparkrate.stats.families.base import NUMPY, Amounts, RowTerms


def unit_deviance(y: Floats, mean: Floats, power: float) -> Floats:
    """At power 2 it is infinite for y = 0. It then lacks that term, which has no mean in it."""
    if power == 0:
        return (y - mean) ** 2
    ratio = y / mean
    if power == 2:
        return 2 * (ratio - 1 - np.log(np.where(y > 0, ratio, 1 / mean)))
    if power == 3:
        return (ratio - 1) ** 2 / y
    own = ratio ** (2 - power) / (2 - power) - ratio
    return 2 * mean ** (2 - power) * (own / (1 - power) + 1 / (2 - power))


@dataclass(frozen=True)
class DispersionFamily(Amounts):
    """The coefficients do not depend on the dispersion, so they are fitted by the deviance alone.

    `expected` is that with Fisher's information, from which R takes standard errors.
    """

    parts = ("mean", "dispersion")

    power: float = 2.0
    objective: Literal["deviance", "expected", "likelihood"] = "likelihood"

    def row_terms(self, parts: list[Floats], y: Any, size: Floats, *, curvature: bool) -> RowTerms:
        mean, precision, power = parts[0], size / parts[1], self.power
        loss = precision * unit_deviance(y, mean, power) / 2
        information, ratio = precision * mean ** (2 - power), y / mean
        slope = information * (1 - ratio)
        if self.objective != "expected":
            information = information * (2 - power + (power - 1) * ratio)
        if self.objective != "likelihood":
            return RowTerms(loss, [slope, np.zeros(len(y))], {(0, 0): information})
        value, first, second = self._at_own_mean(y, precision)
        curvatures = {(0, 0): information, (0, 1): -slope, (1, 1): loss + second}
        return RowTerms(loss + value, [slope, first - loss], curvatures)

    @abstractmethod
    def _at_own_mean(self, y: Floats, precision: Floats) -> tuple[Floats, Any, Any]:
        """The loss where the mean is y, and its derivatives in the log of the dispersion."""

    def mean(self, parts: list[Any], maths: Any = NUMPY) -> Any:
        return parts[0]

    def variance(self, parts: list[Floats], weight: Floats) -> Floats:
        return parts[1] * parts[0] ** self.power / weight

    def deviance(self, parts: list[Floats], y: Floats, weight: Floats) -> Floats:
        return weight * unit_deviance(y, parts[0], self.power)

    def quantile(self, parts: list[Floats], tau: float, weight: Floats) -> Floats:
        mean = parts[0] * np.ones(len(weight))
        # By Markov's inequality, the quantile is at most mean / (1 - tau).
        return _invert(lambda y: self.cdf(parts, y, weight), tau, mean / (1 - tau))


def _invert(cdf: Callable[[Floats], Any], tau: float, high: Floats) -> Floats:
    low = np.zeros(len(high))
    for _ in range(36):
        middle = (low + high) / 2
        below = cdf(middle) < tau
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low


class Gamma(DispersionFamily):
    name = "gamma"

    def _at_own_mean(self, y: Floats, precision: Floats) -> tuple[Floats, Any, Any]:
        shape, rows = np.unique(precision, return_inverse=True)  # weights are few, and these slow
        value = special.gammaln(shape) + shape * (1 - np.log(shape))
        first = shape * (np.log(shape) - special.digamma(shape))
        second = shape * (shape * special.polygamma(1, shape) - 1) - first
        return value[rows] + np.log(y), first[rows], second[rows]

    def cdf(self, parts: list[Floats], y: Floats, weight: Floats) -> Floats:
        shape = weight / parts[1]
        return special.gammainc(shape, shape * y / parts[0])

    def quantile(self, parts: list[Floats], tau: float, weight: Floats) -> Floats:
        shape, rows = np.unique(weight / parts[1], return_inverse=True)
        return parts[0] * (special.gammaincinv(shape, tau) / shape)[rows]


@dataclass(frozen=True)
class Gaussian(DispersionFamily):
    name = "gaussian"
    power: float = 0.0

    def _at_own_mean(self, y: Floats, precision: Floats) -> tuple[Floats, Any, Any]:
        return np.log(2 * np.pi / precision) / 2, 0.5, 0.0

    def cdf(self, parts: list[Floats], y: Floats, weight: Floats) -> Floats:
        return special.ndtr((y - parts[0]) * np.sqrt(weight / parts[1]))

    def quantile(self, parts: list[Floats], tau: float, weight: Floats) -> Floats:
        return parts[0] + special.ndtri(tau) * np.sqrt(parts[1] / weight)


@dataclass(frozen=True)
class InverseGaussian(DispersionFamily):
    name = "inverse_gaussian"
    power: float = 3.0

    def _at_own_mean(self, y: Floats, precision: Floats) -> tuple[Floats, Any, Any]:
        return np.log(2 * np.pi * y**3 / precision) / 2, 0.5, 0.0

    def cdf(self, parts: list[Floats], y: Floats, weight: Floats) -> Floats:
        shape, ratio = weight / parts[1], y / parts[0]
        root = np.sqrt(shape / y)
        mirrored = 2 * shape / parts[0] + special.log_ndtr(-root * (ratio + 1))
        return special.ndtr(root * (ratio - 1)) + np.exp(mirrored)
