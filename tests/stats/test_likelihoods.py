"""Each likelihood against SciPy's densities, and its derivatives against finite differences."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from sparkrate.runtime.dataset import LocalDataset, Workspace
from sparkrate.stats import poisson_gamma
from sparkrate.stats.block import FOLD, Block
from sparkrate.stats.design import Predictor
from sparkrate.stats.families import FAMILIES
from sparkrate.stats.gamma_mixture import GammaMixture
from sparkrate.stats.groups import number_groups
from sparkrate.stats.likelihood import Likelihood, Point
from sparkrate.stats.poisson_gamma import SpreadGroups, WholeGroups

random = np.random.default_rng(2)
ROWS, GROUPS = 120, 11
A, B, G, FOLDS = (random.integers(n, size=ROWS, dtype=np.uint8) for n in (3, 2, GROUPS, 3))
EXPOSURE = random.uniform(0.1, 2, ROWS)
CLAIMS = random.poisson(0.8, ROWS)
BLOCK = Block({"a": A, "b": B, "g": G, FOLD: FOLDS}, {"exposure": EXPOSURE, "claim_count": CLAIMS})
MEAN = Predictor({"a": 3, "b": 2})


def means(p):
    return EXPOSURE * np.exp(p[0] + p[1:4][A] + p[4:6][B])


def poisson(p, rows):
    return stats.poisson.logpmf(CLAIMS, means(p))[rows].sum()


def zero_inflated(p, rows):
    share = special.expit(p[6] + p[7:9][B])
    chance = share * (CLAIMS == 0) + (1 - share) * stats.poisson.pmf(CLAIMS, means(p))
    return np.log(chance)[rows].sum()


def gamma_mixed(p, rows):
    alpha, total = np.exp(p[6]), 0
    for group in range(GROUPS):
        own = rows & (group == G)

        def joint(effect, own=own):
            chance = stats.poisson.pmf(CLAIMS[own], means(p)[own] * effect).prod()
            return chance * stats.gamma.pdf(effect, alpha, scale=1 / alpha)

        total += np.log(integrate.quad(joint, 0, 12, epsabs=0, epsrel=1e-10)[0])
    return total


def halves():
    return LocalDataset([BLOCK.take(slice(50)), BLOCK.take(slice(50, None))], Workspace())


def by_group():
    keyed = Block(BLOCK.codes, {**BLOCK.values, "key": G.astype(np.uint64)})
    parts = [keyed.take(np.flatnonzero(own)) for own in (G < 4, G >= 4)]
    return LocalDataset([number_groups([part], "key") for part in parts], Workspace())


ZIP = Likelihood(FAMILIES["zip"], {"mean": MEAN, "zero": Predictor({"b": 2})})
CASES = {
    "poisson": (Likelihood(FAMILIES["poisson"], {"mean": MEAN}), halves, poisson),
    "zip": (ZIP, halves, zero_inflated),
    "groups over blocks": (SpreadGroups(MEAN, "g", GROUPS), halves, gamma_mixed),
    "groups in blocks": (WholeGroups(MEAN), by_group, gamma_mixed),
}


@pytest.mark.parametrize("held_out", [None, 1])
@pytest.mark.parametrize("case", CASES)
def test_value_gradient_and_information(case, held_out, monkeypatch):
    monkeypatch.setattr(poisson_gamma, "_TABLE_ENTRIES", 20)  # several parts to a chunk
    likelihood, dataset, density = CASES[case]
    at = np.random.default_rng(3).normal(0, 0.3, likelihood.size)
    rows = held_out != FOLDS
    (sums,) = likelihood.evaluate(dataset(), [Point(at, held_out, information=True)])

    constant = (CLAIMS * np.log(EXPOSURE) - special.gammaln(CLAIMS + 1))[rows].sum()
    assert sums.log_likelihood + constant == pytest.approx(density(at, rows), rel=1e-9)

    steps = 1e-5 * np.eye(len(at))
    up, down = (
        likelihood.evaluate(dataset(), [Point(at + sign * step, held_out) for step in steps])
        for sign in (1, -1)
    )
    slope = [(u.log_likelihood - d.log_likelihood) / 2e-5 for u, d in zip(up, down, strict=True)]
    curvature = [(d.gradient - u.gradient) / 2e-5 for u, d in zip(up, down, strict=True)]
    np.testing.assert_allclose(sums.gradient, slope, atol=1e-6)
    np.testing.assert_allclose(sums.information, curvature, atol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_folds_that_share_a_point_get_what_each_would_alone(case):
    likelihood, dataset, _ = CASES[case]
    points = [Point(np.linspace(-0.5, 0.5, likelihood.size), fold) for fold in (1, 0, None)]
    for point, sums in zip(points, likelihood.evaluate(dataset(), points), strict=True):
        (alone,) = likelihood.evaluate(dataset(), [point])
        assert sums.log_likelihood == pytest.approx(alone.log_likelihood, rel=1e-12)
        np.testing.assert_allclose(sums.gradient, alone.gradient, atol=1e-11)


def test_zip_stays_finite_where_a_poisson_zero_underflows():
    parts, claims = [np.array([2000.0, 2000.0]), np.ones(1)], np.array([0, 2000])
    terms = FAMILIES["zip"].row_terms(parts, claims, np.ones(2), curvature=True)
    np.testing.assert_allclose(terms.loss, [np.log(2), np.log(2) + 2000])
    np.testing.assert_allclose(terms.slope, [[0, 2000], [-0.5, 0.5]], atol=1e-9)


def test_gamma_mixture_keeps_its_precision_near_the_poisson():
    claims, expected, alpha = np.array([0.0, 3, 7]), np.array([1.0, 2, 4]), 1e9
    value, score, _ = GammaMixture(claims, expected, alpha).in_log_alpha()
    first_order = ((claims - expected) ** 2 - claims).sum() / 2 / alpha
    assert value + expected.sum() == pytest.approx(first_order, rel=1e-4)
    assert score == pytest.approx(-first_order, rel=1e-4)
