import numpy as np
import pytest
from matplotlib.path import Path
from scipy import integrate, stats

from sparkrate.stats.power_normal import PowerNormal
from sparkrate.stats.power_normal_regions import Forecasts, Joint

POWERS = [(1.0, 1.0), (2.2, 0.4), (0.0, 1.5), (1.8, -0.7), (3.0, 2.5), (0.3, 0.3)]


def transformed(z, up, down):
    return stats.yeojohnson(z, up) * (z >= 0) + stats.yeojohnson(z, 2 - down) * (z < 0)


@pytest.mark.parametrize(("up", "down"), POWERS)
def test_moments_give_back_the_powers_and_the_density(up, down):
    z = np.linspace(-12, 12, 48_001)
    raw, density = transformed(z, up, down), stats.norm.pdf(z)
    centred = raw - integrate.simpson(raw * density, x=z)
    second, third, fourth = (integrate.simpson(centred**j * density, x=z) for j in (2, 3, 4))
    found = PowerNormal.matching(np.array([third / second**1.5]), np.array([fourth / second**2]))
    assert [*found.up, *found.down] == pytest.approx([up, down], abs=1e-4)

    x, usual = centred / np.sqrt(second), np.abs(z) < 3
    np.testing.assert_allclose(found.from_normal(z)[usual], x[usual], atol=1e-4)
    np.testing.assert_allclose(found.to_normal(x)[usual], z[usual], atol=1e-4)
    by_slope = density / np.gradient(x, z)
    np.testing.assert_allclose(np.exp(found.log_density(x))[usual], by_slope[usual], rtol=2e-3)


def test_moments_that_no_powers_give_get_the_nearest():
    found = PowerNormal.matching(np.array([0.0]), np.array([1.0]), lowest=0.0)  # a fair coin
    assert [*found.up, *found.down] == pytest.approx([0, 0], abs=1e-6)


def forecasts(sample, factors):
    return Forecasts.of(Joint.fit([sample]) * len(factors), factors)


def test_normal_cells_give_the_conditional_ellipse():
    random = np.random.default_rng(0)
    covariance = np.array([[1, 0.01, -90], [0.01, 0.0004, 2], [-90, 2, 90_000]])
    mean = np.array([3, 0.2, 3000])
    found = forecasts(random.multivariate_normal(mean, covariance, 200_000), np.array([[4.0]]))
    centre = mean[1:] + covariance[0, 1:]
    given = covariance[1:, 1:] - np.outer(covariance[0, 1:], covariance[0, 1:])
    gaps = found.regions(0.9)[0] - centre
    distances = np.einsum("ij,jk,ik->i", gaps, np.linalg.inv(given), gaps)
    np.testing.assert_allclose(distances, stats.chi2.ppf(0.9, 2), rtol=0.04)
    costs = random.multivariate_normal(centre, given, 200_000).prod(1)
    np.testing.assert_allclose(found.intervals(0.9)[0], np.quantile(costs, [0.05, 0.95]), 0.005)


def test_skewed_cells_are_covered_at_the_level_asked_for():
    random = np.random.default_rng(1)
    z = random.normal(size=(3, 100_000))
    rate = 0.1 + 0.01 * z[0] + 0.01 * transformed(z[1], 1.8, 0.5)
    sample = np.column_stack([z[0], rate, 3000 + 400 * transformed(z[2], 2.0, 0.3)])
    cells = sample[:1500]
    found = forecasts(sample, cells[:, :1])
    (lower, upper), cost = found.intervals(0.8).T, cells[:, 1] * cells[:, 2]
    assert [np.mean(cost < lower), np.mean(cost > upper)] == pytest.approx([0.1, 0.1], abs=0.025)
    covered = found.covers(cells[:, 1:], 0.8)
    assert covered.mean() == pytest.approx(0.8, abs=0.03)
    inside = [
        Path(region).contains_point(point)
        for region, point in zip(found.regions(0.8), cells[:, 1:], strict=True)
    ]
    assert np.mean(inside == covered) > 0.995


def test_a_region_ends_at_the_axes():
    normal = PowerNormal.of_powers(np.ones((1, 3)), np.ones((1, 3)))
    at_origin = Forecasts(
        np.zeros((1, 2)), np.eye(2)[None], np.zeros((1, 3)), np.ones((1, 3)), normal
    )
    x, y = at_origin.regions(0.95)[0].T
    area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    assert area == pytest.approx(np.pi * stats.chi2.ppf(0.95, 2) / 4, rel=0.005)
    assert min(x) == min(y) == 0
    assert list(at_origin.intervals(0.95)[0]) == pytest.approx([0, 1.959964])
