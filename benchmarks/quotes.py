"""Single quotes: from a running process, and from a cold one."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sparkrate
from benchmarks.harness import saved, scratch_folder, target

# A quote's time does not depend on the size of the fitted portfolio.
_POLICIES, _QUOTES, _COLD_STARTS = 20_000, 2_000, 5
_TERMS = ["driver_age", "power", "vehicle_age", "zone", "make", "fuel"]
_SPEC: dict[str, Any] = {
    "name": "quotes",
    "policies": {"id": "id", "claim_count": "claims", "claim_amount": "paid"},
    "factors": {
        "driver_age": {"spline": 8},
        "power": {"numeric": "log"},
        "vehicle_age": {"bands": [1, 3, 5, 10, 15]},
        **{name: {} for name in ("zone", "make", "fuel")},
    },
    "frequency": {"count": {"terms": [*_TERMS, "zone:fuel"]}},
    "severity": {"size": {"terms": ["driver_age", "vehicle_age", "zone"]}},
    "premium": {"expenses": {"per_policy": 30, "share": 0.2}, "minimum": 90, "round_to": 0.01},
    "cross_validation": False,
    "adequacy": False,
}
_DERIVED = {"driver_age": "years_between(start, born)", "vehicle_age": "year(start) - built"}


def quotes() -> None:
    policies = _policies()
    typed = policies.head(_QUOTES).drop(columns=["claims", "paid"]).to_dict("records")
    as_text = [{name: str(value) for name, value in policy.items()} for policy in typed]
    with scratch_folder() as scratch:
        policies.to_parquet(source := scratch / "policies.parquet")
        for label, columns in (("six factors", {}), ("two of them from dates", _DERIVED)):
            entries = _SPEC | {"output": str(scratch / f"out{len(columns)}")}
            entries["policies"] = _SPEC["policies"] | {"source": str(source), "columns": columns}
            tariff = sparkrate.fit(spec := saved(entries)).tariff
            expected = tariff.score(policies.head(_QUOTES)).premium
            for form, given, explain in (
                ("", typed, False),
                (", as text", as_text, False),
                (", explained", typed, True),
            ):
                seconds, premiums = _median(partial(tariff.quote, explain=explain), given)
                np.testing.assert_allclose(premiums, expected, atol=0.005)
                target(f"One quote, {label}{form}", seconds * 1000, " ms", most=1)
        (document := scratch / "tariff.json").write_text(tariff.to_json())
        for label, loading in (
            ("its JSON", f"Tariff.from_json(open({str(document)!r}).read())"),
            ("its stored run", f"open_run({str(spec)!r}).tariff"),
        ):
            program = f"import sparkrate; sparkrate.{loading}.quote({as_text[0]!r})"
            seconds = statistics.median(_cold(program, scratch) for _ in range(_COLD_STARTS))
            target(f"A cold process to its first quote, from {label}", seconds, " s", most=1.5)


def _median(quote: Callable[..., Any], policies: list[Any]) -> tuple[float, list[float]]:
    seconds, premiums = [], []
    for policy in policies:
        started = time.perf_counter()
        premiums.append(quote(policy)["premium"])
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), premiums


def _cold(program: str, folder: Path) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", program], check=True, cwd=folder)
    return time.perf_counter() - started


def _policies() -> pd.DataFrame:
    random = np.random.default_rng(0)
    draw = partial(random.integers, size=_POLICIES)
    start = np.datetime64("2025-01-01") + draw(0, 365)
    age, vehicle_age = draw(18, 85), draw(0, 20)
    claims = random.poisson(0.1 + 0.2 * (age < 25))
    return pd.DataFrame(
        {
            "id": np.arange(_POLICIES),
            "start": start.tolist(),
            "born": (start - 365 * age - draw(30, 365)).tolist(),
            "driver_age": age,
            "built": 2025 - vehicle_age,
            "vehicle_age": vehicle_age,
            "power": random.uniform(30, 250, _POLICIES).round(1),
            "zone": random.choice(list("ABCDEFG"), _POLICIES),
            "make": [f"make {number}" for number in draw(0, 60)],
            "fuel": random.choice(["petrol", "diesel"], _POLICIES),
            "claims": claims,
            "paid": claims * random.gamma(2, 700, _POLICIES),
        }
    )
