"""The limits, against an exact test and against simulated books that have not changed."""

import numpy as np
import pytest
from scipy import stats

from sparkrate.monitoring.limits import Scatter, amount_variance, count_variance, limits

LEVELS, POLICIES, GROUPS, TAIL = 1500, 150, 64, 0.025


@pytest.mark.parametrize(("fitted", "volume"), [(3, 1.0), (40, 0.5), (5000, 2.0), (900, 0.01)])
def test_poisson_limits_are_those_of_the_exact_test_of_two_rates(fitted, volume):
    expected = np.array([fitted * volume])
    (lower,), (upper,) = limits(expected, expected, expected * volume, 0.001, is_count=True)
    counts = np.arange(3 * int(upper) + 5)
    given_the_sum = stats.binom(counts + fitted, volume / (1 + volume))
    assert list(counts < lower) == list(given_the_sum.cdf(counts) < 0.001)
    assert list(counts > upper) == list(given_the_sum.sf(counts - 1) < 0.001)


def flags(draw, is_count, shift=1.0):
    """The share of the levels that are flagged, each with a fit on one draw and tested on another.

    `draw` gives the total and the sum of squared claims of each policy, by level.
    """
    random = np.random.default_rng(1)
    (before, _), (now, squares) = draw(random, 1.0), draw(random, shift)
    means = np.repeat(before.mean(axis=1, keepdims=True), POLICIES, axis=1)
    members = np.eye(GROUPS)[random.integers(GROUPS, size=POLICIES)]
    scatter = Scatter(now @ members, means @ members)
    if is_count:
        variance = count_variance(scatter, (means**2).sum(axis=1))
    else:
        variance = amount_variance(scatter, scatter.expected * 1e-6, squares.sum(axis=1))
    lower, upper = limits(scatter.expected, variance, variance, TAIL, is_count=is_count)
    return np.mean(scatter.actual < lower), np.mean(scatter.actual > upper)


def counts(shape):
    def draw(random, shift):
        risks = random.gamma(shape, 1 / shape, (LEVELS, POLICIES))
        return random.poisson(2 * shift * risks).astype(float), None

    return draw


def amounts(sigma):
    def draw(random, shift):
        sizes = random.lognormal(0, sigma, (2, LEVELS, POLICIES))
        sizes *= random.random(sizes.shape) < 0.3 * shift
        return sizes.sum(axis=0), (sizes**2).sum(axis=0)

    return draw


@pytest.mark.parametrize("shape", [1e6, 0.5])
def test_counts_are_flagged_no_more_often_than_stated_and_a_shift_is_found(shape):
    low, high = flags(counts(shape), is_count=True)
    assert TAIL / 4 < low + high < 2 * TAIL
    assert flags(counts(shape), is_count=True, shift=2)[1] > 0.85


@pytest.mark.parametrize("sigma", [0.5, 1.5])
def test_amounts_are_flagged_no_more_often_than_stated(sigma):
    assert 0 < sum(flags(amounts(sigma), is_count=False)) < 2 * TAIL


def test_one_claim_is_never_a_flag_however_large():
    actual = np.full((1, GROUPS), 100.0)
    actual[0, 0] = 1e9
    scatter = Scatter(actual, np.full((1, GROUPS), 100.0))
    variance = amount_variance(scatter, scatter.expected * 10, np.array([1e18]))
    assert limits(scatter.expected, variance, variance / 100, TAIL, is_count=False)[1] > 1e9
