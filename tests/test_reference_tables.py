"""The page on tables lists exactly the tables and columns that real runs write."""

import re

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable

import sparkrate
from tests.support import ROOT

PAGE = ROOT / "docs" / "reference" / "tables.md"
FACTORS = {"driver_age": {"bands": [30, 55]}, "region": {}, "vehicle_age": {"numeric": "linear"}}
POLICIES = {
    "id": "policy_id",
    "exposure": "exposure",
    "claim_count": "claim_count",
    "claim_amount": "claim_amount",
}
# Between them, the two fits write every table and every optional column.
PRICED = {
    "factors": FACTORS,
    "frequency": {"counts": {"terms": list(FACTORS)}},
    "severity": {"sizes": {"terms": ["driver_age"], "select": "forward"}},
    "burning_cost": {"costs": {"terms": ["driver_age"], "power": 1.5}},
    "cross_validation": {"folds": 2},
    "bonus_malus": True,
    "credibility": {"groups": "policy_id"},
    "premium": {
        "route": "frequency_severity",
        "year": "year",
        "development": {2022: {"count": 1.05}},
        "deductible": "excess",
        "current": "current",
        "max_change": 0.1,
    },
}
SEARCHED = {
    "factors": {
        "driver_age": {"bands": "auto"},
        "region": {},
        "area": {"latitude": "north", "longitude": "east"},
    },
    "frequency": {
        "searched": {"terms": ["driver_age", "region", "area"], "interactions": "auto"},
        "trees": {"terms": ["driver_age", "region"], "learner": "boosted_trees"},
    },
    "severity": {"sizes": {"terms": []}},
    "cross_validation": {"folds": 2},
    "prediction": {"neighbours": 30},
}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """By table, its columns apart from `run_id` and those named after the user's own."""
    pytest.importorskip("lightgbm")
    folder = tmp_path_factory.mktemp("tables")
    sparkrate.simulate(2000, folder, years=2)
    policies = pd.read_parquet(folder / "policies").assign(excess=100, current=300)
    # Claims are more common in the north, so that the search keeps the surface.
    random = np.random.default_rng(0)
    policies["north"] = 50 + random.random(len(policies)) + (policies.claim_count > 0) / 3
    policies["east"] = 4 + random.random(len(policies))
    policies.to_parquet(folder / "policies.parquet")
    common = {
        "policies": POLICIES | {"source": str(folder / "policies.parquet")},
        "output": str(folder / "out"),
    }
    spec = common | PRICED
    sparkrate.fit(common | SEARCHED, publish_as="earlier")
    sparkrate.fit(spec)
    sparkrate.promote(spec)
    for _ in range(2):  # a retry writes `replacements`
        sparkrate.score(spec, publish_as="nightly")
    sparkrate.monitor(spec, against="earlier")

    own = {"run_id", "area", *policies.columns} - {
        "exposure",
        "claim_count",
        "claim_amount",
        "year",
    }  # also ours
    return {
        log.parent.name: {field.name for field in DeltaTable(log.parent).schema().fields} - own
        for log in (folder / "out").glob("*/_delta_log")
    }


def documented():
    """By table, the names in the first column of the list under its heading."""
    parts = re.findall(r"^### `(\w+)`\n(.*?)(?=^#|\Z)", PAGE.read_text(), re.M | re.S)
    return {
        table: set(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|(.*?)\|", text, re.M))))
        for table, text in parts
    }


def test_every_table_and_column_is_described(written):
    tables = documented()
    tables["replacements"] = tables["runs"]  # as the page says
    assert tables == written
