import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import integrate, optimize, stats

import sparkrate
from sparkrate.api.scales import bonus_malus, given_scales
from sparkrate.compute.dataset import LocalDataset, Workspace
from sparkrate.pricing.scales.chain import Scale
from sparkrate.pricing.scales.fitted import PortfolioScale, scale_for
from sparkrate.pricing.scales.moves import next_levels
from sparkrate.pricing.scales.population import Heterogeneity, Population
from sparkrate.pricing.scales.study import long_run, scale_tables
from sparkrate.spec.experience import BonusMalus
from sparkrate.spec.load import load_spec
from sparkrate.tariff.scale import new_policy, relativities
from sparkrate.terminal.page import Page
from sparkrate.terminal.scales import show_scales
from tests.support import MODES, compare_models, portfolio, read, spec_for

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
    population = Population.of(frequencies, weights, Heterogeneity("gamma", alpha))
    spread = long_run(Scale.of_steps(9, -1, "top"), population)
    log_base = -np.log1p(np.outer(np.arange(8, -1, -1), frequencies) / alpha)
    chance, effect = (
        np.diff(np.exp(a * log_base) @ weights / 9, prepend=0) for a in (alpha, alpha + 1)
    )
    np.testing.assert_allclose(spread.shares, chance, rtol=1e-6)
    np.testing.assert_allclose(spread.optimal, effect / chance, rtol=1e-6)


@pytest.mark.parametrize("sigma", [0.01, 0.8, 2.5])
def test_top_scale_with_lognormal_effects(sigma):
    def mean(years, power):
        def integrand(z):
            effect = np.exp(sigma * z - sigma**2 / 2)
            return effect**power * np.exp(-years * 0.15 * effect - z * z / 2) / np.sqrt(2 * np.pi)

        return integrate.quad(integrand, -12, 14, epsabs=1e-12)[0]

    chance, effect = (np.diff([mean(n, k) for n in range(5, -1, -1)], prepend=0) for k in (0, 1))
    scale = pd.DataFrame(bonus_malus(0.15, sigma=sigma))
    np.testing.assert_allclose([scale.share, scale.relativity], [chance, effect / chance], 1e-6)


# Level 6 is for new policies alone.
TABLE = [[0, 2, 5], [0, 4, 5], [1, 5, 5], [1, 5, 5], [3, 5, 5], [4, 5, 5], [3, 5, 5]]
SIMULATED = {
    "steps": (
        {"levels": 8, "start": 4, "first_claim": 2, "per_claim": 3},
        lambda level, n: np.clip(np.where(n, level + 2 + 3 * (n - 1), level - 1), 0, 7),
    ),
    "table": (
        {"transitions": TABLE, "heterogeneity": "lognormal"},
        lambda level, n: np.array(TABLE)[level, np.minimum(n, 2)],
    ),
}


def studied(**rules):
    rules = BonusMalus(**rules)
    effects = Heterogeneity(rules.heterogeneity, 1.5)
    population = Population.of(np.array([0.08, 0.3]), np.ones(2), effects)
    return PortfolioScale.of(rules, population, population)


def population(size, distribution):
    random = np.random.default_rng(0)
    effect = random.gamma(1.5, 1 / 1.5, size)
    if distribution == "lognormal":
        effect = random.lognormal(-1 / 3, 1.5**-0.5, size)
    return random, effect, random.choice([0.08, 0.3], size) * effect


@pytest.mark.parametrize("case", SIMULATED)
def test_a_simulated_population_follows_the_computed_scale(case):
    rules, move = SIMULATED[case]
    scale = studied(**rules, years=[1, 4])
    computed = scale.tables["bonus_malus_levels"].to_pandas().fillna({"years": 60})
    random, effect, rates = population(200_000, scale.heterogeneity)
    level, seen = np.full(len(rates), new_policy(scale.document)[0]), {}
    for year in range(1, 61):
        seen[year] = level = move(level, random.poisson(rates))

    assert set(computed.years) == {1, 4, 60}
    for year, own in computed.groupby("years"):
        level = seen[year]
        counts = np.bincount(level, minlength=len(own))
        np.testing.assert_allclose(own.share, counts / len(level), atol=0.004)
        common = counts > 3000
        means = np.bincount(level, effect, len(own))[common] / counts[common]
        np.testing.assert_allclose(own.optimal[common], means, rtol=0.04)
        line = np.polyval(np.polyfit(level, effect, 1), own.level)
        np.testing.assert_allclose(own.linear, line, atol=0.03)
        for kind in ("optimal", "linear", "monotone"):
            assert (own.share * own[kind]).sum() == pytest.approx(1, abs=1e-9)
    error = effect - np.array(scale.scales[0]["charged"])[level]
    explained = 1 - error.var() / effect.var()
    assert scale.scales[0]["variance_explained"] == pytest.approx(explained, abs=0.01)


def test_monotone_relativities_pool_the_levels_that_are_out_of_order():
    optimal, monotone = (
        studied(transitions=TABLE, relativities=kind) for kind in ("optimal", "monotone")
    )
    table = [[0, 3], [0, 2], [3, 2], [1, 2]]  # level 2 is the worst
    free, tied = (
        pd.DataFrame(bonus_malus(0.2, 1.5, transitions=table, relativities=kind))
        for kind in ("optimal", "monotone")
    )
    assert free.relativity[2] > free.relativity[3]
    pooled = np.average(free.relativity[2:], weights=free.share[2:])
    assert list(tied.relativity) == pytest.approx([*free.relativity[:2], pooled, pooled])
    assert "level 3 pays less than level 2" in studied(transitions=table).warnings[0]
    # Nothing is known of a new policy, unless the relativities may not fall.
    assert new_policy(optimal.document) == (6, pytest.approx(1))
    assert new_policy(monotone.document) == (6, monotone.levels[5]["relativity"])
    assert "nobody is in level 6" in optimal.warnings[0]


def test_efficiency_of_two_levels_has_a_closed_form():
    (scale,) = given_scales(0.2, 1.5, None, {"levels": 2})
    low, high = scale["charged"]

    def efficiency(rate):
        return rate * np.exp(-rate) * (high - low) / (high - (high - low) * np.exp(-rate))

    curve = pd.DataFrame(scale["efficiency_curve"])
    np.testing.assert_allclose(curve.efficiency, efficiency(curve.frequency), rtol=1e-7)
    assert scale["efficiency"] == pytest.approx(efficiency(0.2))
    mean = stats.gamma(1.5, scale=0.2 / 1.5).expect(efficiency)
    assert scale["mean_efficiency"] == pytest.approx(mean)


def test_a_scale_that_moves_only_on_claims_is_solved_at_any_rate():
    rates = np.array([1e-14, 0.1, 3000])
    chances = Scale(np.array([[0, 1], [1, 2], [2, 0]])).stationary(rates)
    np.testing.assert_allclose(chances, 1 / 3, rtol=1e-12)


def test_scales_side_by_side(command, capsys):
    scale = studied(
        name="current", compare={"mild": {"per_claim": 1}, "table": {"transitions": TABLE}}
    )
    tables = {name: table.to_pandas() for name, table in scale.tables.items()}
    assert list(tables["bonus_malus_scales"].scale) == ["current", "mild", "table"]
    assert list(tables["bonus_malus_scales"].in_force) == [True, False, False]
    mild = tables["bonus_malus_levels"].query("scale == 'mild' and years.isna()")
    assert list(mild.relativity) == [row["relativity"] for row in studied(per_claim=1).levels]
    assert list(tables["bonus_malus"].relativity) == [e["relativity"] for e in studied().levels]
    assert [t.schema for t in scale_tables(None).values()] == [
        t.schema for t in scale.tables.values()
    ]
    show_scales(Page(), json.loads(json.dumps(scale.document, allow_nan=False)))
    assert "mild" in capsys.readouterr().out

    top = "{0: [0, top], 1: [0, 5], 2: [1, 5], 3: [2, 5], 4: [3, 5], 5: [4, 5]}"
    more = ("--transitions", top, "--compare", "2={per_claim: 2}", "--years", 200, "--json")
    output = command("bonus-malus", "--frequency", 0.1546, "--alpha", 1.4658, *more)[1]
    rows = pd.DataFrame(json.loads(output))
    assert (list(rows.scale.unique()), set(rows.years)) == (["table", "2"], {200})
    np.testing.assert_allclose(rows.share, PUBLISHED["top"][0] + PUBLISHED["2"][0], atol=1e-6)


@pytest.mark.parametrize("case", SIMULATED)
def test_scoring_moves_each_policy_by_its_claims(case):
    rules, move = SIMULATED[case]
    document = json.loads(json.dumps(studied(**rules).document))
    random, _, rates = population(300, "gamma")
    level, rows = np.full(300, document["rules"]["start"]), []
    for year in range(5, 13):
        halves = random.poisson(rates, (2, 300))
        insured = (random.random(300) < 0.8) | (year == 5)
        level = np.where(insured, move(level, halves.sum(0)), level)
        rows += [(str(p), year, int(n[p])) for p in np.flatnonzero(insured) for n in halves]
    rows += [(None, 5, 1), ("0", 13, None)]
    history = pa.table(
        list(zip(*(rows[i] for i in random.permutation(len(rows))), strict=True)),
        names=["policy", "period", "claim_count"],
    )
    scored = moved(document, history).sort_values("policy", key=lambda keys: keys.astype(int))
    assert list(scored.level) == list(level)
    assert list(relativities(document)[level]) == [
        document["levels"][own]["relativity"] for own in level
    ]


def moved(document, history):
    levels = next_levels(document, LocalDataset([history[:70], history[70:]], Workspace()))
    return pa.concat_tables(levels).to_pandas()


def test_a_document_of_the_first_format_still_scores_and_shows(capsys):
    document = {
        "rules": {"levels": 3, "start": 1, "claim_free": -2, "per_claim": 2},
        "levels": [
            {"level": n, "share": share, "relativity": r, "relativity_without_rating": r}
            for n, (share, r) in enumerate([(0.8, 0.9), (0, None), (0.2, 1.4)])
        ],
        "alpha": 2.0,
        "alpha_without_rating": None,
    }
    assert new_policy(document) == (1, pytest.approx(1.15))
    history = pa.table({"policy": ["a"], "period": [2020], "claim_count": [1]})
    assert relativities(document)[moved(document, history).level].tolist() == [1.4]
    show_scales(Page(), document)
    assert "scale -2/+2  alpha 2 after the tariff, infinite" in capsys.readouterr().out
    assert scale_tables(document)["bonus_malus"]["relativity"].to_pylist() == [0.9, None, 1.4]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"transitions": [[0, 1, 1], [0, 1]]}, "no move from level 1 after 2 claims"),
        ({"transitions": [[0, None], [0, 1]]}, "no move from level 0 after 1 claim"),
        ({"transitions": {1: [1, 2], 2: [1, 2]}}, "no row for level 0"),
        ({"transitions": [[0, 2], [0, 1]]}, "rows only for levels 0 to 1"),
        ({"transitions": [[0, 1], [0, 1]], "levels": 6}, "has rows for 2"),
        ({"transitions": [[0, 1], [0, 1]], "per_claim": 2}, "takes the place of per_claim"),
        (
            {"transitions": [[0, 1], [0, 1], [1, 3], [3, 3]]},
            "never leaves levels 0, 1, and never leaves level 3",
        ),
        ({"compare": {"mild": {"per_clam": 1}}}, 'Did you mean "per_claim"'),
        ({"compare": {"-1/top": {}}}, "name of the scale in force"),
        ({"sigma": 1}, "either alpha"),
        ({"transitions": [[0, 0], [1, 0], [1, 0]], "years": -1}, "years"),
    ],
)
def test_impossible_rules_are_refused(rules, message):
    with pytest.raises(sparkrate.InputError, match=message):
        bonus_malus(0.1, 2, **rules)


def test_a_linear_relativity_below_0_is_refused():
    with pytest.raises(sparkrate.InputError, match="linear relativity of level 0 is -"):
        bonus_malus(3, 3, relativities="linear")


def test_a_level_that_nobody_stays_in_has_no_relativity():
    scale = sparkrate.bonus_malus(0.1, 2, levels=5, claim_free=-2, per_claim=2)
    assert [level["relativity"] is None for level in scale] == [False, True, False, True, False]


def scale_of(data, **sections):
    spec = spec_for(frequency={"glm": {"terms": ["zone"]}}, bonus_malus=True) | sections
    return scale_for(read(spec, data), compare_models(spec, data), load_spec(spec).bonus_malus)


@pytest.mark.parametrize("mode", MODES)
def test_alpha_is_what_the_tariff_leaves_between_policies(mode):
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


def test_sigma_is_what_the_tariff_leaves_between_policies():
    data = portfolio(fleet_alpha=2).assign(id=lambda d: d.fleet)
    scale = scale_of(data, bonus_malus={"heterogeneity": "lognormal"})
    z = np.linspace(-8, 8, 321)[:, None]

    def sigma_given(rate):
        totals = data.assign(mean=rate * data.exposure).groupby("id")[["claim_count", "mean"]].sum()
        claims, mean = totals.to_numpy().T

        def loss(s):
            chances = stats.poisson.pmf(claims, mean * np.exp(s * z - s * s / 2))
            return -np.log((chances * stats.norm.pdf(z)).sum(0)).sum()

        return optimize.minimize_scalar(loss, bounds=(0.1, 2), options={"xatol": 1e-7}).x

    by_zone = data.groupby("zone")[["claim_count", "exposure"]].sum()
    rates = data.zone.map(by_zone.claim_count / by_zone.exposure)
    assert scale.sigma == pytest.approx(sigma_given(rates), rel=1e-5)
    average = data.claim_count.sum() / data.exposure.sum()
    assert scale.sigma_without_rating == pytest.approx(sigma_given(average), rel=1e-5)
    assert scale.alpha == pytest.approx(
        1 / stats.lognorm(scale.sigma).var() * np.exp(scale.sigma**2)
    )


def test_a_regions_effect_is_not_heterogeneity_between_policies():
    data = portfolio(fleet_alpha=4).assign(area=lambda d: d.zone)
    model = {"hglm": {"terms": [], "random": {"area": "gamma"}}}
    by_key, as_factor = (scale_of(data, frequency=model, factors=f) for f in ({}, {"area": {}}))
    assert by_key.alpha == pytest.approx(as_factor.alpha, rel=1e-7)
    assert by_key.alpha > 1.3 * by_key.alpha_without_rating
    pd.testing.assert_frame_equal(pd.DataFrame(by_key.levels), pd.DataFrame(as_factor.levels))


@pytest.mark.parametrize("heterogeneity", ["gamma", "lognormal"])
def test_without_heterogeneity_every_relativity_is_1(heterogeneity):
    data = portfolio().assign(exposure=1.0, claim_count=lambda d: d.id % 2)
    scale = scale_of(data, bonus_malus={"heterogeneity": heterogeneity})
    assert json.loads(json.dumps(scale.document, allow_nan=False))["alpha"] is None
    assert [level["relativity"] for level in scale.levels] == pytest.approx([1] * 6)
    assert "leaves no heterogeneity" in scale.warnings[0]


@pytest.mark.parametrize(
    "wrong", [("--alpha", 0), ("--frequency", "nan"), ("--per-claim", "x"), ("--levels", 1)]
)
def test_impossible_figures_are_refused(wrong, command):
    status, _, errors = command("bonus-malus", "--frequency", 0.1, "--alpha", 2, *wrong)
    assert status == 2
    assert wrong[0][2:].replace("-", "_") in errors
