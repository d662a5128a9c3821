"""The GLMs for amounts, with variance = dispersion * mean ** power / weight."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import scipy

from sparkrate.stats.block import Floats
from sparkrate.stats.families.base import NUMPY, Amounts, RowTerms


def unit_deviance(y: Floats, mean: Floats, power: float) -> Floats:
    """Each row's Tweedie deviance at weight 1.

    At power 2 it would be infinite for y = 0. The infinite term does not depend on the mean, so
    it is left out.
    """
    if power == 0:
        return (y - mean) ** 2
    if power == 1:  # also where both are 0, as without a cover
        return np.asarray(2 * scipy.special.kl_div(y, mean))
    ratio = y / mean
    if power == 2:
        return 2 * (ratio - 1 - np.log(np.where(y > 0, ratio, 1 / mean)))
    if power == 3:
        return (ratio - 1) ** 2 / y
    own = ratio ** (2 - power) / (2 - power) - ratio
    return 2 * mean ** (2 - power) * (own / (1 - power) + 1 / (2 - power))


@dataclass(frozen=True)
class DispersionFamily(Amounts):
    """A GLM for amounts. Its coefficients do not depend on the dispersion.

    `objective` says what `row_terms` gives: half the `deviance`, which is enough to fit the
    coefficients; the same with the `expected` information, from which R takes standard errors;
    or the whole `likelihood`, which the dispersion needs.
    """

    parts = ("mean", "dispersion")
    takes_power_links = True
    fitted_by = "deviance"

    power: float = 2.0
    objective: Literal["deviance", "expected", "likelihood"] = "likelihood"

    @property
    def loss_is_likelihood(self) -> bool:
        return self.objective == "likelihood"

    @property
    def uses_expected_information(self) -> bool:
        return self.objective == "expected"

    @property
    def deviance_power(self) -> float:
        return self.power

    def highest_first_dispersion(self, mean: float, sums: Mapping[str, float]) -> float:
        """A bound on where the search for the dispersion starts, from a portfolio's sums."""
        return np.inf

    def options_as_json(self) -> dict[str, Any]:
        return super().options_as_json() | {"power": self.power, "objective": self.objective}

    def with_stored_options(self, stored: Mapping[str, Any]) -> Self:
        family = super().with_stored_options(stored)
        return replace(family, power=stored["power"], objective=stored["objective"])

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
    """Amounts with a constant coefficient of variation."""

    name = "gamma"
    takes_random_effects = True

    def _at_own_mean(self, y: Floats, precision: Floats) -> tuple[Floats, Any, Any]:
        shape, rows = np.unique(precision, return_inverse=True)  # gamma functions are slow
        value = scipy.special.gammaln(shape) + shape * (1 - np.log(shape))
        first = shape * (np.log(shape) - scipy.special.digamma(shape))
        second = shape * (shape * scipy.special.polygamma(1, shape) - 1) - first
        return value[rows] + np.log(y), first[rows], second[rows]

    def cdf(self, parts: list[Floats], y: Floats, weight: Floats) -> Floats:
        shape = weight / parts[1]
        return scipy.special.gammainc(shape, shape * y / parts[0])

    def quantile(self, parts: list[Floats], tau: float, weight: Floats) -> Floats:
        shape, rows = np.unique(weight / parts[1], return_inverse=True)
        return parts[0] * (scipy.special.gammaincinv(shape, tau) / shape)[rows]


@dataclass(frozen=True)
class Gaussian(DispersionFamily):
    """Amounts with a constant variance."""

    name = "gaussian"
    power: float = 0.0

    def _at_own_mean(self, y: Floats, precision: Floats) -> tuple[Floats, Any, Any]:
        return np.log(2 * np.pi / precision) / 2, 0.5, 0.0

    def cdf(self, parts: list[Floats], y: Floats, weight: Floats) -> Floats:
        return scipy.special.ndtr((y - parts[0]) * np.sqrt(weight / parts[1]))

    def quantile(self, parts: list[Floats], tau: float, weight: Floats) -> Floats:
        return parts[0] + scipy.special.ndtri(tau) * np.sqrt(parts[1] / weight)


@dataclass(frozen=True)
class InverseGaussian(DispersionFamily):
    """Amounts whose variance grows with the cube of the mean."""

    name = "inverse_gaussian"
    power: float = 3.0

    def _at_own_mean(self, y: Floats, precision: Floats) -> tuple[Floats, Any, Any]:
        return np.log(2 * np.pi * y**3 / precision) / 2, 0.5, 0.0

    def cdf(self, parts: list[Floats], y: Floats, weight: Floats) -> Floats:
        shape, ratio = weight / parts[1], y / parts[0]
        root = np.sqrt(shape / y)
        mirrored = 2 * shape / parts[0] + scipy.special.log_ndtr(-root * (ratio + 1))
        return scipy.special.ndtr(root * (ratio - 1)) + np.exp(mirrored)
