"""R's results on the public portfolios, and the ranking paper's Table 1.

`make test` runs those that depend on what real data has: a paper's figures, a level with one claim,
or groups too sparse for Laplace's approximation. The others run in `make test-long`, since
tests/reference makes the same comparisons on portfolios of its own.
"""

import numpy as np
import pandas as pd
import pytest

import sparkrate
from tests.support import from_r, needs_public_data, public

pytestmark = needs_public_data
repeats_a_reference_case = pytest.mark.long

PORTFOLIOS = {
    "motorcycle": (
        "motorcycle.csv.gz",
        {"exposure": "exposure", "claim_amount": "claim_amount"},
        {
            "driver_age": {"column": "owner_age", "bands": [21, 26, 31, 41, 51, 61], "base": 0},
            "zone": {"base": 1},
            "mc_class": {"base": 1},
            "vehicle_age": {"bands": [2, 5, 9], "base": 0},
        },
    ),
    "belgium": (
        "belgium_1997.csv.gz",
        {"exposure": "expo", "claim_count": "nclaims", "claim_amount": "amount"},
        {
            "age": {"column": "ageph", "bands": [26, 30, 35, 50, 57, 61, 73], "base": 0},
            "kw": {"column": "power", "bands": [40, 60, 80], "base": 0},
            "car_age": {"column": "agec", "bands": [2, 6, 12], "base": 0},
            "coverage": {"base": "TPL"},
            "fuel": {"base": "diesel"},
        },
    ),
    "auto_claims": (
        "auto_claims.csv",
        {"claim_count": None, "claim_amount": "PAID"},
        {
            "age": {"column": "AGE", "bands": [60, 70, 80], "base": 0},
            "GENDER": {"base": "F"},
            "STATE": {"base": "STATE 01"},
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


@repeats_a_reference_case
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


@repeats_a_reference_case
@pytest.mark.parametrize(
    ("case", "zero_terms"),
    [("motorcycle/zip", []), ("belgium/zip", []), ("belgium/zip_zero_coverage", ["coverage"])],
)
def test_zip(case, zero_terms):
    model, expected = fit(case.split("/")[0], family="zip", zero_terms=zero_terms), from_r(case)
    check_coefficients(model, expected, 1e-3)
    assert model.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-2)


@repeats_a_reference_case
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


@repeats_a_reference_case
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


@repeats_a_reference_case
def test_dropping_each_term():
    tests = fit("belgium", adequacy=True).table("term_tests")
    expected = from_r("belgium/poisson")["drop_one_deviance"]
    assert dict(zip(tests.term, tests.chi_squared, strict=True)) == pytest.approx(
        expected, abs=1e-3
    )
    assert list(tests.df) == [7, 3, 3, 2, 1]


@repeats_a_reference_case
def test_negative_binomial():
    model, expected = (
        fit("belgium", family="negative_binomial"),
        from_r("belgium/negative_binomial"),
    )
    check_coefficients(model, expected, 1e-5)
    assert model.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-3)
    assert model.statistics["parameters"]["alpha"] == pytest.approx(expected["alpha"], rel=1e-5)


@repeats_a_reference_case
def test_hurdle_poisson():
    model, expected = fit("belgium", family="hurdle_poisson"), from_r("belgium/hurdle_poisson")
    check_coefficients(model, expected, 1e-3)
    assert model.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-2)


@repeats_a_reference_case
def test_poisson_inverse_gaussian():
    file, columns, factors = PORTFOLIOS["belgium"]
    family, expected = "poisson_inverse_gaussian", from_r("belgium/poisson_inverse_gaussian")
    model = sparkrate.fit_model(
        public(file), ["coverage", "fuel"], factors=factors, family=family, **columns
    )
    check_coefficients(model, expected, 1e-3)
    assert model.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-2)
    assert model.statistics["parameters"]["variance"] == pytest.approx(
        expected["variance"], abs=1e-3
    )


def totals_as_single_claims(family, **options):
    """The quantile paper takes each policy's total for one observation."""
    file, _, factors = PORTFOLIOS["motorcycle"]
    claimed = public(file).query("claim_count > 0")
    columns = {"claim_count": None, "claim_amount": "claim_amount"}
    return sparkrate.fit_model(
        claimed, list(factors), factors=factors, family=family, **columns, **options
    )


@repeats_a_reference_case
@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("motorcycle/gamma", {"family": "gamma"}),
        ("motorcycle/gamma_total_unweighted", None),
        ("belgium/tweedie_1.5", {"family": "tweedie", "power": 1.5}),
        ("auto_claims/gamma", {"family": "gamma"}),
        ("auto_claims/inverse_gaussian", {"family": "inverse_gaussian"}),
        ("auto_claims/gaussian", {"family": "gaussian"}),
        ("auto_claims/gamma_power_0.5", {"family": "gamma", "link": "power(0.5)"}),
    ],
)
def test_glms_for_amounts(case, options):
    model = fit(case.split("/")[0], **options) if options else totals_as_single_claims("gamma")
    expected = from_r(case)
    check_coefficients(model, expected, 1e-5)
    for name in ("deviance", "null_deviance"):
        assert model.statistics[name] == pytest.approx(expected[name], rel=1e-8)
    assert model.statistics["dispersion"] == pytest.approx(expected["pearson_dispersion"], rel=1e-5)


@repeats_a_reference_case
@pytest.mark.parametrize("family", ["lognormal", "burr", "gb2"])
def test_claim_size_distributions(family):
    model, expected = fit("auto_claims", family=family), from_r(f"auto_claims/{family}")
    check_coefficients(model, expected, 1e-5 if family == "lognormal" else 1e-3)
    assert model.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-3)
    shapes = expected.get("shapes") or {"sigma": expected["sigma_ml"]}
    assert model.statistics["parameters"] == pytest.approx(shapes, abs=1e-3)


def test_quantile():
    loss = from_r("motorcycle/quantile_0.75_log_total")["check_loss"]
    of_claims = totals_as_single_claims("quantile", tau=0.75, bootstrap=0)
    assert of_claims.statistics["parameters"]["check_loss"] == pytest.approx(loss, rel=1e-9)
    # The paper's own way there: 99% of the policies' cost, of which 96% have none.
    paper = {"section": "burning_cost", "tau": 0.99, "claim_free": 0.96, "bootstrap": 0}
    found = fit("motorcycle", family="quantile", exposure=None, **paper).statistics["parameters"]
    assert (found["tau_star"], found["check_loss"]) == pytest.approx((0.75, loss), rel=1e-9)


@repeats_a_reference_case
def test_gam():
    file, columns, _ = PORTFOLIOS["belgium"]
    factors, expected = (
        {"ageph": {"spline": 12}, "power": {"spline": 12}},
        from_r("belgium/poisson_gam"),
    )
    model = sparkrate.fit_model(
        public(file), [*factors, "coverage", "fuel"], factors=factors, **columns
    )
    curve = expected["frequency_by_age_at_55kw_tpl_diesel"]
    quotes = pd.DataFrame(
        {"ageph": map(int, curve), "power": 55, "coverage": "TPL", "fuel": "diesel"}
    )
    assert list(model.tariff.score(quotes).frequency) == pytest.approx(
        list(curve.values()), rel=0.003
    )
    assert model.statistics["edf"] == pytest.approx(expected["edf"], abs=0.2)
    assert model.statistics["deviance"] == pytest.approx(expected["deviance"], abs=0.5)


def uncentred(model):
    """R's normal effects have mean 0 in the log, and ours mean 1."""
    ours = model.coefficients.query("part == 'mean'").dropna(subset="std_error").estimate.to_numpy()
    return [ours[0] - model.statistics["parameters"]["sigma"] ** 2 / 2, *ours[1:]]


@repeats_a_reference_case
@pytest.mark.parametrize("family", ["poisson", "zip"])
def test_normal_effects_of_postcodes(family):
    file, columns, factors = PORTFOLIOS["belgium"]
    options = {"factors": factors | {"postcode": {}}, "random": {"postcode": "normal"}, **columns}
    model = sparkrate.fit_model(public(file), list(factors), family=family, **options)
    expected = from_r(f"belgium/{family}_normal_postcode")
    assert model.statistics["parameters"]["sigma"] == pytest.approx(
        expected["sigma"]["postcode"], rel=0.02
    )
    assert uncentred(model) == pytest.approx(list(expected["coef"].values()), abs=1e-3)
    # R's is Laplace's approximation. For the Poisson, a fine grid in R gives -62704.58682.
    assert model.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=0.2)
    if family == "poisson":
        assert model.statistics["log_likelihood"] == pytest.approx(-62704.58682, abs=1e-4)


@pytest.mark.parametrize(
    ("case", "group"), [("PolicyID", "PolicyID"), ("vehicle", "PolicyID:LicNb")]
)
def test_normal_effects_of_fleets_and_vehicles(case, group):
    model = sparkrate.fit_model(
        public("fleet_policies.csv.gz"),
        ["VehiclAge"],
        factors={"VehiclAge": {"base": ">5 years"}},
        random={group: "normal"},
        exposure="Exposure",
        claim_count="ClaimNb",
    )
    expected = from_r(f"fleet/poisson_normal_{case}")
    assert model.statistics["parameters"]["sigma"] == pytest.approx(expected["sigma"], abs=1e-3)
    assert uncentred(model) == pytest.approx(list(expected["coef"].values()), abs=1e-3)


def test_an_inverse_gaussian_with_two_splines_converges():
    factors = {"owner_age": {"spline": 10}, "vehicle_age": {"spline": 8}}
    claimed = public("motorcycle.csv.gz").query("claim_count > 0")
    model = sparkrate.fit_model(
        claimed,
        list(factors),
        factors=factors,
        family="inverse_gaussian",
        claim_amount="claim_amount",
    )
    assert model.statistics["deviance"] < model.statistics["null_deviance"]
