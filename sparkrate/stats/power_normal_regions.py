"""Pan, Soo and Pooi's prediction regions and intervals, from a multivariate power-normal.

A row of a sample is a cell's factors as numbers, then its claim rate, then its mean claim size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from sparkrate.stats.block import Floats
from sparkrate.stats.power_normal import PowerNormal, moments

NODES = 64  # for each of rate and size
VERTICES = 48
# How far the feasible range reaches beyond the observed one: the paper's c.
MARGIN = 0.1


@dataclass(frozen=True)
class Multivariate:
    """A multivariate distribution: independent power-normals along a sample's principal axes.

    `mean` has the shape (variables,), and `axes` the shape (axes, variables).
    """

    mean: Floats
    axes: Floats  # a row for each, divided by its standard deviation
    shapes: PowerNormal

    @staticmethod
    def fit(samples: Sequence[Floats]) -> list[Multivariate]:
        """Fits each sample. They go together, since matching many takes no longer than one."""
        parts, figures = [], []
        for sample in samples:
            mean, count = sample.mean(0), len(sample)
            scores, sizes, axes = np.linalg.svd(sample - mean, full_matrices=False)
            varies = sizes > 1e-13 * sizes[0]
            parts.append((mean, axes[varies] * np.sqrt(count) / sizes[varies, None]))
            figures.append(moments(scores[:, varies], np.full(count, 1 / count)))
        _, _, skewness, kurtosis = np.hstack(figures)
        # A negative power would bound an axis, and make some of the observed cells impossible.
        shapes = PowerNormal.matching(skewness, kurtosis, lowest=0.0)
        ends = np.cumsum([len(axes) for _, axes in parts])
        return [
            Multivariate(mean, axes, shapes[end - len(axes) : end])
            for (mean, axes), end in zip(parts, ends, strict=True)
        ]

    def last_given(self, others: Floats, nodes: Floats, widths: Floats) -> Floats:
        """For each row of values of the other variables, the chance of each node of the last."""
        known = (others - self.mean[:-1]) @ self.axes[:, :-1].T
        log_density = np.zeros((len(others), len(nodes)))
        for axis, slope in enumerate(self.axes[:, -1]):
            along = known[:, axis, None] + slope * (nodes - self.mean[-1])
            log_density += self.shapes[axis].log_density(along)
        chances = np.exp(log_density - log_density.max(1, keepdims=True)) * widths
        return chances / chances.sum(1, keepdims=True)


@dataclass(frozen=True)
class Joint:
    """The distribution of a cell's claim rate and mean claim size, given its factors.

    It is that of the rate given the factors, times that of the size given both. `ranges` has the
    shape (2, 2), `regression` the shape (factors, 2), and `residual` the shape (2,).
    """

    of_rate: Multivariate
    of_size: Multivariate
    ranges: Floats  # a row for rate and one for size
    regression: Floats  # of both on the factors, which only says where to put the nodes
    residual: Floats

    @staticmethod
    def fit(samples: Sequence[Floats]) -> list[Joint | None]:
        """Fits each sample. Gives None if its factors determine the rate or the size exactly."""
        fits = Multivariate.fit(
            [columns for sample in samples for columns in (sample[:, :-1], sample)]
        )
        joints: list[Joint | None] = []
        for sample, of_rate, of_size in zip(samples, fits[::2], fits[1::2], strict=True):
            outcomes, centred = sample[:, -2:], sample - of_size.mean
            regression = np.linalg.lstsq(centred[:, :-2], centred[:, -2:], 1e-10)[0].astype(float)
            residual = (centred[:, -2:] - centred[:, :-2] @ regression).std(0)
            ranges = np.column_stack([outcomes.min(0), outcomes.max(0)])
            ranges += MARGIN * np.abs(ranges) * [-1, 1]
            varies = (residual > 1e-9 * np.abs(ranges).max(1)).all()
            varies &= len(of_size.axes) > len(of_rate.axes)
            joints.append(Joint(of_rate, of_size, ranges, regression, residual) if varies else None)
        return joints

    def given(self, factors: Floats, nodes: int = NODES) -> tuple[Floats, Floats]:
        """Points of rate and size, and the chance of each."""
        centres = self.of_size.mean[-2:] + (factors - self.of_size.mean[:-2]) @ self.regression
        (rates, rate_widths), (sizes, size_widths) = (
            _nodes(*variable, nodes)
            for variable in zip(self.ranges, centres, self.residual, strict=True)
        )
        of_rate = self.of_rate.last_given(factors[None], rates, rate_widths)[0]
        rates, of_rate = rates[of_rate > 1e-16], of_rate[of_rate > 1e-16]
        with_rates = np.column_stack([np.tile(factors, (len(rates), 1)), rates])
        chances = of_rate[:, None] * self.of_size.last_given(with_rates, sizes, size_widths)
        points = np.column_stack([np.repeat(rates, nodes), np.tile(sizes, len(rates))])
        return points, chances.ravel()


@dataclass(frozen=True)
class Forecasts:
    """Each cell's distribution of rate and size, along two principal axes, and of its cost.

    `centres` has the shape (cells, 2), and `axes` the shape (cells, 2, 2). The other fields have
    the shape (cells, 3), for the two axes and then the cost.
    """

    centres: Floats
    axes: Floats  # by cell, a column for each
    means: Floats
    deviations: Floats
    shapes: PowerNormal

    @staticmethod
    def of(joints: Sequence[Joint], factors: Floats, nodes: int = NODES) -> Forecasts:
        centres, axes, figures = [], [], []
        for joint, own in zip(joints, factors, strict=True):
            points, chances = joint.given(own, nodes)
            centres.append(chances @ points)
            centred = points - centres[-1]
            axes.append(np.linalg.eigh((centred.T * chances) @ centred)[1])
            cost = points[:, 0] * points[:, 1]
            figures.append(moments(np.column_stack([centred @ axes[-1], cost]), chances))
        means, deviations, skewness, kurtosis = np.stack(figures, axis=1)
        shapes = PowerNormal.matching(skewness, kurtosis)
        return Forecasts(np.array(centres), np.array(axes), means, deviations, shapes)

    def intervals(self, level: float) -> Floats:
        """The lower and upper cost of each cell."""
        z = scipy.special.ndtri((1 + level) / 2) * np.array([-1, 1])
        spread = self.deviations[:, 2:] * self.shapes[:, 2:].from_normal(z)
        return np.maximum(self.means[:, 2:] + spread, 0)

    def regions(self, level: float) -> list[Floats]:
        """Each cell's polygon, as rows of rate and size."""
        angles = np.linspace(0, 2 * np.pi, VERTICES, endpoint=False)
        circle = _radius(level) * np.column_stack([np.cos(angles), np.sin(angles)])
        along = self.shapes[:, None, :2].from_normal(circle) * self.deviations[:, None, :2]
        outlines = self.centres[:, None] + along @ self.axes.transpose(0, 2, 1)
        return [_cut_at_zero(_cut_at_zero(outline, 0), 1) for outline in outlines]

    def covers(self, points: Floats, level: float) -> Floats:
        """Whether each cell's region holds its point: by the curve, not by the polygon."""
        along = ((points - self.centres)[:, None] @ self.axes)[:, 0] / self.deviations[:, :2]
        z = self.shapes[:, :2].to_normal(along)
        return ((z * z).sum(1) <= _radius(level) ** 2) & (points >= 0).all(1)


def _radius(level: float) -> float:
    """The root of the chi-square quantile with two degrees of freedom."""
    return float(np.sqrt(-2 * np.log1p(-level)))


def _nodes(limits: Floats, centre: float, deviation: float, count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights over the range, crowded around the centre.

    One small cell can stretch the range so far that evenly spaced nodes would miss the peak.
    """
    centre, scale = np.clip(centre, *limits), deviation / 2
    low, high = np.arcsinh((limits - centre) / scale)
    nodes, weights = _legendre(count)
    steps = low + (high - low) * (nodes + 1) / 2
    return centre + scale * np.sinh(steps), weights * np.cosh(steps)


@cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    nodes, weights = scipy.special.roots_legendre(count)
    return nodes, weights


def _cut_at_zero(polygon: Floats, column: int) -> Floats:
    """The part where this coordinate is not negative, by Sutherland and Hodgman's method."""
    following = np.roll(polygon, -1, axis=0)
    here, there = polygon[:, column], following[:, column]
    crosses = (here < 0) != (there < 0)
    share = np.divide(here, here - there, out=np.zeros(len(here)), where=crosses)
    crossings = polygon + share[:, None] * (following - polygon)
    crossings[:, column] = 0
    return np.stack([polygon, crossings], axis=1)[np.column_stack([here >= 0, crosses])]
