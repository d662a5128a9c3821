"""The search's parts, against closed forms and brute force."""

from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import BSpline

from sparkrate.caching import cached_property
from sparkrate.compute.dataset import LocalDataset, Workspace
from sparkrate.compute.shared_passes import sharing_passes
from sparkrate.portfolio.fine_levels import MOST_FINE_BANDS, ValueCounts, fine_cuts
from sparkrate.stats.search.credibility import gamma_credibility
from sparkrate.stats.search.evidence import JointModel, Quadratic, Scaled
from sparkrate.stats.search.merging import BandRules, into_bands
from sparkrate.stats.surface import Surface


def test_evidence_and_estimates_are_those_of_a_normal_regression():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(30, 7)), 2 * random.normal(size=30)
    first, second = random.normal(size=(3, 2)), random.normal(size=(4, 3))
    joint = JointModel(
        Quadratic(x.T @ y, x.T @ x), {"a": slice(0, 3), "b": slice(3, 7)}, {"a": first, "b": second}
    )
    best = Scaled(joint.left_for("b"), second).best()
    others, own = x[:, :3] @ first, best.spread * x[:, 3:] @ second
    without = np.eye(30) + others @ others.T
    logs = [stats.multivariate_normal(cov=v).logpdf(y) for v in (without + own @ own.T, without)]
    assert best.evidence == pytest.approx(logs[0] - logs[1])
    both = np.hstack([others, x[:, 3:] @ second])
    ridge = np.linalg.solve(both.T @ both + np.eye(5), both.T @ y)
    assert x @ joint.estimate() == pytest.approx(both @ ridge)


def test_credibility_has_the_negative_binomials_evidence():
    random = np.random.default_rng(1)
    expected = random.uniform(1, 20, 300)
    actual = random.poisson(expected * random.gamma(4, 1 / 4, 300)).astype(float)
    logs, evidence = gamma_credibility(actual, expected)
    alpha = (actual[0] - np.exp(logs[0]) * expected[0]) / np.expm1(logs[0])
    mixed = stats.nbinom.logpmf(actual, alpha, alpha / (alpha + expected))
    assert evidence == pytest.approx((mixed - stats.poisson.logpmf(actual, expected)).sum())
    assert 3 < alpha < 5.5


@pytest.mark.parametrize("seed", range(5))
def test_bands_lose_the_least_that_the_rules_allow(seed):
    random = np.random.default_rng(seed)
    values, weights = random.normal(size=9), random.uniform(1, 3, 9)
    rules = BandRules(weights, 3.0, np.where(random.random(8) < 0.2, np.inf, random.random(8)))

    def loss(bands):
        weight = np.bincount(bands, weights)
        means = np.bincount(bands, weights * values) / weight
        cuts = rules.cut_costs[np.diff(bands) > 0].sum()
        return weights @ (values - means[bands]) ** 2 + cuts if weight.min() >= 3 else np.inf

    ways = (cuts for count in range(4) for cuts in combinations(range(1, 9), count))
    least = min(loss(np.digitize(np.arange(9), cuts)) for cuts in ways)
    assert loss(into_bands(values, weights, rules, 4)) == pytest.approx(least)


def test_fine_cuts_are_round_and_ignore_the_partitioning():
    values = np.random.default_rng(2).lognormal(np.log(20_000), 0.5, 100_000)
    cuts = fine_cuts(ValueCounts.of(values))
    first, *others = map(ValueCounts.of, np.array_split(np.sort(values), 7))
    assert fine_cuts(sum(others, first)) == cuts
    assert 60 < len(cuts) < MOST_FINE_BANDS
    assert {10_000, 15_000, 20_000, 25_000, 50_000} <= set(cuts)
    assert all(cut % 50 == 0 for cut in cuts)
    assert fine_cuts(ValueCounts.of(np.repeat([0.5, 0.51, 0.6, 7], 100))) == [0.51, 0.6, 5]


@pytest.mark.parametrize("mark", [3.4e38, -1e300])
def test_a_few_huge_values_leave_the_others_their_cuts(mark):
    values = np.append(np.random.default_rng(2).uniform(18, 85, 5_000), [mark] * 5)
    assert {20, 25, 50, 70} <= set(fine_cuts(ValueCounts.of(values)))


def test_a_surface_is_a_product_of_b_splines():
    random = np.random.default_rng(3)
    surface = Surface(((50, 52), (3, 6)), ((45, 57), (-2, 11)), random.normal(size=(5, 6)))
    north, east = random.uniform(50, 52, 20), random.uniform(3, 6, 20)
    down, across = (
        BSpline.design_matrix(x, np.arange(-3, size + 1), 3).toarray()
        for x, size in ((north - 50, 5), (east - 3, 6))
    )
    logs = np.einsum("ri,ij,rj->r", down, surface.coefficients, across)
    assert surface.relativities(north, east) == pytest.approx(np.exp(logs))
    edge, beyond, far, unknown = surface.relativities(np.array([52, 54, 4, np.nan]), np.full(4, 4))
    assert edge == beyond
    assert np.isnan([far, unknown]).all()


def test_pieces_of_work_share_their_passes_and_their_failure():
    def powers(count):
        return lambda items: [items.map(lambda x, p=p: x**p).sum(int) for p in range(count)]

    dataset = LocalDataset([1, 2, 3], Workspace())
    assert sharing_passes(dataset, [powers(1), powers(3)]) == [[3], [3, 6, 14]]
    assert dataset.workspace.passes == 3
    for failing in (lambda items: 1 / 0, lambda items: items.sum(lambda x: x / 0)):
        with pytest.raises(ZeroDivisionError):
            sharing_passes(dataset, [powers(3), failing])


def test_pieces_that_share_passes_may_each_cache_a_property():
    class Fit:
        def __init__(self, items):
            self.items = items

        @cached_property
        def total(self):
            return self.items.sum(int)

    def twice(items):
        fit = Fit(items)
        return fit.total + fit.total

    dataset = LocalDataset([1, 2, 3], Workspace())
    assert sharing_passes(dataset, [twice, twice]) == [12, 12]
    assert dataset.workspace.passes == 1
