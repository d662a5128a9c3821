"""Monitoring: its time against the fit's, and how often it flags books whose truth is known."""

import os
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import sparkrate
from benchmarks import contenders, two_file_workload
from benchmarks.harness import ROWS, command, in_turn, saved, scratch_folder, target, title
from benchmarks.workloads import factors, folder
from sparkrate.api.run import stored_run

MOST_AGAINST_FIT = 1.5
SEEDS = int(os.environ.get("BENCH_SEEDS", 100))
POLICIES, EARLY_YEARS, LATER_YEARS = 15_000, (2020, 2021, 2022), (2023, 2024)
ZONES, SHIFT = np.array([1.0, 1.5, 0.6, 2.2]), 1.2


def monitoring() -> None:
    """Both are whole commands, on the same policies."""
    for workload in ("narrow", "wide", "two files, with a severity"):
        with scratch_folder() as scratch:
            spec, label = saved(_timed_spec(workload, scratch / "out")), title(workload)
            fit, monitor = in_turn(
                command(f"{label}: `sparkrate fit`", "fit", spec, clearing=scratch / "out"),
                command(f"{label}: `sparkrate monitor`", "monitor", spec),
            )
        job = f"Monitoring, {workload}: against its fit"
        target(job, monitor.seconds / fit.seconds, "x", most=MOST_AGAINST_FIT)


def _timed_spec(workload: str, output: Path) -> dict[str, Any]:
    if workload in ("narrow", "wide"):
        return contenders.spec_for(str(folder(workload, ROWS)), workload, str(output))
    spec = two_file_workload.spec_for(**two_file_workload.sources("parquet", ROWS), output=output)
    return spec | {"severity": {"gamma": {"terms": factors("narrow")}}}


class Book(NamedTuple):
    """How a simulated book departs from Poisson counts and gamma sizes."""

    hidden_variance: float = 0.0  # of a risk that stays with each policy over its years
    sizes: str = "gamma"
    cap: float | None = None
    trend: float = 0.0
    towns: int = 0  # the levels of a further factor


BOOKS = {
    "Poisson counts, gamma sizes": Book(),
    "hidden risk of variance 2, lognormal sizes (sigma 1.5)": Book(2, "lognormal"),
    "Pareto sizes (shape 1.5, infinite variance)": Book(sizes="pareto"),
    "the same, capped at 10 times the mean": Book(sizes="pareto", cap=10_000),
    "an estimated trend of 5% a year": Book(trend=0.05),
    "a further factor of 300 levels": Book(towns=300),
}


def monitoring_flags() -> None:
    """Each seed fits a tariff, and monitors it on other policies: unchanged, and with a shift."""
    print(f"\n| {SEEDS} books with | any flag, unchanged | in counts | in amounts ", end="")
    print("| shift found in counts | in amounts |\n|---" + "|--:" * 5 + "|")
    for name, book in BOOKS.items():
        shares = np.mean([_flags(book, seed) for seed in range(SEEDS)], axis=0)
        print(f"| {name} | " + " | ".join(f"{share:.1%}" for share in shares) + " |", flush=True)


def _flags(book: Book, seed: int) -> list[bool]:
    random, terms = np.random.default_rng(seed), ["zone", "fuel", "age"]
    factors = {"zone": {}, "fuel": {}, "age": {"bands": [30, 60]}}
    premium: dict[str, Any] = {"large_loss_cap": book.cap}
    if book.trend:
        premium |= {"year": "year", "trend": {"frequency": "estimate"}, "rating_period": 2025}
    if book.towns:
        factors["town"] = {}
    with tempfile.TemporaryDirectory() as output:
        spec = {
            **{"name": "study", "output": output, "factors": factors, "premium": premium},
            "policies": {"id": "id", "exposure": "exposure"},
            "claims": {"policy": ["id", "year"], "amount": "amount"},
            "frequency": {"counts": {"terms": list(factors)}},
            "severity": {"sizes": {"terms": terms}},
            "adequacy": False,
        }
        sparkrate.fit(spec, **_simulated(book, EARLY_YEARS, 1.0, random))
        unchanged, shifted = (
            stored_run(sparkrate.monitor(spec, **_simulated(book, LATER_YEARS, shift, random)))
            .rows("monitoring")
            .to_pandas()
            .query("flagged")
            for shift in (1.0, SHIFT)
        )
    found = [len(unchanged) > 0]
    for flags in (unchanged, shifted.query("factor == 'zone' and level == '1'")):
        is_count = flags.measure == "claim_count"
        found += [is_count.any(), (~is_count).any()]
    return found


def _simulated(
    book: Book, years: tuple[int, ...], shift: float, random: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Policies and their claims. Zone 1 has 30% of the policies, and its frequency is shifted."""
    people = {
        "id": np.arange(POLICIES),
        "zone": random.choice(len(ZONES), POLICIES, p=[0.4, 0.3, 0.2, 0.1]),
        "fuel": random.integers(2, size=POLICIES),
        "age": random.integers(18, 80, POLICIES),
        "town": random.integers(book.towns or 1, size=POLICIES),
    }
    rows = pd.DataFrame(people).merge(pd.DataFrame({"year": years}), how="cross")
    rows["exposure"] = np.minimum(random.uniform(0.1, 2, len(rows)), 1)
    rate = (
        0.2
        * ZONES[rows.zone]
        * np.where(rows.zone == 1, shift, 1)
        * np.where(rows.age < 30, 1.6, 1)
    )
    if variance := book.hidden_variance:
        rate *= random.gamma(1 / variance, variance, POLICIES)[rows.id]
    counts = random.poisson(rate * rows.exposure * (1 + book.trend) ** (rows.year - 2020))
    claims = rows.loc[rows.index.repeat(counts), ["id", "year", "fuel"]]
    sizes = {  # each with a mean of 1
        "gamma": random.gamma(2, 0.5, len(claims)),
        "lognormal": random.lognormal(-(1.5**2) / 2, 1.5, len(claims)),
        "pareto": 0.5 * random.pareto(1.5, len(claims)),
    }
    amount = sizes[book.sizes] * np.where(claims.pop("fuel"), 1200, 800)
    return {"policies": rows, "claims": claims.assign(amount=amount)}
