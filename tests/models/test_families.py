"""Every family: its density and derivatives, the truth behind its data, both modes, and Delta."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import sparkrate
from sparkrate.api.run import stored_run
from sparkrate.compute.dataset import LocalDataset, Workspace
from sparkrate.stats.block import Block
from sparkrate.stats.design import Predictor
from sparkrate.stats.families import FAMILIES
from sparkrate.stats.likelihood import Likelihood, Point
from tests.models.catalogue import CATALOGUE, RELATIVITIES, drawn, spec_of
from tests.support import compare_models, differences, estimates

ZONES = Block({"zone": np.arange(3)}, {"exposure": np.ones(3)})


def test_the_catalogue_lacks_no_family():
    assert CATALOGUE.keys() == FAMILIES.keys()


def check_derivatives(fitted, data):
    family, rows = fitted.rates.family, data.head(60)
    options = {"objective": "likelihood", "bandwidth": 0.3}
    family = replace(family, **{key: x for key, x in options.items() if hasattr(family, key)})
    has_terms = {"mean", "shape"} | ({"zero"} if family.name != "quantile" else set())
    predictors = {
        part: Predictor({"zone": 3} if part in has_terms else {}) for part in family.parts
    }
    likelihood = Likelihood(family, predictors)
    values = {name: rows[name].to_numpy(float) for name in ("exposure", "claim_count")}
    block = Block(
        {"zone": pd.factorize(rows.zone)[0]}, values | {"amount": rows.claim_amount.to_numpy(float)}
    )
    dataset, at = LocalDataset([block], Workspace()), np.linspace(0.8, 0.1, likelihood.size)
    (sums,) = likelihood.evaluate(dataset, [Point(at, information=True)])
    slope, curvature = differences(likelihood, dataset, at)
    own = slice(4) if family.name == "quantile" else slice(None)  # whose zero part is held
    np.testing.assert_allclose(sums.gradient[own], slope[own], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(
        sums.information[own, own], curvature[own, own], rtol=1e-4, atol=1e-5
    )


def check_truth(fitted, entry):
    mean = fitted.rates.parts(ZONES)[0]
    assert mean == pytest.approx(2 * np.array(list(RELATIVITIES.values())), rel=0.08)
    for name, value in entry.truth.items():
        assert fitted.parameters[name] == pytest.approx(value, rel=0.12), name


def expected_mean(entry, parts):
    """From the density alone."""
    mean, *others = (float(part) for part in parts)

    def density(y):
        return np.exp(entry.density(np.atleast_1d(y), mean, 1.0, *others))

    if entry.section == "frequency":
        return np.arange(150) @ density(np.arange(150))
    pieces = [
        (1e-9, mean),
        (mean, 3 * mean),
        (3 * mean, 60 if entry.section == "burning_cost" else np.inf),
    ]
    return sum(integrate.quad(lambda y: y * density(y)[0], *piece)[0] for piece in pieces)


@cache
def fitted_here(family):
    return compare_models(spec_of(family), drawn(family)).selected


@pytest.mark.parametrize("family", CATALOGUE)
def test_a_fit_has_the_familys_derivatives_truth_and_density(family):
    entry, data, fitted = CATALOGUE[family], drawn(family), fitted_here(family)
    check_derivatives(fitted, data)
    check_truth(fitted, entry)
    parts = np.broadcast_arrays(*fitted.rates.parts(ZONES))
    if entry.density is not None:
        by_row = (part[data.zone.map({"a": 0, "b": 1, "c": 2})] for part in parts)
        y = data.claim_count if entry.section == "frequency" else data.claim_amount
        y, exposure = y.to_numpy(float), data.exposure.to_numpy()
        y = y / exposure if entry.section == "burning_cost" else y
        mean, *others = by_row
        others = [part[0] if np.ptp(part) == 0 else part for part in others]
        with np.errstate(divide="ignore"):
            log_likelihood = entry.density(y, mean, exposure, *others).sum()
        assert fitted.statistics["log_likelihood"] == pytest.approx(log_likelihood, abs=2e-3)


@pytest.mark.parametrize("family", CATALOGUE)
def test_from_the_spec_to_the_scores(family, spark, tmp_path):
    entry, data, fitted = CATALOGUE[family], drawn(family), fitted_here(family)
    parts = np.broadcast_arrays(*fitted.rates.parts(ZONES))
    data.to_parquet(tmp_path / "policies.parquet")
    spec = spec_of(
        family,
        output=tmp_path / "out",
        engine={"mode": "distributed"},
        adequacy=False,
        risk_classes=False,
    )
    run = sparkrate.fit(spec, policies=tmp_path / "policies.parquet")
    stored = stored_run(sparkrate.open_run(spec))
    assert stored.record["mode"] == "distributed"
    coefficients = stored.rows("coefficients").to_pandas().sort_values("position")
    np.testing.assert_allclose(coefficients.estimate, estimates(fitted), atol=1e-8, rtol=0)
    errors = np.array([coefficient.std_error for coefficient in fitted.coefficients], float)
    np.testing.assert_allclose(coefficients.std_error, errors, rtol=1e-6)

    scores = run.tariff.score(pd.DataFrame({"zone": list(RELATIVITIES)}))
    scored = scores[{"burning_cost": "risk_premium"}.get(entry.section, entry.section)].to_numpy()
    if entry.section == "burning_cost":
        scored = scored / stored.rows("loadings")["balance"][0].as_py()
    with np.errstate(divide="ignore"):
        means = (
            parts[0]
            if family == "quantile"
            else [expected_mean(entry, cell) for cell in zip(*parts, strict=True)]
        )
    assert scored == pytest.approx(means, rel=1e-6)


@pytest.mark.parametrize("family", CATALOGUE)
def test_validation_and_adequacy_hold_on_a_familys_own_data(family):
    entry, data = CATALOGUE[family], drawn(family)
    keys = {
        "family": family,
        "section": entry.section,
        "exposure": "exposure",
        "id": "id",
        **entry.keys,
    }
    folds = {"folds": 3} | ({"tau": 0.75} if entry.section == "severity" else {})
    model = sparkrate.fit_model(
        data, ["zone"], claim_amount="claim_amount", cross_validation=folds, adequacy=True, **keys
    )
    figures = model.statistics
    assert model.warnings == []
    if family == "quantile":
        loss = (data.claim_amount - 2 * data.zone.map(RELATIVITIES)).map(
            lambda r: r * (0.75 - (r < 0))
        )
        assert figures["cv_pinball"] == pytest.approx(loss.mean(), rel=1e-3)
        return
    # Out of fold, each parameter costs about as much likelihood again as it gained.
    assert 0 < figures["log_likelihood"] - figures["cv_log_likelihood"] * len(data) < 25
    assert list(model.table("one_way").actual_to_expected) == pytest.approx([1] * 3, abs=0.03)
    assert model.table("term_tests").p_chi_squared.item() < 1e-20
    if family == "quasi_poisson":  # whose claims came in pairs
        assert figures["dispersion"] == pytest.approx(2, rel=0.03)
        return
    middle = model.table("quantile_residuals").query("abs(theoretical) < 2.5")
    assert len(middle) > 50
    assert middle.observed.to_numpy() == pytest.approx(middle.theoretical.to_numpy(), abs=0.08)
    if entry.section == "frequency":
        counts = model.table("claim_counts").query("expected > 5")
        assert len(counts) > 1
        assert ((counts.observed - counts.expected) ** 2 / counts.expected).sum() < 20
    elif entry.section == "severity":
        quantiles = data.groupby("zone").claim_amount.transform("quantile", 0.75)
        least = (data.claim_amount - quantiles).map(lambda r: r * (0.75 - (r < 0))).mean()
        assert least < figures["cv_pinball"] < 1.002 * least
