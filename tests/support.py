"""Portfolios and short cuts that several tests share."""

import json
import uuid
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sparkrate.compute.dataset import Workspace
from sparkrate.models.selection import fit_candidates
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.reading import read_portfolio
from sparkrate.progress import Stages
from sparkrate.spec.load import load_spec
from sparkrate.stats.likelihood import Point

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"

needs_public_data = pytest.mark.skipif(
    not (SHARED / "data").is_dir(), reason="the public portfolios are not in ../shared"
)
MODES = ["driver", pytest.param("distributed", marks=pytest.mark.spark)]
WITHOUT_AND_WITH_SPARK = [False, pytest.param(True, marks=pytest.mark.spark)]
# Spark takes longer to compile a query than to interpret it on a test's few rows.
INTERPRETED = {
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
}


@cache
def public(name):
    return pd.read_csv(SHARED / "data" / name)


def from_r(case):
    return json.loads((SHARED / "reference" / "expected.json").read_text())[case]


def portfolio(rows=4000, seed=0, zero_share=0.0, fleet_alpha=None):
    """Policies with three factors, in fleets of about five."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "id": np.arange(rows),
            "zone": random.choice(["a", "b", "c", "d"], rows, p=[0.4, 0.3, 0.2, 0.1]),
            "fuel": random.choice(["diesel", "petrol"], rows, p=[0.6, 0.4]),
            "age": random.integers(18, 80, rows),
            "fleet": random.integers(0, rows // 5 + 1, rows),
            "exposure": np.where(random.random(rows) < 0.5, 1, random.uniform(0.05, 1, rows)),
            "fold": np.arange(rows) % 4,
        }
    )
    rate = 0.4 * data.zone.map({"a": 1, "b": 1.5, "c": 0.6, "d": 2.2})
    rate *= np.where(data.fuel == "petrol", 0.8, 1) * np.where(data.age < 30, 1.6, 1)
    if fleet_alpha:
        rate *= random.gamma(fleet_alpha, 1 / fleet_alpha, rows)[data.fleet]
    data["claim_count"] = random.poisson(rate * data.exposure) * (random.random(rows) >= zero_share)
    data["claim_amount"] = data.claim_count * random.gamma(2, 500, rows).round(2)
    return data


def spec_for(source=None, **sections):
    """A spec for `portfolio`. A section's keys are added to the usual ones."""
    spec = {
        "name": "test",
        "policies": {
            "id": "id",
            "exposure": "exposure",
            "claim_count": "claim_count",
            "claim_amount": "claim_amount",
            **({"source": source} if source else {}),
            **sections.pop("policies", {}),
        },
        "factors": {"zone": {}, "fuel": {}, "age": {"bands": [30, 60]}},
        "frequency": {"glm": {"terms": ["zone", "fuel", "age"]}},
    }
    return spec | sections


def read(spec, policies=None, claims=None):
    return read_portfolio(Inputs(load_spec(spec), policies, claims), Workspace())


def compare_models(spec, policies=None):
    """The fitted candidates, with nothing written."""
    loaded, workspace = load_spec(spec), Workspace()
    with workspace.cleanup:
        return fit_candidates(loaded, read_portfolio(Inputs(loaded, policies), workspace), Stages())


@contextmanager
def running_jobs_on(spark):
    """Fails if the block gives Spark no work, since this process would get the same results."""
    spark.sparkContext.setJobGroup(group := uuid.uuid4().hex, "")
    yield
    assert spark.sparkContext.statusTracker().getJobIdsForGroup(group), "Spark ran no job."


def differences(likelihood, dataset, at, fold=None):
    """The gradient and the information, by central differences."""
    up, down = (
        likelihood.evaluate(dataset, [Point(at + step, fold) for step in size * np.eye(len(at))])
        for size in (1e-5, -1e-5)
    )
    pairs = list(zip(up, down, strict=True))
    slope = [(u.log_likelihood - d.log_likelihood) / 2e-5 for u, d in pairs]
    return np.array(slope), np.array([(d.gradient - u.gradient) / 2e-5 for u, d in pairs])


def estimates(model):
    return np.array([each.estimate for each in model.coefficients])


def relativities(model, term):
    own = model.coefficients.query("term == @term and part == 'mean'")
    return dict(zip(own.level, own.relativity, strict=True))


def dummies(data):
    """The design of `spec_for`, with its default bases, for statsmodels."""
    columns = [np.ones(len(data)), *(data.zone == z for z in "bcd"), data.fuel == "petrol"]
    return np.column_stack([*columns, data.age < 30, data.age >= 60]).astype(float)
