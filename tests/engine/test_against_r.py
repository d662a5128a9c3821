"""The cases of reference/expected.json, which R computed, and the ranking paper's Table 1."""

import numpy as np
import pytest

import sparkrate
from tests.support import from_r, needs_public_data, public

pytestmark = needs_public_data

PORTFOLIOS = {
    "motorcycle": (
        "motorcycle.csv.gz",
        {"exposure": "exposure"},
        {
            "driver_age": {"column": "owner_age", "bands": [21, 26, 31, 41, 51, 61], "base": 0},
            "zone": {"base": 1},
            "mc_class": {"base": 1},
            "vehicle_age": {"bands": [2, 5, 9], "base": 0},
        },
    ),
    "belgium": (
        "belgium_1997.csv.gz",
        {"exposure": "expo", "claim_count": "nclaims"},
        {
            "age": {"column": "ageph", "bands": [26, 30, 35, 50, 57, 61, 73], "base": 0},
            "kw": {"column": "power", "bands": [40, 60, 80], "base": 0},
            "car_age": {"column": "agec", "bands": [2, 6, 12], "base": 0},
            "coverage": {"base": "TPL"},
            "fuel": {"base": "diesel"},
        },
    ),
}


def fit(name, **options):
    file, columns, factors = PORTFOLIOS[name]
    terms = list(factors)
    return sparkrate.fit_model(public(file), terms, factors=factors, **columns | options)


def check_coefficients(model, expected, tolerance):
    """R lists the same coefficients in the same order, without the base levels."""
    ours = model.coefficients.dropna(subset="std_error")
    np.testing.assert_allclose(
        ours.estimate, list(expected["coef"].values()), atol=tolerance, rtol=0
    )
    if "se" in expected:
        np.testing.assert_allclose(ours.std_error, list(expected["se"].values()), rtol=0.01)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("motorcycle/poisson", {}),
        ("motorcycle/poisson_no_exposure", {"exposure": None}),
        ("belgium/poisson", {}),
    ],
)
def test_poisson(case, options):
    model, expected = fit(case.split("/")[0], **options), from_r(case)
    check_coefficients(model, expected, 1e-5)
    for name in ("log_likelihood", "deviance", "null_deviance"):
        assert model.statistics[name] == pytest.approx(expected[name], abs=1e-3)
    assert model.statistics["dispersion"] == pytest.approx(expected["pearson_dispersion"], rel=1e-6)


@pytest.mark.parametrize(
    ("case", "zero_terms"),
    [("motorcycle/zip", []), ("belgium/zip", []), ("belgium/zip_zero_coverage", ["coverage"])],
)
def test_zip(case, zero_terms):
    model, expected = fit(case.split("/")[0], family="zip", zero_terms=zero_terms), from_r(case)
    check_coefficients(model, expected, 1e-3)
    assert model.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-2)


@pytest.mark.parametrize("as_factor", [True, False])
@pytest.mark.parametrize(("name", "group"), [("motorcycle", "zone"), ("belgium", "postcode")])
def test_poisson_gamma(name, group, as_factor, spark):
    file, columns, factors = PORTFOLIOS[name]
    fixed = {term: factor for term, factor in factors.items() if term != group}
    factors = fixed | ({group: {}} if as_factor else {})
    model = sparkrate.fit_model(
        public(file), list(fixed), factors=factors, random={group: "gamma"}, **columns
    )
    expected = from_r(f"{name}/poisson_gamma_{group}")
    check_coefficients(model, expected, 1e-3)
    assert model.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-2)
    assert model.statistics["parameters"]["alpha"] == pytest.approx(expected["alpha"], rel=1e-3)
    effects = {row.level: row.effect for row in model.random_effects.collect()}
    for level, effect in expected["first_effects"].items():
        assert effects[level] == pytest.approx(effect, abs=1e-3)


def test_poisson_gamma_with_an_effect_for_each_policy():
    model = sparkrate.fit_model(
        public("france_panel.csv.gz"),
        ["VehPower"],
        factors={"VehPower": {"base": "VehPower1"}},
        random={"IDpol": "gamma"},
        exposure="Expo",
        claim_count="NbClaim",
    )
    expected = from_r("france_panel/poisson_gamma_policy")
    check_coefficients(model, expected, 1e-3)
    assert model.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-2)
    assert model.statistics["parameters"]["alpha"] == pytest.approx(expected["alpha"], rel=1e-3)


@pytest.mark.parametrize("family", ["poisson", "zip"])
@pytest.mark.parametrize(("name", "tolerance"), [("motorcycle", 1e-3), ("belgium", 1e-6)])
def test_cross_validation(name, tolerance, family):
    model = fit(name, family=family, cross_validation={"column": "fold"})
    for metric, value in from_r(f"{name}/{family}")["cv"].items():
        assert model.statistics[f"cv_{metric}"] == pytest.approx(value, rel=tolerance)


def test_table_1_of_wolny_dominiak_2012():
    driver_age = [-0.256, -0.5, -1.273, -1.298, -1.435, -1.961]
    zone = [-0.396, -0.817, -0.909, -1.843, -1.455, -2.065]
    mc_class = [0.307, 0.081, -0.011, 0.554, 1.035, -0.499]
    published = [-2.362, *driver_age, *zone, *mc_class, -0.456, -0.769, -1.239]
    check_coefficients(fit("motorcycle", exposure=None), {"coef": dict(enumerate(published))}, 0.05)
