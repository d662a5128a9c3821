"""The portfolios of the reference cases. `python -m tests.reference.portfolios FOLDER` saves them.

R's results depend on every draw, so a change here calls for `make reference`. The draws are
`RandomState`'s, which NumPy keeps the same from one version to the next. R and the tests read
the same CSV text, whose two decimals hide any difference in the last bits between machines.
"""

import io
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

ZONES = {"a": 1.0, "b": 1.5, "c": 0.6, "d": 2.0}


def risks(random, rows):
    """Rating factors, and the relativity that they give together."""
    data = pd.DataFrame(
        {
            "id": np.arange(rows),
            "zone": random.choice(list(ZONES), rows, p=[0.4, 0.3, 0.2, 0.1]),
            "fuel": random.choice(["diesel", "petrol"], rows, p=[0.6, 0.4]),
            "age": random.randint(18, 80, rows),
            "power": random.randint(40, 200, rows),
        }
    )
    by_age = 0.8 + 1.2 * np.exp((18 - data.age) / 8) + ((data.age - 50) / 50) ** 2
    by_car = np.where(data.fuel == "petrol", 0.8, 1) * (data.power / 100) ** 0.4
    return data, (data.zone.map(ZONES) * by_age * by_car).to_numpy()


def exposures(random, rows):
    return np.where(random.random_sample(rows) < 0.5, 100, random.randint(10, 100, rows)) / 100


def policies(rows=6000):
    """With both excess zeros and overdispersion, so that no count family ends at a boundary."""
    random = np.random.RandomState(1)
    data, relativity = risks(random, rows)
    data["fold"], data["exposure"] = data.id % 5, exposures(random, rows)
    counts = random.poisson(0.9 * relativity * data.exposure * random.gamma(3, 1 / 3, rows))
    counts *= random.random_sample(rows) > np.where(data.fuel == "petrol", 0.35, 0.2)
    cost = random.gamma(2 * np.maximum(counts, 1), 500 * relativity**0.5)
    return data.assign(claim_count=counts, claim_amount=np.where(counts > 0, cost, 0.0))


def claims(rows=3000):
    """Single claims from a GB2 with a = 3, p = 0.8 and q = 1.4, in 30 regions that differ."""
    random = np.random.RandomState(2)
    data, relativity = risks(random, rows)
    data["region"] = random.randint(0, 30, rows)
    scale = 1000 * relativity**0.5 * random.lognormal(0, 0.2, 30)[data.region]
    odds = random.gamma(0.8, 1, rows) / random.gamma(1.4, 1, rows)
    return data.assign(claim_amount=scale * odds ** (1 / 3))


def fleets(vehicles=960, years=4):
    """Years of vehicles, in fleets of 6 and companies of 8 fleets. Makes cut across them.

    `claim_count` is Poisson given the effects of all four. `other_count` depends on the company
    alone, and has excess zeros and overdispersion.
    """
    random = np.random.RandomState(3)
    data, relativity = risks(random, vehicles * years)
    vehicle = data.id // years
    data = data.assign(year=data.id % years, vehicle=vehicle, fleet=vehicle // 6)
    data = data.assign(company=data.fleet // 8, make=random.randint(0, 25, vehicles)[vehicle])
    data["exposure"] = exposures(random, len(data))
    effects = {
        group: random.lognormal(0, sigma, data[group].max() + 1)[data[group]]
        for group, sigma in {"company": 0.3, "fleet": 0.4, "vehicle": 0.5, "make": 0.3}.items()
    }
    mean = 0.8 * relativity * data.exposure.to_numpy()
    data["claim_count"] = random.poisson(mean * np.prod(list(effects.values()), axis=0))
    others = random.poisson(2 * mean * effects["company"] * random.gamma(4, 1 / 4, len(data)))
    return data.assign(other_count=others * (random.random_sample(len(data)) > 0.25))


PORTFOLIOS = {"policies": policies, "claims": claims, "fleets": fleets}


@cache
def csv_of(name):
    return PORTFOLIOS[name]().to_csv(index=False, float_format="%.2f", lineterminator="\n").encode()


def rows_of(name):
    return pd.read_csv(io.BytesIO(csv_of(name)))


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    for name in PORTFOLIOS:
        (folder / f"{name}.csv").write_bytes(csv_of(name))
