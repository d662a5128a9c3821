"""The search finds what a simulation has planted, and next to nothing in noise."""

import numpy as np
import pytest

from benchmarks import planted
from sparkrate import Tariff
from tests.pricing.plain_book import built

DATA = planted.policies(40_000, seed=1)
NEW = planted.policies(5_000, seed=2)
SIZES = {"size": {"terms": ["age", "make", "colour", "height"], "interactions": "auto"}}


@pytest.fixture(scope="module")
def fit():
    return built(planted.spec(severity=SIZES, cross_validation={"folds": 3}), DATA)


def factors_of(tariff):
    return {factor.name: factor for factor in tariff.factors}


def log_error(estimate, truth):
    return np.sqrt(np.mean(np.log(estimate / truth) ** 2))


def test_the_cuts_and_groups_are_the_planted_ones(fit):
    factors = factors_of(fit.tariff)
    assert factors["age"].cuts == planted.AGE_CUTS
    groups = [factors["make"].members[f"make {make}"] for make in range(planted.MAKES)]
    assert groups == [0, 1, 2] * 6
    assert not factors.keys() & planted.NOISE


def test_the_one_interaction_is_kept_and_every_pair_is_listed(fit):
    rows = [row for row in fit.tables["interactions"].to_pylist() if row["model"] == "searched"]
    assert len(rows) == 8 * 7 / 2  # a surface is in no pair
    (kept,) = (row for row in rows if row["kept"])
    assert {kept["first"], kept["second"]} == planted.PAIR
    assert kept["cells"] <= 100
    assert min(kept["gain"], kept["validated_gain"]) > 2 * max(r["gain"] for r in rows if r != kept)


def test_new_policies_get_about_their_true_rates(fit):
    scores = Tariff.from_json(fit.tariff.to_json()).score(NEW)
    assert log_error(scores.frequency, NEW.true_frequency) < 0.1
    assert log_error(scores.modelled_severity, NEW.true_size) < 0.04


def test_a_place_without_history_gets_the_rate_of_its_neighbours():
    is_near = np.hypot(DATA.lat - planted.HOT_SPOT[0], DATA.long - planted.HOT_SPOT[1]) < 0.12
    spec = planted.spec(frequency={"glm": {"terms": ["age", "area"]}}, cross_validation=False)
    places = NEW.head(2).assign(age=40)
    places[["lat", "long"]] = [planted.HOT_SPOT, planted.ELSEWHERE]
    hot, usual = built(spec, DATA[~is_near]).tariff.score(places).frequency
    assert 1.6 < hot / usual < 2.3


def test_zones_are_as_many_as_asked_for():
    factors = {"area": planted.FACTORS["area"] | {"zones": 5}}
    spec = planted.spec(factors=factors, frequency={"glm": {"terms": ["area"]}})
    scores = built(spec | {"cross_validation": False}, DATA).tariff.score(DATA)
    assert scores.frequency.nunique() == 5
    assert scores.frequency @ DATA.exposure == pytest.approx(DATA.claim_count.sum())


def test_a_burning_cost_is_searched_too():
    cost = {"cost": {"terms": ["age", "height", "colour"], "power": 1.5}}
    spec = planted.spec(frequency={}, burning_cost=cost, cross_validation=False)
    assert {n: f.cuts for n, f in factors_of(built(spec, DATA).tariff).items()} == {
        "age": planted.AGE_CUTS
    }


def test_monotone_and_the_least_exposure_are_kept_to():
    factors = {"age": {"bands": "auto", "least_exposure": "20%"}}
    frequency = {"glm": {"terms": ["age"], "monotone": {"age": "decreasing"}}}
    spec = planted.spec(factors=factors, frequency=frequency, cross_validation=False)
    rates = built(spec, DATA).tariff.score(DATA).frequency
    assert rates.groupby(DATA.age).first().is_monotonic_decreasing
    shares = DATA.exposure.groupby(rates).sum() / DATA.exposure.sum()
    assert len(shares) > 1
    assert shares.min() >= 0.2


def test_fixed_relativities_and_controls_hold():
    data = DATA.assign(year=2020 + DATA.id % 2)
    data["claim_count"] *= np.where(data.year == 2020, DATA.id % 4 == 0, 1)
    fixed = {"fuel": {"petrol": 0.5}, "make": {"make 0": 3.0}}
    factors = {"fuel": {"base": "diesel"}, "make": {"groups": "auto", "base": "make 1"}}
    factors |= {"age": {"bands": "auto"}, "year": {"control": 2021}}
    frequency = {"glm": {"terms": list(factors), "fixed": fixed, "interactions": "auto"}}
    spec = planted.spec(factors=factors, frequency=frequency, cross_validation=False)
    spec["policies"] |= {"claim_amount": None}
    tariff = built(spec, data).tariff

    def rates(**levels):
        return tariff.score(NEW.assign(**levels)).frequency.to_numpy()

    assert rates(fuel="petrol") == pytest.approx(0.5 * rates(fuel="diesel"))
    assert rates(make="make 0") == pytest.approx(3 * rates(make="make 1"))
    latest = data[data.year == 2021]
    expected = tariff.score(latest).frequency @ latest.exposure
    assert expected == pytest.approx(latest.claim_count.sum())


def test_thousands_of_levels_get_credibility():
    random = np.random.default_rng(3)
    effects, model = random.gamma(6, 1 / 6, 2000), random.integers(2000, size=len(DATA))
    data = DATA.assign(model=model, claim_count=random.poisson(0.5 * effects[model]), exposure=1)
    spec = planted.spec(factors={"model": {"groups": "auto"}}, cross_validation=False)
    spec["frequency"], spec["policies"]["claim_amount"] = {"glm": {"terms": ["model"]}}, None
    tariff = built(spec, data).tariff
    by_model = data.groupby("model").claim_count
    buhlmann = 0.5 * (6 + by_model.transform("sum")) / (6 + 0.5 * by_model.transform("size"))
    assert len(tariff.factors[0]) <= 20
    assert log_error(tariff.score(data).frequency, buhlmann) < 0.05


def test_claim_types_are_searched_apart():
    other = planted.policies(len(DATA), seed=4, strength=0)
    data = DATA.assign(glass=other.claim_count, glass_paid=other.claim_amount)
    types = {
        "crash": {"count": "claim_count", "amount": "claim_amount"},
        "glass": {"count": "glass", "amount": "glass_paid"},
    }
    spec = planted.spec(
        policies={"id": "id", "exposure": "exposure", "claim_types": types},
        frequency={"count": {"terms": ["age", "make"]}},
        severity={"size": {"terms": ["age"]}},
        cross_validation={"folds": 2},
    )
    rates = {own.model: own.rates for own in built(spec, data).tariff.components}
    assert rates["count[crash]"].factors == ["age", "make"]
    assert rates["size[crash]"].factors == ["age"]
    assert "age" not in rates["count[glass]"].factors + rates["size[glass]"].factors
