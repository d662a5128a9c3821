"""The power-normal distribution: Yeo and Johnson's transformation of a standard normal z.

It is ((1 + z)^up - 1) / up above 0, and the mirror image with the power `down` below. Powers of
1 give the normal, and a negative power bounds its side. Here it has mean 0 and variance 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from sparkrate.stats.block import Floats

if TYPE_CHECKING:  # they are slow to import, and most fits predict no regions
    from scipy.interpolate import CubicSpline
    from scipy.spatial import KDTree

LOWEST_POWER, HIGHEST_POWER = -3.0, 8.0
_TINY_POWER = 1e-9  # stands for 0, where the transformation is a logarithm


@dataclass(frozen=True)
class PowerNormal:
    """Any number of standardised power-normal distributions.

    The fields are arrays of one shape, which broadcasts against the methods' arguments.
    """

    up: Floats
    down: Floats
    mean: Floats  # before standardising
    deviation: Floats

    @staticmethod
    def of_powers(up: Floats, down: Floats) -> PowerNormal:
        mean, second, _, _ = _raw_moments(up, down)
        up, down = (np.where(np.abs(p) < _TINY_POWER, _TINY_POWER, p) for p in (up, down))
        return PowerNormal(up, down, mean, np.sqrt(second - mean**2))

    @staticmethod
    def matching(skewness: Floats, kurtosis: Floats, lowest: float = LOWEST_POWER) -> PowerNormal:
        """The distributions with these moments, or the nearest with no power below `lowest`."""
        powers = _solve(_shape(skewness, kurtosis).reshape(-1, 2), lowest)
        return PowerNormal.of_powers(*(power.reshape(skewness.shape) for power in powers.T))

    def __getitem__(self, index: Any) -> PowerNormal:
        return PowerNormal(
            self.up[index], self.down[index], self.mean[index], self.deviation[index]
        )

    def from_normal(self, z: Floats) -> Floats:
        power = np.where(z >= 0, self.up, self.down)
        raw = np.sign(z) * np.expm1(power * np.log1p(np.abs(z))) / power
        return (raw - self.mean) / self.deviation

    def to_normal(self, x: Floats) -> Floats:
        """The inverse of `from_normal`. A value beyond a bound gives a huge number."""
        raw, _, log_size = self._inverse(x)
        return np.sign(raw) * np.expm1(log_size)

    def log_density(self, x: Floats) -> Floats:
        _, power, log_size = self._inverse(x)
        density = np.expm1(log_size)
        density *= -0.5 * density
        log_size *= 1 - power
        density += log_size
        density += np.log(self.deviation / np.sqrt(2 * np.pi))
        return density

    def _inverse(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The value before standardising, its side's power, and log(1 + |z|)."""
        raw = x * self.deviation
        raw += self.mean
        power = np.where(raw >= 0, self.up, self.down)
        size = np.abs(raw)
        size *= power
        np.log1p(np.maximum(size, -1 + 1e-16, out=size), out=size)
        size /= power
        return raw, power, np.minimum(size, 200, out=size)


def moments(values: Floats, weights: Floats) -> Floats:
    """The mean, standard deviation, skewness and kurtosis, with `weights` along the first axis."""
    mean = weights @ values
    centred = values - mean
    squares = centred * centred
    deviation = np.maximum(np.sqrt(weights @ squares), 1e-60)
    third, fourth = weights @ (squares * centred), weights @ (squares * squares)
    return np.array([mean, deviation, third / deviation**3, np.maximum(fourth / deviation**4, 1)])


@cache
def _half_moments() -> CubicSpline:
    """By power, the logs of the first four moments over z > 0."""
    from scipy.interpolate import CubicSpline

    nodes, weights = scipy.special.roots_legendre(200)
    z = 8 * (nodes + 1)
    weights = 8 * weights * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    powers = np.linspace(LOWEST_POWER, HIGHEST_POWER, 441)
    values = scipy.special.boxcox1p(z, powers[:, None])
    return CubicSpline(powers, np.log([values**j @ weights for j in range(1, 5)]), axis=1)


def _raw_moments(up: Floats, down: Floats) -> list[Floats]:
    above, below = np.exp(_half_moments()(up)), np.exp(_half_moments()(down))
    return [above[j] - (-1) ** j * below[j] for j in range(4)]


def _shape(skewness: Floats, kurtosis: Floats) -> Floats:
    """Skewness and kurtosis on the scale where their distance from a target is measured."""
    return np.stack([np.arcsinh(skewness), np.log(kurtosis)], axis=-1)


def _shape_of(powers: Floats) -> Floats:
    mean, second, third, fourth = _raw_moments(*powers.T)
    square = mean * mean
    variance = second - square
    fourth = fourth - 4 * mean * third + 6 * square * second - 3 * square * square
    third = third - 3 * mean * second + 2 * square * mean
    return _shape(third / variance**1.5, fourth / variance**2)


@cache
def _starts(lowest: float) -> tuple[Floats, KDTree]:
    from scipy.spatial import KDTree

    steps = np.linspace(lowest, HIGHEST_POWER, 81)
    powers = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return powers, KDTree(_shape_of(powers))


def _solve(targets: Floats, lowest: float) -> Floats:
    """Levenberg and Marquardt's method within bounds, for all targets at once."""
    starts, tree = _starts(lowest)
    powers = starts[tree.query(targets)[1]]
    misses, damping = _shape_of(powers) - targets, np.full(len(targets), 1e-6)
    busy = np.arange(len(targets))
    for _ in range(100):
        at, miss = powers[busy], misses[busy]
        shapes = miss + targets[busy]
        slopes = np.stack([(_shape_of(at + h) - shapes) / 1e-6 for h in 1e-6 * np.eye(2)], axis=1)
        downhill = -(slopes @ miss[:, :, None])[:, :, 0]
        free = np.where(downhill > 0, at < HIGHEST_POWER, at > lowest)
        slopes *= free[:, :, None]
        curvature = slopes @ slopes.transpose(0, 2, 1) + damping[busy, None, None] * np.eye(2)
        step = np.linalg.solve(curvature, (downhill * free)[:, :, None])[:, :, 0]
        trial = np.clip(at + step, lowest, HIGHEST_POWER)
        trial_miss = _shape_of(trial) - targets[busy]
        better = (trial_miss**2).sum(1) < (miss**2).sum(1)
        powers[busy[better]], misses[busy[better]] = trial[better], trial_miss[better]
        damping[busy] = np.maximum(damping[busy] * np.where(better, 0.2, 10), 1e-12)
        busy = busy[np.abs(step).max(1) > 1e-7]
        if not len(busy):
            break
    return powers
