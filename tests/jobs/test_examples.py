"""The specs in conf/, on the public portfolios."""

import pytest

import sparkrate
from tests.portfolio.books import table
from tests.support import ROOT, from_r, needs_public_data

pytestmark = needs_public_data


def fit(name, output):
    run = sparkrate.fit(ROOT / "conf" / f"{name}.yaml", overrides={"output": output})
    (record,) = table(run, "runs").itertuples()
    return run, record, table(run, "models").set_index("model")


def test_motorcycle(tmp_path):
    run, record, models = fit("motorcycle", tmp_path)
    assert (record.rows_read, record.rows_rejected, record.claims_rejected) == (64_548, 4, 4)
    for model, case in {"glm": "poisson", "zip": "zip", "hglm": "poisson_gamma_zone"}.items():
        expected = from_r(f"motorcycle/{case}")["log_likelihood"]
        assert models.log_likelihood[model] == pytest.approx(expected, abs=1e-3)
    ranked = list(table(run, "risk_classes").sort_values("rank").itertuples())
    assert len(ranked) == 1372
    assert (ranked[0].driver_age, ranked[0].risk_class, ranked[-1].risk_class) == (">= 61", 10, 1)


def test_belgium(tmp_path):
    _, record, models = fit("belgium", tmp_path)
    assert record.model == "hglm"
    assert models.cv_deviance["glm"] == pytest.approx(
        from_r("belgium/poisson")["cv"]["deviance"], rel=1e-6
    )


def test_france(tmp_path):
    run, record, models = fit("france", tmp_path)
    assert (record.rows_used, record.exposure_used, record.claims_used) == (
        100_000,
        100_000,
        14_243,
    )
    assert models.converged.all()
    assert list(table(run, "cells").query("vehicle_age == '(missing)'").rows) == [1]
