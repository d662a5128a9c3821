"""The plain form of a searched spec gives the same prices, whatever else the spec asks for."""

import json

import numpy as np
import pytest

from benchmarks import planted
from sparkrate.models.search.resolving import OTHER_VALUES
from sparkrate.models.weighted_levels import WeightedLevels
from sparkrate.portfolio.levels import Factor
from tests.pricing.plain_book import built

DATA = planted.policies(4_000, seed=6, strength=1.8)
BANDS, GROUPS = {"bands": "auto"}, {"groups": "auto"}
FACTORS = {"age": BANDS, "make": GROUPS, "height": BANDS}
FIXED = {"make": {"make 4": 2.0}}


def fitted_twice(factors, data=DATA, frequency=None, **sections):
    """The searched fit, the plain keys, and the fit of those."""
    spec = planted.spec(
        factors=factors,
        frequency={"count": {"terms": list(factors), **(frequency or {})}},
        severity={"size": {"terms": list(factors)}},
        cross_validation=False,
        adequacy=False,
        **sections,
    )
    searched = built(spec, data)
    keys = json.loads(searched.tables["plain_specs"]["keys"][0].as_py())
    return searched, keys, built(spec | keys, data)


def prices(fit, data=DATA):
    return fit.tariff.score(data).premium.to_numpy()


def test_a_control_holds_in_every_model():
    controls = {"age": BANDS | {"control": 40}, "make": GROUPS | {"control": "make 4"}}
    searched, keys, plain = fitted_twice(controls)
    assert {"age_2", "make_2"} <= keys["factors"].keys()
    assert prices(plain) == pytest.approx(prices(searched), rel=1e-6)


@pytest.mark.parametrize("given", [{"frequency": {"fixed": FIXED}}, {"premium": {"fixed": FIXED}}])
def test_a_fixed_relativity_stays_fixed_against_the_same_base(given):
    searched, keys, plain = fitted_twice(FACTORS, **given)
    assert "make_2" in keys["factors"]
    # Smoothing fits each level of a shared factor, and so a little more than the plain factors.
    assert prices(plain) == pytest.approx(
        prices(searched), rel=0.02 if "premium" in given else 1e-6
    )


def test_a_dropped_factor_leaves_the_ordinal_ones():
    prediction = {"methods": ["compound"], "ordinal": ["age", "height"]}
    keys = fitted_twice(FACTORS, prediction=prediction)[1]
    assert keys["prediction"]["ordinal"] == ["age", "age_2"]


@pytest.mark.parametrize("fuel", [GROUPS, {}])
def test_a_factor_with_a_colon_in_its_name_may_be_in_a_pair(fuel):
    data = DATA.rename(columns={"fuel": "car:fuel"})
    searched, keys, plain = fitted_twice(
        {"value": BANDS, "car:fuel": fuel}, data, {"interactions": 1}
    )
    assert keys["frequency"]["count"]["terms"][-1].endswith(":car_fuel_2")
    assert prices(plain, data) == pytest.approx(prices(searched, data), rel=1e-6)


def test_a_level_for_unseen_values_does_not_count_as_a_member_of_its_group():
    shared = Factor("make", "make", ("a", "b", OTHER_VALUES), 0, members={"a": 0, "b": 1}, others=2)
    tied = WeightedLevels.of(shared, np.array([5.0, 5, 0])).tied_contrasts([0, 1, 1], [])
    assert tied == pytest.approx(np.array([[0.5, -0.5, 0], [-0.5, 0.5, 0]]))
