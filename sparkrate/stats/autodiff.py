"""Arithmetic that carries first and second derivatives, so that a density is written once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from sparkrate.stats.block import add

Slopes = dict[int, Any]
Curvatures = dict[tuple[int, int], Any]  # for i <= j


@dataclass(frozen=True)
class Autodiff:
    """A value for each row, with its first and second derivatives in the log of each part.

    `value` and the derivatives are arrays of shape (rows,), or numbers that broadcast to it. A
    derivative that is absent from its dictionary is 0.
    """

    value: Any
    slope: Slopes
    curvature: Curvatures

    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class

    @staticmethod
    def log_of(part: Any, number: int) -> Autodiff:
        """The log of a family's part, which has this number among the parts."""
        return Autodiff(np.log(part), {number: 1.0}, {})

    @staticmethod
    def of(part: Any, number: int) -> Autodiff:
        """A family's part itself, which has this number among the parts."""
        return Autodiff(part, {number: part}, {(number, number): part})

    def __add__(self, other: Any) -> Autodiff:
        if not isinstance(other, Autodiff):
            return Autodiff(self.value + other, self.slope, self.curvature)
        slope, curvature = add(self.slope, other.slope), add(self.curvature, other.curvature)
        return Autodiff(self.value + other.value, slope, curvature)

    def __mul__(self, other: Any) -> Autodiff:
        if not isinstance(other, Autodiff):
            slope, curvature = _times(self.slope, other), _times(self.curvature, other)
            return Autodiff(self.value * other, slope, curvature)
        curvature = add(_times(self.curvature, other.value), _times(other.curvature, self.value))
        for i, left in self.slope.items():
            for j, right in other.slope.items():
                pair = (min(i, j), max(i, j))
                curvature[pair] = curvature.get(pair, 0.0) + left * right * (1 + (i == j))
        slope = add(_times(self.slope, other.value), _times(other.slope, self.value))
        return Autodiff(self.value * other.value, slope, curvature)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Autodiff:
        return self * -1.0

    def __sub__(self, other: Any) -> Autodiff:
        return self + -other

    def __rsub__(self, other: Any) -> Autodiff:
        return -self + other

    def __truediv__(self, other: Any) -> Autodiff:
        return self * (other**-1.0 if isinstance(other, Autodiff) else 1 / other)

    def __pow__(self, power: float) -> Autodiff:
        value = self.value**power
        first = power * value / self.value
        return self.through(value, first, (power - 1) * first / self.value)

    def through(self, value: Any, first: Any, second: Any) -> Autodiff:
        """Applies the chain rule, given a function's value and derivatives at this value."""
        square = {
            (i, j): second * left * right
            for i, left in self.slope.items()
            for j, right in self.slope.items()
            if i <= j
        }
        return Autodiff(
            value, _times(self.slope, first), add(_times(self.curvature, first), square)
        )

    def exp(self) -> Autodiff:
        value = np.exp(self.value)
        return self.through(value, value, value)

    def expm1(self) -> Autodiff:
        slope = np.exp(self.value)
        return self.through(np.expm1(self.value), slope, slope)

    def log(self) -> Autodiff:
        slope = 1 / self.value
        return self.through(np.log(self.value), slope, -slope * slope)

    def log1p(self) -> Autodiff:
        slope = 1 / (1 + self.value)
        return self.through(np.log1p(self.value), slope, -slope * slope)

    def softplus(self) -> Autodiff:
        """log(1 + exp(x))"""
        share = scipy.special.expit(self.value)
        return self.through(
            np.logaddexp(0, self.value), share, share * scipy.special.expit(-self.value)
        )

    def lgamma(self) -> Autodiff:
        x = self.value
        return self.through(
            scipy.special.gammaln(x), scipy.special.digamma(x), scipy.special.polygamma(1, x)
        )


def _times(derivatives: dict[Any, Any], factor: Any) -> dict[Any, Any]:
    return {key: value * factor for key, value in derivatives.items()}
