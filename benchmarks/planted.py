"""Portfolios with known cuts, groups, an interaction and a hot spot, and factors of noise."""

import numpy as np
import pandas as pd

AGE_CUTS = (25, 70)
MAKES, MAKE_EFFECTS = 18, (0.7, 1.0, 1.45)
PAIR = {"fuel", "value"}
HOT_SPOT, ELSEWHERE = (51.2, 4.9), (50.2, 3.4)
NOISE = ("height", "colour", "garage", "dealer")
FACTORS = {
    "age": {"bands": "auto"},
    "value": {"bands": "auto"},
    "make": {"groups": "auto"},
    "fuel": {},
    "area": {"latitude": "lat", "longitude": "long"},
    "height": {"bands": "auto"},
    **{name: {"groups": "auto"} for name in ("colour", "garage", "dealer")},
}


def policies(rows: int, seed: int, *, strength: float = 1.0) -> pd.DataFrame:
    """At a strength of 0, every factor is noise. Claims cost more for the young, and by make."""
    random = np.random.default_rng(seed)
    make = random.integers(MAKES, size=rows)
    data = pd.DataFrame(
        {
            "id": np.arange(rows),
            "exposure": np.where(random.random(rows) < 0.6, 1, random.uniform(0.05, 1, rows)),
            "age": random.integers(18, 86, rows),
            "value": random.lognormal(np.log(20_000), 0.5, rows).round(),
            "make": np.char.add("make ", make.astype(str)),
            "fuel": random.choice(["diesel", "petrol"], rows),
            "lat": random.uniform(49.8, 51.6, rows).round(2),
            "long": random.uniform(3, 5.6, rows).round(2),
            "height": random.normal(175, 10, rows).round(1),
            "colour": random.choice(list("abcdefgh"), rows),
            "garage": random.choice(["yes", "no"], rows),
            "dealer": np.char.add("dealer ", random.integers(400, size=rows).astype(str)),
        }
    )
    by_age = np.array([1.9, 1.0, 1.4])[np.digitize(data.age, AGE_CUTS)]
    by_make = np.array(MAKE_EFFECTS)[make % len(MAKE_EFFECTS)]
    by_pair = np.where((data.fuel == "diesel") & (data.value >= 25_000), 1.7, 1.0)
    distance = np.hypot(data.lat - HOT_SPOT[0], 0.63 * (data.long - HOT_SPOT[1]))
    by_place = 1 + np.exp(-((distance / 0.25) ** 2) / 2)
    data["true_frequency"] = 0.15 * (by_age * by_make * by_pair * by_place) ** strength
    data["true_size"] = 2000 * (np.where(data.age < AGE_CUTS[0], 1.6, 1.0) / by_make) ** strength
    data["claim_count"] = random.poisson(data.true_frequency * data.exposure)
    data["claim_amount"] = random.gamma(2 * data.claim_count, data.true_size / 2).round(2)
    return data


def spec(**sections) -> dict:
    columns = ("id", "exposure", "claim_count", "claim_amount")
    return {
        "name": "planted",
        "output": "out",
        "policies": dict(zip(columns, columns, strict=True)),
        "factors": FACTORS,
        "frequency": {"searched": {"terms": list(FACTORS), "interactions": "auto"}},
    } | sections
