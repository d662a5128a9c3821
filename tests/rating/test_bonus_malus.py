import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import sparkrate
from sparkrate.rating.bonus_malus import Scale, optimal_relativities
from sparkrate.rating.portfolio_scale import scale_for
from sparkrate.spec.experience import BonusMalus
from tests.support import contest, portfolio, read, spec_for

# The example of Antonio and Valdez, by quadrature: frequency 0.1546 and alpha 1.4658.
PUBLISHED = {
    "top": (
        [0.537502, 0.059439, 0.071395, 0.087031, 0.107947, 0.136687],
        [0.654726, 1.142470, 1.230770, 1.333893, 1.455922, 1.602597],
    ),
    "2": (
        [0.678405, 0.083161, 0.100935, 0.048593, 0.048872, 0.040033],
        [0.721900, 1.209850, 1.297848, 1.758297, 1.971437, 2.419469],
    ),
}


@pytest.mark.parametrize("per_claim", PUBLISHED)
def test_published_scales(per_claim, command):
    figures = ("--frequency", 0.1546, "--alpha", 1.4658, "--levels", 6)
    status, output, _ = command("bonus-malus", *figures, "--per-claim", per_claim, "--json")
    scale = pd.DataFrame(json.loads(output))
    assert (status, list(scale.level)) == (0, [0, 1, 2, 3, 4, 5])
    np.testing.assert_allclose([scale.share, scale.relativity], PUBLISHED[per_claim], atol=1e-6)


@pytest.mark.parametrize("alpha", [0.002, 0.1, 1, 30, 1e6])
def test_top_scale_has_a_closed_form_for_any_alpha(alpha):
    """A policy is at level l or below when its last (top - l) years were free of claims."""
    frequencies, weights = np.array([0.01, 0.1, 2.0]), np.array([5.0, 3, 1])
    shares, relativities = optimal_relativities(
        Scale.of_steps(9, -1, "top"), frequencies, weights, alpha
    )
    log_base = -np.log1p(np.outer(np.arange(8, -1, -1), frequencies) / alpha)
    chance, effect = (
        np.diff(np.exp(a * log_base) @ weights / 9, prepend=0) for a in (alpha, alpha + 1)
    )
    np.testing.assert_allclose(shares, chance, rtol=1e-6)
    np.testing.assert_allclose(relativities, effect / chance, rtol=1e-6)


def test_a_simulated_population_settles_at_the_computed_scale():
    random = np.random.default_rng(0)
    effect, rates = random.gamma(1.5, 1 / 1.5, 200_000), random.choice([0.08, 0.3], 200_000)
    level = np.full(200_000, 7)
    for _ in range(80):
        claims = random.poisson(rates * effect)
        level = np.clip(np.where(claims, level + 3 * claims, level - 1), 0, 7)
    scale = Scale.of_steps(8, -1, 3)
    shares, relativities = optimal_relativities(scale, np.array([0.08, 0.3]), np.ones(2), 1.5)
    np.testing.assert_allclose(shares, np.bincount(level) / 200_000, atol=0.004)
    np.testing.assert_allclose(
        relativities, np.bincount(level, effect) / np.bincount(level), rtol=0.03
    )
    assert shares @ relativities == pytest.approx(1, abs=1e-10)


def test_a_level_that_nobody_stays_in_has_no_relativity():
    scale = sparkrate.bonus_malus(0.1, 2, levels=5, claim_free=-2, per_claim=2)
    assert [level["relativity"] is None for level in scale] == [False, True, False, True, False]


def scale_of(data, **sections):
    spec = spec_for(frequency={"glm": {"terms": ["zone"]}}, bonus_malus=True) | sections
    return scale_for(read(spec, data), contest(spec, data).selected, BonusMalus())


@pytest.mark.parametrize("mode", ["driver", "distributed"])
def test_alpha_is_what_the_tariff_leaves_between_policies(mode, spark):
    data = portfolio(fleet_alpha=2).assign(id=lambda d: d.fleet)  # five periods to a policy
    scale = scale_of(data, engine={"mode": mode})

    def alpha_given(rate):
        totals = data.assign(mean=rate * data.exposure).groupby("id")[["claim_count", "mean"]].sum()

        def loss(a):
            return -stats.nbinom.logpmf(totals.claim_count, a, a / (a + totals["mean"])).sum()

        return optimize.minimize_scalar(loss, bounds=(0.1, 50), options={"xatol": 1e-8}).x

    by_zone = data.groupby("zone")[["claim_count", "exposure"]].sum()
    rates = by_zone.claim_count / by_zone.exposure
    assert scale.alpha == pytest.approx(alpha_given(data.zone.map(rates)), rel=1e-5)
    average = data.claim_count.sum() / data.exposure.sum()
    assert scale.alpha_without_rating == pytest.approx(alpha_given(average), rel=1e-5)

    levels = pd.DataFrame(scale.levels)
    best = np.average((1 + 5 * rates / scale.alpha) ** -scale.alpha, weights=by_zone.exposure)
    assert levels.share[0] == pytest.approx(best, rel=1e-7)
    assert levels.share @ levels.relativity == pytest.approx(1)
    assert levels.share_without_rating @ levels.relativity_without_rating == pytest.approx(1)


def test_a_regions_effect_is_not_heterogeneity_between_policies():
    data = portfolio(fleet_alpha=4).assign(area=lambda d: d.zone)
    model = {"hglm": {"terms": [], "random": {"area": "gamma"}}}
    by_key, as_factor = (scale_of(data, frequency=model, factors=f) for f in ({}, {"area": {}}))
    assert by_key.alpha == pytest.approx(as_factor.alpha, rel=1e-7)
    assert by_key.alpha > 1.3 * by_key.alpha_without_rating
    pd.testing.assert_frame_equal(pd.DataFrame(by_key.levels), pd.DataFrame(as_factor.levels))


def test_without_heterogeneity_every_relativity_is_1():
    scale = scale_of(portfolio().assign(exposure=1.0, claim_count=lambda d: d.id % 2))
    assert [level["relativity"] for level in scale.levels] == pytest.approx([1] * 6)
    assert "leaves no heterogeneity" in scale.warnings[0]


@pytest.mark.parametrize(
    "wrong", [("--alpha", 0), ("--frequency", "nan"), ("--per-claim", "x"), ("--levels", 1)]
)
def test_impossible_figures_are_refused(wrong, command):
    status, _, errors = command("bonus-malus", "--frequency", 0.1, "--alpha", 2, *wrong)
    assert status == 2
    assert wrong[0][2:].replace("-", "_") in errors
