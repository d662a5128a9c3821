import json

import numpy as np
import pandas as pd
import pytest

import sparkrate
from sparkrate.api.simulation import generator
from sparkrate.compute import placement
from tests.support import relativities, running_jobs_on


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return sparkrate.simulate(300_000, tmp_path_factory.mktemp("simulated"), years=3).parent


@pytest.fixture(scope="module")
def policies(folder):
    return pd.read_parquet(folder / "policies")


def test_a_fit_that_sees_the_hidden_factors_recovers_the_truth(folder, policies):
    truth = json.loads((folder / "truth.json").read_text())
    factors = truth["factors"] | truth["hidden_factors"]
    bands = {name: {"bands": each["cuts"]} for name, each in factors.items() if "cuts" in each}
    private = policies[policies.fleet_id.isna()]
    model = sparkrate.fit_model(
        private, list(factors), factors=bands, exposure="exposure", random={"policy_id": "gamma"}
    )
    assert model.statistics["parameters"]["alpha"] == pytest.approx(truth["policy_alpha"], rel=0.07)
    for name, factor in factors.items():
        found = relativities(model, name)
        ratio = (
            np.array([found[level] for level in factor.get("levels", found)]) / factor["frequency"]
        )
        np.testing.assert_allclose(ratio, ratio.mean(), rtol=0.05)


def test_claims_add_up_to_their_policies(folder, policies):
    claims = pd.read_parquet(folder / "claims")
    by_period = claims.groupby(
        ["policy_id", pd.to_datetime(claims.claim_date).dt.year]
    ).claim_amount
    with_claims = policies[policies.claim_count > 0]
    np.testing.assert_array_equal(by_period.size(), with_claims.claim_count)
    np.testing.assert_allclose(by_period.sum(), with_claims.claim_amount)
    expected = (with_claims.true_severity * with_claims.claim_count).sum()
    assert claims.claim_amount.sum() == pytest.approx(expected, rel=0.05)
    injury = claims.query("claim_type == 'injury'").claim_amount
    assert injury.max() > 50 * injury.median()


def test_the_portfolio_has_structure(policies):
    assert policies.policy_id.nunique() == 300_000
    assert sorted(policies.year.unique()) == [2021, 2022, 2023]
    ages = policies.groupby("cover").driver_age.mean()
    assert ages["comprehensive"] > ages["third party"] + 10
    fleets = policies.drop_duplicates("policy_id").groupby("fleet_id").true_effect
    assert fleets.size().mean() == pytest.approx(12, rel=0.1)
    assert fleets.mean()[fleets.size() > 30].var() == pytest.approx(0.2, rel=0.3)


def test_threads_and_executors_write_the_same_portfolio(spark, tmp_path, monkeypatch):
    def simulate(name, seed):
        sparkrate.simulate(generator.PART_POLICIES + 10, tmp_path / name, seed=seed)
        return pd.read_parquet(tmp_path / name / "claims")

    in_threads = simulate("a", 1)
    assert not in_threads.equals(simulate("a", 2))
    monkeypatch.setattr(placement, "on_one_machine", lambda: False)
    with running_jobs_on(spark):
        pd.testing.assert_frame_equal(simulate("b", 1), in_threads)


def test_the_spec_runs_on_csv_too(tmp_path, command):
    assert command("simulate", "--policies", 3000, "--to", tmp_path, "--format", "csv")[0] == 0
    status, output, _ = command("check", tmp_path / "spec.yaml")
    assert status == 0
    assert "3,000" in output


def test_a_users_files_are_never_overwritten(tmp_path):
    (tmp_path / "policies").mkdir()
    with pytest.raises(sparkrate.InputError, match="already has policies"):
        sparkrate.simulate(10, tmp_path)
