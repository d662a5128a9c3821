"""Simulated books whose truth is known, for monitoring."""

import numpy as np
import pandas as pd

import sparkrate
from sparkrate.api.run import stored_run

ZONES = {"a": 1.0, "b": 1.5, "c": 0.6, "d": 2.2}
TERMS = ["zone", "fuel", "age"]


def book(years, seed, policies=4000, *, shift=1.0, growth=1.0, inflation=1.0):
    """A row for each policy and year. `shift` multiplies the frequency of zone b."""
    random = np.random.default_rng(seed)
    people = pd.DataFrame(
        {
            "id": np.arange(policies),
            "zone": random.choice(list(ZONES), policies, p=[0.4, 0.3, 0.2, 0.1]),
            "fuel": random.choice(["diesel", "petrol"], policies),
            "age": random.integers(18, 80, policies),
        }
    )
    data = people.merge(pd.DataFrame({"year": years}), how="cross")
    data["exposure"] = np.where(
        random.random(len(data)) < 0.5, 1, random.uniform(0.1, 1, len(data))
    )
    rate = 0.4 * data.zone.map(ZONES | {"b": ZONES["b"] * shift}) * growth ** (data.year - 2020)
    data["claim_count"] = random.poisson(rate * np.where(data.age < 30, 1.6, 1) * data.exposure)
    size = 500 * np.where(data.fuel == "petrol", 1.5, 1) * inflation ** (data.year - 2020)
    data["claim_amount"] = random.gamma(2 * data.claim_count, size / 2).round(2)
    return data


def spec_in(folder, **sections):
    columns = {name: name for name in ("id", "exposure", "claim_count", "claim_amount")}
    return {
        "name": "motor",
        "output": str(folder / "out"),
        "policies": columns,
        "factors": {"zone": {}, "fuel": {}, "age": {"bands": [30, 60]}},
        "frequency": {"counts": {"terms": TERMS}},
        "severity": {"sizes": {"terms": ["fuel"]}},
        "risk_classes": {"count": 4},
    } | sections


def rows_of(run, table="monitoring"):
    return stored_run(run).rows(table).to_pandas()


def found(run):
    """The table `monitoring`, by measure, factor and level."""
    return rows_of(run).set_index(["measure", "factor", "level"]).sort_index()


def monitored(spec, early, later):
    """The fit, and the table of its monitoring."""
    fit = sparkrate.fit(spec, policies=early)
    return fit, found(sparkrate.monitor(spec, policies=later))
