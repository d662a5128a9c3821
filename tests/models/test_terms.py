"""Numeric terms, interactions, offsets, splines, constraints and penalties."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize

import sparkrate
from sparkrate import InputError
from sparkrate.stats.block import Block, number_key
from tests.support import compare_models, dummies, portfolio, relativities, spec_for

DATA = portfolio(8000, seed=3)
DATA["value"] = np.random.default_rng(1).lognormal(9, 0.7, len(DATA))
BANDS = {"age": {"bands": [30, 60]}}
TERMS = ["zone", "fuel", "age"]


def fit(terms, data=DATA, **options):
    return sparkrate.fit_model(data, terms, exposure="exposure", id="id", **options)


def reference(formula, data=DATA, offset=0.0):
    offset = np.log(data.exposure) + offset
    return smf.glm(
        f"claim_count ~ {formula}", data, family=sm.families.Poisson(), offset=offset
    ).fit(tol=1e-12)


def free(model):
    return model.coefficients.dropna(subset="std_error")


def test_numeric_terms_and_interactions_equal_statsmodels():
    factors = {"age": {"numeric": "linear"}, "value": {"numeric": "log"}}
    model = fit(["zone", "fuel", "zone:fuel", "age", "value", "fuel:age"], factors=factors)
    expected = reference("zone * fuel + age + np.log(value) + fuel:age")
    np.testing.assert_allclose(
        free(model).estimate, expected.params.iloc[[*range(9), 10, 9]], atol=1e-7
    )
    for ours, theirs in (
        ("std_error", expected.bse),
        ("p_value", expected.pvalues),
        ("lower", expected.conf_int()[0]),
    ):
        np.testing.assert_allclose(
            free(model)[ours], theirs.iloc[[*range(9), 10, 9]], rtol=1e-4, atol=1e-9
        )
    assert model.warnings == []
    scores = model.tariff.score(DATA.head(200))
    np.testing.assert_allclose(scores.frequency * scores.exposure, expected.mu[:200], rtol=1e-7)
    odd = model.tariff.score(DATA.head(3).assign(value=[0, np.nan, 1]))
    assert list(odd.reject_reason) == ["impossible value of value", "unseen level of value", None]


def test_a_numeric_factor_near_a_billion_and_a_missing_value():
    data = DATA.assign(age=(DATA.age + 1e9).where(DATA.id % 10 > 0))
    model = fit(["age"], data, factors={"age": {"numeric": "linear", "base": 1e9}})
    expected = reference(
        "age + unknown", data.assign(age=(data.age - 1e9).fillna(0), unknown=data.age.isna() * 1)
    )
    np.testing.assert_allclose(model.coefficients.estimate, expected.params, atol=1e-7)
    assert list(model.coefficients.level) == [None, None, "(missing)"]


def test_the_log_of_zero_is_refused():
    with pytest.raises(InputError, match=r'"value" has 1 value without a finite log, such as 0'):
        fit(["value"], DATA.assign(value=DATA.id), factors={"value": {"numeric": "log"}})


def test_grouped_levels_are_one_level_also_when_scoring():
    model = fit(["zone"], factors={"zone": {"groups": {"town": ["B", "d", "e"]}, "base": "a"}})
    merged = DATA.assign(zone=DATA.zone.replace("d", "b"))
    np.testing.assert_allclose(free(model).estimate, reference("zone", merged).params, atol=1e-8)
    scores = model.tariff.score(pd.DataFrame({"zone": ["b", "E", "a"]})).frequency
    assert scores[0] == scores[1] == pytest.approx(scores[2] * relativities(model, "zone")["town"])


def test_offsets_and_fixed_relativities_stay_and_the_rest_is_refitted():
    model = fit(
        ["zone", "fuel"],
        factors={"value": {"numeric": "log"}},
        offset="value",
        fixed={"zone": {"b": 1.2}},
    )
    data = DATA.assign(zone=DATA.zone.replace("b", "a"))
    expected = reference("zone + fuel", data, np.log(DATA.value) + np.log(1.2) * (DATA.zone == "b"))
    np.testing.assert_allclose(free(model).estimate, expected.params, atol=1e-7)
    assert relativities(model, "zone")["b"] == pytest.approx(1.2, rel=1e-15)


def test_a_control_is_fitted_and_then_held():
    factors = {"fuel": {"control": "petrol"}, "age": {"numeric": "linear", "control": 40}}
    model = fit(["zone", "fuel", "age", "zone:fuel"], factors=factors)
    quotes = pd.DataFrame({"zone": list("abcd")})  # without the controls' columns
    expected = reference("zone * fuel + age").predict(quotes.assign(fuel="petrol", age=40))
    np.testing.assert_allclose(model.tariff.score(quotes).frequency, expected, rtol=1e-7)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
def test_a_spline_finds_a_curve_and_leaves_a_line_straight(family):
    random = np.random.default_rng(4)
    data = pd.DataFrame(
        {
            "id": range(30_000),
            "exposure": 1.0,
            "x": random.random(30_000),
            "z": random.integers(50, size=30_000),
        }
    )
    mean = np.exp(0.5 * np.sin(6 * data.x) + 0.01 * data.z)
    counts = 1 if family == "gamma" else random.poisson(mean * random.gamma(9, 1 / 9, len(data)))
    data = data.assign(claim_count=counts, claim_amount=random.gamma(2, 500 * mean))
    factors = {"x": {"spline": 15, "base": 0.5}, "z": {"spline": 10}}
    model = fit(
        ["x", "z"], data, factors=factors, family=family, claim_amount="claim_amount", adequacy=True
    )
    curve = model.table("curves").query("factor == 'x' and 0.05 < value < 0.95")
    truth = np.exp(0.5 * (np.sin(6 * curve.value) - np.sin(3)))
    assert curve.relativity.to_numpy() == pytest.approx(truth, rel=0.04)
    assert ((curve.lower < truth) & (truth < curve.upper)).mean() > 0.8
    parameters = model.statistics["parameters"]
    freedom = [parameters["edf of x"], parameters["edf of z"]]
    assert 1 - 1e-6 < freedom[1] < 4 < 7 < freedom[0] < 12
    if (
        family == "gamma"
    ):  # bam(claim_amount ~ s(x, bs = "ps", k = 15) + s(z, bs = "ps"), Gamma("log"))
        assert freedom == pytest.approx([9.192782, 3.502490], abs=0.01)


def penalised_optimum(x, cost, constraints=()):
    """By a general optimiser. Further variables bound the absolute values."""
    size = x.shape[1]

    def loss(p):
        mean = DATA.exposure.to_numpy() * np.exp(x @ p[:size])
        return (mean.sum() - DATA.claim_count @ x @ p[:size] + cost(p)) / 1000

    start = np.zeros(size + 9)
    options = {"method": "SLSQP", "options": {"ftol": 1e-15, "maxiter": 500}, "jac": "3-point"}
    return optimize.minimize(
        loss, start, constraints=[{"type": "ineq", "fun": f} for f in constraints], **options
    ).x[:size]


@pytest.mark.parametrize("kind", ["ridge", "lasso"])
def test_ridge_and_lasso_reach_the_optimum(kind):
    model = fit(TERMS, factors=BANDS, penalty={"kind": kind, "strength": 60})
    if kind == "ridge":
        expected = penalised_optimum(dummies(DATA), lambda p: 30 * p[1:7] @ p[1:7])
    else:
        bounds = [lambda p: p[7:13] - p[1:7], lambda p: p[7:13] + p[1:7]]
        expected = penalised_optimum(dummies(DATA), lambda p: 60 * p[7:13].sum(), bounds)
    ours = model.coefficients.estimate.to_numpy()[[0, 2, 3, 4, 6, 7, 9]]
    np.testing.assert_allclose(ours, expected, atol=2e-5)
    assert (ours[-1] == 0) == (kind == "lasso")
    assert model.statistics["edf"] < 7


AGES = {"age": {"bands": [24, 30, 38, 46, 54, 62, 70], "base": 0}}
AGE_DUMMIES = np.column_stack(
    [np.ones(len(DATA)), np.eye(8)[np.digitize(DATA.age, AGES["age"]["bands"])][:, 1:]]
)


def steps(p):
    return np.diff([0, *p[1:8]])


def test_fused_and_monotone_bands_reach_the_optimum_and_merge_exactly():
    fused = fit(["age"], factors=AGES, penalty={"kind": "fused", "strength": 40})
    bounds = [lambda p: p[8:15] - steps(p), lambda p: p[8:15] + steps(p)]
    falling = fit(["age"], factors=AGES, monotone={"age": "decreasing"})
    for model, expected in (
        (fused, penalised_optimum(AGE_DUMMIES, lambda p: 40 * p[8:15].sum(), bounds)),
        (falling, penalised_optimum(AGE_DUMMIES, lambda p: 0, [lambda p: -steps(p)])),
    ):
        np.testing.assert_allclose(model.coefficients.estimate.drop(1), expected, atol=2e-5)
        merged = len(set(relativities(model, "age").values()))
        assert (
            model.statistics["free_parameters"]
            == merged
            == 1 + (np.abs(steps(expected)) > 1e-4).sum()
            < 8
        )


def test_a_monotone_spline_never_turns():
    options = {"factors": {"age": {"spline": 14}}, "adequacy": True}
    turns, falls = (
        np.diff(fit(["age"], **options, monotone=m).table("curves").relativity)
        for m in ({}, {"age": "decreasing"})
    )
    assert turns.max() > 1e-3
    assert falls.max() < 1e-12
    assert falls.sum() < -0.3


def test_cross_validation_chooses_the_strength_and_the_terms():
    noise = np.random.default_rng(2).integers(12, size=len(DATA))
    models = {
        "plain": {"terms": ["zone", "fuel", "age"]},
        "fused": {"terms": ["zone", "fuel", "age"], "penalty": "fused"},
        "forward": {"terms": ["noise", "fuel", "zone", "age", "zone:noise"], "select": "forward"},
    }
    factors = {"zone": {}, "fuel": {}, "noise": {}, "age": {"bands": list(range(21, 80, 3))}}
    found = compare_models(
        spec_for(frequency=models, factors=factors, cross_validation={"folds": 5}),
        DATA.assign(noise=noise),
    )
    assert found.selected.name == "fused"
    assert found.selected.free_parameters < 15 < found.models["plain"].free_parameters
    assert found.models["forward"].candidate.terms == ["fuel", "zone", "age"]
    chosen = [
        trial["trial"] for trial in found.trials if trial["model"] == "forward" and trial["chosen"]
    ]
    assert chosen == ["(start)", "zone", "age", "fuel"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"family": "gamma", "section": "frequency"},
            "gamma belongs under severity or burning_cost",
        ),
        ({"family": "gamma"}, "policies.claim_amount: name the column"),
        ({"link": "identity"}, "poisson has the log link"),
        ({"offset": "zone"}, "both a term and an offset"),
        ({"monotone": {"age": "increasing"}}, '"age" is not in terms'),
        ({"fixed": {"zone": {"a": 2}}, "factors": {"zone": {"base": "a"}}}, "Choose another base"),
        (
            {"fixed": {"zone": {"b": 2, "c": 1.5}}, "monotone": {"zone": "increasing"}},
            "are not. Change",
        ),
        ({"family": "zip", "zero_terms": "zone", "monotone": {"zone": "increasing"}}, "could turn"),
        ({"penalty": "fused"}, "needs a term with bands"),
        ({"family": "burr", "claim_amount": "claim_amount"}, "burr needs single claims"),
        ({"family": "quantile", "claim_amount": "claim_amount"}, "a quantile needs tau"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(["zone"], **options)


def rates_of(terms, data, factors):
    models = {"glm": {"terms": terms}}
    return compare_models(spec_for(frequency=models, factors=factors), data).selected.rates


@pytest.mark.parametrize("terms", [["zone", "zone:value"], ["zone", "value", "zone:value"]])
def test_levels_and_missing_values_without_claims_get_a_sound_slope(terms):
    lacks = DATA.id % 400 == 0
    data = DATA.assign(value=DATA.value.mask(lacks))
    data["claim_count"] = (
        np.random.default_rng(0).poisson(DATA.exposure * DATA.value / 20_000)
        * ~lacks
        * (DATA.zone != "d")
    )
    rates = rates_of(terms, data, {"zone": {}, "value": {"numeric": "log"}})
    values = {"exposure": np.ones(3), number_key("value"): np.array([9000, 9000, np.nan])}
    base, pooled, missing = rates.mean(Block({"zone": np.array([0, 3, 1])}, values))
    assert pooled == pytest.approx(base)
    assert 0.05 < missing < 2


def test_ordered_levels_keep_their_order_and_pool_with_a_neighbour():
    data = DATA.assign(grade=np.minimum(DATA.id % 41 // 10 + 1, 5))
    data["claim_count"] = np.random.default_rng(0).poisson(data.exposure * data.grade / 4) * (
        data.grade < 5
    )
    found = relativities(
        fit(["grade"], data, monotone={"grade": "increasing"}, factors={"grade": {"base": 1}}),
        "grade",
    )
    assert list(found.values()) == pytest.approx([1, 2, 3, 3.64, 3.64], rel=0.12)
    groups = {"grade": {"groups": {"low": [1], "mid": [2, 3], "high": [4, 5]}, "base": "low"}}
    found = relativities(
        fit(["grade"], data, monotone={"grade": "increasing"}, factors=groups), "grade"
    )
    assert found == pytest.approx({"low": 1, "mid": 2.5, "high": 3.64}, rel=0.12)


def test_fixing_the_largest_level_moves_the_base():
    found = relativities(fit(["zone"], fixed={"zone": {"a": 1.2}}), "zone")
    assert (found["a"], found["b"]) == pytest.approx((1.2, 1))
