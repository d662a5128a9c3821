"""Our fits against R's, which cases.R keeps in results.json. The tests themselves need no R."""

import hashlib
import json
from pathlib import Path

import pandas as pd
import pytest

import sparkrate
from sparkrate.api.run import stored_run
from sparkrate.stats.families import FAMILIES
from tests.reference.portfolios import PORTFOLIOS, csv_of, rows_of
from tests.support import spec_for

RESULTS = json.loads(Path(__file__).with_name("results.json").read_text())
FROM_R = RESULTS["cases"]
POLICIES, CLAIMS, FLEETS = map(rows_of, ("policies", "claims", "fleets"))
TERMS = ["zone", "fuel", "band"]
# R takes the first level as the base.
FACTORS = {
    "zone": {"base": "a"},
    "fuel": {"base": "diesel"},
    "band": {"column": "age", "bands": [30, 60], "base": 0},
}
# The tolerances for the coefficients and the log-likelihood, by how R finds its maximum.
GLM, OPTIM = (1e-5, 1e-3), (1e-3, 1e-2)
ANY_CLAIM = POLICIES.assign(claim_count=POLICIES.claim_count.clip(upper=1))
BURNING_COST = {"section": "burning_cost"}

# By case: the rows, the tolerances, and the model's keys. A case's name is its default family.
CASES = {
    "poisson": (POLICIES, GLM, {}),
    "quasi_poisson": (POLICIES, GLM, {}),
    "negative_binomial": (POLICIES, GLM, {}),
    "binomial": (ANY_CLAIM, GLM, {}),
    "poisson_inverse_gaussian": (POLICIES, OPTIM, {}),
    "poisson_lognormal": (POLICIES, OPTIM, {}),
    "zip": (POLICIES, OPTIM, {"zero_terms": ["fuel"]}),
    "zinb": (POLICIES, OPTIM, {"zero_terms": ["fuel"]}),
    "hurdle_poisson": (POLICIES, OPTIM, {}),
    "hurdle_negative_binomial": (POLICIES, OPTIM, {}),
    "poisson_gamma": (FLEETS, OPTIM, {"family": "poisson", "random": {"vehicle": "gamma"}}),
    "gamma": (CLAIMS, GLM, {}),
    "gamma_with_a_power_link": (CLAIMS, GLM, {"family": "gamma", "link": "power(0.5)"}),
    "gamma_of_averages": (POLICIES, GLM, {"family": "gamma"}),
    "inverse_gaussian": (CLAIMS, GLM, {}),
    "gaussian": (CLAIMS, GLM, {}),
    "lognormal": (CLAIMS, GLM, {}),
    "burr": (CLAIMS, OPTIM, {}),
    "gb2": (CLAIMS, OPTIM, {}),
    "tweedie": (POLICIES, GLM, {"power": 1.5}),
    "tweedie_with_its_power_estimated": (POLICIES, OPTIM, {"family": "tweedie"}),
    "gamma_burning_cost": (POLICIES, GLM, {"family": "gamma", **BURNING_COST}),
}
QUANTILES = {
    "quantile": (CLAIMS, {"tau": 0.75}),
    "quantile_burning_cost": (POLICIES.drop(columns="exposure"), {"tau": 0.9, **BURNING_COST}),
}


def fit(rows, terms=TERMS, factors=FACTORS, **keys):
    names = ("exposure", "claim_count", "claim_amount")
    columns = {name: name if name in rows else None for name in names}
    return sparkrate.fit_model(rows, terms, factors=factors, **columns | keys)


def by_names_in_r(model, part):
    own = model.coefficients[model.coefficients.part == part]
    return own.set_index(own.term + own.level.fillna(""))


def check_coefficients(model, expected, tolerance):
    for part, theirs in expected["parts"].items():
        ours = by_names_in_r(model, part).dropna(subset="std_error")
        assert ours.estimate.to_dict() == pytest.approx(theirs["estimate"], abs=tolerance)
        if "std_error" in theirs:
            assert ours.std_error.to_dict() == pytest.approx(theirs["std_error"], rel=0.01)


def parameters(model, names):
    return {name: model.statistics["parameters"][name] for name in names}


@pytest.mark.parametrize("name", PORTFOLIOS)
def test_the_portfolios_are_those_that_r_was_given(name):
    checksum = hashlib.md5(csv_of(name), usedforsecurity=False).hexdigest()
    assert checksum == RESULTS["checksums"][name], "The rows have changed. Run make reference."


def test_every_family_has_a_case():
    assert FAMILIES.keys() <= CASES.keys() | QUANTILES.keys()


@pytest.mark.parametrize("case", CASES)
def test_a_fit_equals_rs(case):
    rows, (of_coefficients, of_likelihood), keys = CASES[case]
    model, expected = fit(rows, **{"family": case} | keys), FROM_R[case]
    check_coefficients(model, expected, of_coefficients)
    own = expected.get("parameters", {})
    assert parameters(model, own) == pytest.approx(own, rel=of_coefficients)
    tolerances = {
        **{name: {"abs": of_likelihood} for name in ("log_likelihood", "aic", "bic")},
        **{name: {"rel": 1e-8} for name in ("deviance", "null_deviance")},
        "dispersion": {"rel": 1e-6},
    }
    for name in sorted(expected.keys() - {"parts", "parameters"}):
        assert model.statistics[name] == pytest.approx(expected[name], **tolerances[name]), name


@pytest.mark.parametrize("case", QUANTILES)
def test_a_quantile_has_the_check_loss_of_quantreg(case):
    (rows, keys), expected = QUANTILES[case], FROM_R[case]["parameters"]
    model = fit(rows, family="quantile", bootstrap=0, **keys)
    assert parameters(model, expected) == pytest.approx(expected, rel=1e-9)


def test_dropping_each_term():
    tests, expected = fit(POLICIES, adequacy=True).table("term_tests"), FROM_R["term_tests"]
    assert (list(tests.term), list(tests.df)) == (expected["term"], expected["df"])
    assert list(tests.chi_squared) == pytest.approx(expected["chi_squared"], abs=1e-3)


def test_numeric_terms_and_an_interaction():
    factors = {"age": {"numeric": "linear"}, "power": {"numeric": "log"}}
    model = fit(POLICIES, ["zone", "fuel", "zone:fuel", *factors], factors)
    scores, expected = model.tariff.score(POLICIES.head(20)), FROM_R["numeric_terms"]
    assert list(scores.frequency * scores.exposure) == pytest.approx(expected["expected"], rel=1e-6)
    assert model.statistics["deviance"] == pytest.approx(expected["deviance"], rel=1e-8)


@pytest.mark.parametrize(("family", "zero_terms"), [("poisson", []), ("zip", ["fuel"])])
def test_cross_validation(family, zero_terms):
    model = fit(POLICIES, family=family, zero_terms=zero_terms, cross_validation={"column": "fold"})
    found = {metric: model.statistics[f"cv_{metric}"] for metric in ("mse", "deviance")}
    assert found == pytest.approx(FROM_R["cross_validation"][family], rel=1e-6)


@pytest.mark.parametrize("kind", ["ridge", "lasso"])
def test_a_penalty_equals_glmnets(kind):
    model = fit(POLICIES, penalty={"kind": kind, "strength": 250})
    expected = FROM_R[kind]["parts"]["mean"]["estimate"]
    found = by_names_in_r(model, "mean").estimate[list(expected)]
    assert found.to_dict() == pytest.approx(expected, abs=1e-5)
    assert (found == 0).any() == (kind == "lasso")


@pytest.mark.parametrize(
    ("family", "rows", "figure"),
    [("poisson", POLICIES, "frequency"), ("gamma", CLAIMS, "severity")],
)
def test_splines_equal_mgcvs(family, rows, figure):
    factors, expected = {"age": {"spline": 12}, "power": {"spline": 8}}, FROM_R["splines"][family]
    model = fit(rows, ["zone", "fuel", *factors], factors, family=family)
    quotes = pd.DataFrame({"age": expected["age"], "power": 100, "zone": "a", "fuel": "diesel"})
    assert list(model.tariff.score(quotes)[figure]) == pytest.approx(expected["mean"], rel=0.003)
    curves = model.statistics["parameters"]
    assert 5 + curves["edf of age"] + curves["edf of power"] == pytest.approx(
        expected["edf"], abs=0.2
    )
    assert model.statistics["deviance"] == pytest.approx(expected["deviance"], abs=0.5)


def with_normal_effects(rows, groups, **keys):
    model = fit(rows, random=dict.fromkeys(groups, "normal"), **keys)
    names = [f"sigma of {group}" for group in groups] if len(groups) > 1 else ["sigma"]
    return model, dict(zip(groups, parameters(model, names).values(), strict=True))


def test_a_normal_effect_on_sparse_groups_equals_lme4s_quadrature():
    (model, sigmas), expected = with_normal_effects(FLEETS, ["vehicle"]), FROM_R["poisson_normal"]
    check_coefficients(model, expected, 1e-3)
    assert sigmas == pytest.approx(expected["sigmas"], abs=1e-3)
    assert model.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-2)


@pytest.mark.parametrize("family", ["negative_binomial", "zip", "zinb", "gamma"])
def test_a_normal_effect_on_large_groups_equals_glmmtmbs(family):
    rows = CLAIMS if family == "gamma" else FLEETS.assign(claim_count=FLEETS.other_count)
    expected = FROM_R[f"{family}_normal"]
    model, sigmas = with_normal_effects(rows, expected["sigmas"], family=family)
    check_coefficients(model, expected, 1e-3)
    assert sigmas == pytest.approx(expected["sigmas"], rel=0.02)
    # R's is Laplace's approximation.
    assert model.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=0.2)


def test_nested_effects_equal_glmmtmbs_and_have_the_likelihood_of_a_fine_grid():
    expected = FROM_R["nested"]
    model, sigmas = with_normal_effects(FLEETS, expected["sigmas"])
    check_coefficients(model, expected, 1e-3)
    assert sigmas == pytest.approx(expected["sigmas"], rel=0.02)
    assert model.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-2)


def test_crossed_effects_equal_glmmtmbs():
    expected = FROM_R["crossed"]
    model, sigmas = with_normal_effects(FLEETS, expected["sigmas"])
    theirs = dict(expected["parts"]["mean"]["estimate"])
    ours = by_names_in_r(model, "mean").estimate
    # Our intercept goes with the modes of the effects that are fitted as coefficients.
    assert ours["(Intercept)"] == pytest.approx(theirs.pop("(Intercept)"), abs=0.01)
    assert ours[list(theirs)].to_dict() == pytest.approx(theirs, abs=1e-3)
    assert sigmas == pytest.approx(expected["sigmas"], rel=0.02)
    assert model.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=0.2)


@pytest.mark.parametrize(
    ("case", "keys"),
    [
        ("buhlmann_straub", {"groups": ["vehicle"]}),
        ("ohlsson", {"groups": ["company", "fleet", "vehicle"]}),
        (
            "buhlmann_gisler",
            {"groups": ["company", "fleet", "vehicle"], "estimator": "buhlmann_gisler"},
        ),
    ],
)
def test_credibility_on_top_of_a_glm_equals_actuars(case, keys, tmp_path):
    spec = spec_for(
        policies={"claim_amount": None},
        credibility=keys,
        cross_validation=False,
        adequacy=False,
        output=tmp_path,
    )
    run, expected = sparkrate.fit(spec, policies=FLEETS), FROM_R["credibility"][case]
    found = stored_run(run).summary["credibility"]
    variances = [*(depth["variance"] for depth in found["depths"]), found["within"]]
    assert variances == pytest.approx(expected["variances"], rel=1e-6)
    assert found["collective"] == pytest.approx(expected["collective"], rel=1e-6)
    scores = run.tariff.score(FLEETS.query("year == 0").head(20))
    assert list(scores.bonus_malus_factor) == pytest.approx(expected["first_premiums"], rel=1e-6)
