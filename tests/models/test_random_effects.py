"""Random effects for every family that takes them, nested and crossed, and validation by time."""

import numpy as np
import pandas as pd
import pytest

import sparkrate
from sparkrate import InputError
from sparkrate.models import groupings
from tests.support import compare_models, estimates, needs_public_data, public, spec_for


def effects(kind, variance, size, random):
    """With mean 1. For a normal effect, the variance is that of its log."""
    if kind == "gamma":
        return random.gamma(1 / variance, variance, size)
    return random.lognormal(-variance / 2, variance**0.5, size)


def panel(family, kind, groups=1200, years=6):
    random = np.random.default_rng(6)
    data = pd.DataFrame(
        {"id": np.arange(groups).repeat(years), "year": np.tile(range(years), groups)}
    )
    rows = len(data)
    data = data.assign(
        fuel=random.choice(["diesel", "petrol"], rows, p=[0.6, 0.4]),
        exposure=random.uniform(0.5, 1, rows),
    )
    data["effect"] = effects(kind, 0.36, groups, random)[data.id]
    mean = (1.5 * np.where(data.fuel == "petrol", 0.7, 1) * data.effect).to_numpy()
    if family == "gamma":
        return data.assign(claim_count=1, claim_amount=random.gamma(2, mean / 2))
    mean = mean * data.exposure.to_numpy()
    counts = random.poisson(mean * (random.gamma(3, 1 / 3, rows) if "negative" in family else 1))
    if family == "zip":
        counts *= random.random(rows) > 0.25
    if family == "hurdle_poisson":
        while (counts == 0).any():
            counts = np.where(counts, counts, random.poisson(mean))
        counts *= random.random(rows) < mean / (1 + mean)
    return data.assign(claim_count=counts, claim_amount=100.0 * counts)


def fit(data, random, terms=("fuel",), **options):
    columns = {"exposure": "exposure", "id": "id", "claim_amount": "claim_amount"}
    return sparkrate.fit_model(data, terms, random=random, **columns | options)


@pytest.mark.parametrize(
    ("family", "kind", "others"),
    [
        ("poisson", "normal", {}),
        ("negative_binomial", "normal", {"alpha": 3}),
        ("negative_binomial", "gamma", {"alpha": 3}),
        ("zip", "gamma", {"zero_share": 0.25}),
        ("zip", "normal", {"zero_share": 0.25}),
        ("hurdle_poisson", "gamma", {}),
        ("hurdle_poisson", "normal", {}),
        ("gamma", "gamma", {"dispersion": 0.5}),
    ],
)
def test_the_truth_is_recovered_and_the_a_priori_mean_is_right(family, kind, others):
    model = fit(panel(family, kind), {"id": kind}, family=family)
    found = model.statistics["parameters"]
    variance = (
        found["sigma"] ** 2 if kind == "normal" else 1 / found.get("alpha of id", found["alpha"])
    )
    assert variance == pytest.approx(0.36, rel=0.15)
    assert {name: found[name] for name in others} == pytest.approx(others, rel=0.15)
    assert list(model.coefficients.relativity[:3]) == pytest.approx([1.5, 1, 0.7], rel=0.07)


@pytest.mark.parametrize(("family", "kind"), [("zip", "normal"), ("gamma", "gamma")])
def test_posteriors_cover_the_true_effects_and_agree_with_those_of_a_factor(family, kind, spark):
    data = panel(family, kind).assign(region=lambda d: d.id)
    own = fit(data, {"id": kind}, family=family).random_effects.toPandas()
    factor = fit(
        data, {"region": kind}, family=family, factors={"region": {}}
    ).random_effects.toPandas()
    own, factor = (
        model.drop(columns="group").astype({"level": int}).set_index("level").sort_index()
        for model in (own, factor)
    )
    pd.testing.assert_frame_equal(own, factor, rtol=1e-5)
    truth = data.groupby("id").effect.first()
    assert ((own.lower < truth) & (truth < own.upper)).mean() == pytest.approx(0.95, abs=0.02)
    assert own.effect.mean() == pytest.approx(1, abs=0.01)
    assert np.polyfit(own.effect, truth, 1)[0] == pytest.approx(1, abs=0.08)
    assert own.credibility.between(0.05, 0.95).all()


def three_levels(seed, frequency, companies=60, fleets=25, vehicles=5):
    """Vehicles are numbered within their fleet. The sigmas are 0.3, 0.5 and 0.7."""
    random, total = np.random.default_rng(seed), companies * fleets * vehicles
    number = np.arange(total)
    data = pd.DataFrame(
        {"id": number, "company": number // (fleets * vehicles), "fleet": number // vehicles}
    )
    data = data.assign(
        vehicle=number % vehicles,
        exposure=3.0,
        claim_amount=0.0,
        effect=effects("normal", 0.49, total, random),
    )
    for group, variance in (("fleet", 0.25), ("company", 0.09)):
        data["effect"] *= effects("normal", variance, data[group].max() + 1, random)[data[group]]
    return data.assign(claim_count=random.poisson(frequency * data.exposure * data.effect))


@pytest.mark.parametrize(("frequency", "tolerance"), [(1.0, 0.05), (0.1, 0.1)])
def test_three_levels_give_three_variances(frequency, tolerance):
    found = fit(three_levels(0, frequency), {"company/fleet/vehicle": "normal"}, []).statistics[
        "parameters"
    ]
    sigmas = [
        found[f"sigma of {name}"] for name in ("company", "company:fleet", "company:fleet:vehicle")
    ]
    assert sigmas == pytest.approx([0.3, 0.5, 0.7], abs=tolerance)


def test_nested_effects_multiply_to_a_factor_that_predicts(spark):
    data = three_levels(1, 1.0, companies=20, fleets=12)
    data["fleet"] = data.fleet.where(data.fleet % 10 > 0).astype("Int64")  # some are in no fleet
    random = {"company": "gamma", "fleet": "normal", "id": "gamma"}
    model = fit(data, random, [], mode="distributed")
    assert model.statistics["parameters"] == pytest.approx(
        fit(data, random, []).statistics["parameters"], rel=1e-6
    )
    new = pd.DataFrame({"id": [-1], "company": [-1], "fleet": [-1]})
    scores = model.tariff.score(pd.concat([data, new], ignore_index=True))
    assert scores.bonus_malus_factor.iloc[-1] == 1
    expected = (scores.frequency * scores.bonus_malus_factor)[:-1]
    assert 3 * expected.sum() == pytest.approx(data.claim_count.sum(), rel=1e-3)
    assert np.polyfit(expected, data.effect, 1)[0] == pytest.approx(1, abs=0.1)


def crossed():
    random = np.random.default_rng(2)
    data = pd.DataFrame({"id": range(60_000), "exposure": 1.0, "claim_amount": 0.0})
    data = data.assign(
        postcode=random.integers(400, size=len(data)), model=random.integers(150, size=len(data))
    )
    mean = (
        0.2
        * effects("normal", 0.16, 400, random)[data.postcode]
        * effects("normal", 0.09, 150, random)[data.model]
    )
    return data.assign(claim_count=random.poisson(mean))


def test_crossed_effects_equal_glmmtmbs():
    """glmmTMB(claim_count ~ (1 | postcode) + (1 | model), family = poisson)"""
    random, factors = {"model": "normal", "postcode": "normal"}, {"model": {}, "postcode": {}}
    model = fit(crossed(), random, [], factors=factors, cross_validation={"folds": 3})
    found = model.statistics["parameters"]
    assert (found["sigma of postcode"], found["sigma of model"]) == pytest.approx(
        (0.39247, 0.29323), rel=0.01
    )
    assert model.statistics["log_likelihood"] == pytest.approx(-30605.01225, abs=0.5)
    # Ours goes with the effects' modes, which lie 0.006 above their means.
    assert model.coefficients.estimate[0] - sum(
        found[f"sigma of {g}"] ** 2 for g in random
    ) / 2 == pytest.approx(-1.76886, abs=0.01)
    assert (
        model.statistics["cv_deviance"]
        < fit(crossed(), {}, [], cross_validation={"folds": 3}).statistics["cv_deviance"] - 0.02
    )


def test_too_many_crossed_groups_are_refused(monkeypatch):
    monkeypatch.setattr(groupings, "MOST_COEFFICIENT_GROUPS", 100)
    with pytest.raises(InputError, match="have 150 groups, and the limit is 100.*model/postcode"):  # noqa: RUF043
        fit(crossed(), {"model": "normal", "postcode": "normal"}, [])


@pytest.mark.parametrize("family", ["poisson", "zip"])
def test_a_normal_effect_without_heterogeneity_ends_at_zero(family):
    data = panel("zip", "normal", groups=300).assign(
        claim_count=np.tile([0, 0, 0, 1, 2, 3], 300), exposure=1.0
    )
    model = fit(data, {"id": "normal"}, [], family=family)
    assert model.statistics["parameters"]["sigma"] == 0
    assert "no heterogeneity left between the groups of id" in model.warnings[-1]


def test_validation_by_time_sees_no_future():
    def validated(data):
        models = {"hglm": {"terms": ["fuel"], "random": {"id": "gamma"}}}
        return compare_models(
            spec_for(frequency=models, factors={"fuel": {}}, cross_validation={"time": "year"}),
            data,
        ).selected

    data = panel("poisson", "gamma")
    model, changed = (
        validated(data),
        validated(data.assign(claim_count=data.claim_count + 5 * (data.year > 3))),
    )
    assert list(model.fold_errors) == list("12345")
    assert changed.fold_errors["3"].deviance == pytest.approx(
        model.fold_errors["3"].deviance, rel=1e-7
    )

    past, last = data.query("year < 5"), data.query("year == 5")
    earlier = validated(past)
    intercept, _, petrol = estimates(earlier)
    alpha = earlier.parameters["alpha"]
    expected = data.exposure * np.exp(intercept + petrol * (data.fuel == "petrol"))
    effect = (alpha + past.groupby("id").claim_count.sum()) / (
        alpha + expected[past.index].groupby(past.id).sum()
    )
    errors = last.claim_count - expected[last.index] * effect[last.id].to_numpy()
    assert model.fold_errors["5"].mean("mse") == pytest.approx((errors**2).mean(), rel=1e-6)


@needs_public_data
def test_history_improves_the_last_year_of_the_french_panel():
    columns = {"exposure": "Expo", "claim_count": "NbClaim", "id": "IDpol"}
    folds = {"time": "Year", "folds": 1}
    a_priori, a_posteriori = (
        sparkrate.fit_model(
            public("france_panel.csv.gz"),
            ["VehPower"],
            random=random,
            cross_validation=folds,
            **columns,
        ).cv_scores
        for random in ({}, {"IDpol": "gamma"})
    )
    assert list(a_posteriori.fold) == [2007]
    assert a_posteriori.deviance[0] < 0.95 * a_priori.deviance[0]


@pytest.mark.parametrize("kind", ["gamma", "normal"])
def test_folds_of_a_severity_may_end_at_the_boundary(kind):
    random = np.random.default_rng(3)
    data = pd.DataFrame(
        {"id": range(400), "exposure": 1, "claim_count": 1, "region": random.integers(30, size=400)}
    )
    at_boundary = []
    for _ in range(4):
        model = fit(
            data.assign(claim_amount=random.lognormal(7, 1, 400)),
            {"region": kind},
            [],
            family="gamma",
            factors={"region": {}},
            cross_validation={"folds": 5},
        )
        assert np.isfinite(model.cv_scores.deviance).sum() == 5
        at_boundary.append(any("no heterogeneity" in warning for warning in model.warnings))
    assert set(at_boundary) == {False, True}
