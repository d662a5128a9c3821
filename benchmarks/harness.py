"""Runs one contender, prints its line, and keeps each figure beside its target."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from benchmarks.measure import Measurement, measure_contender
from benchmarks.workloads import folder

ROWS = 10_000_000
# Jobs shorter than this are run three times, and the middle time counts.
REPEATED_UNDER_SECONDS = 20
# The peers stop at their own, looser tolerances.
AGREEMENT = 1e-4
SPARKRATE = [sys.executable, "-m", "sparkrate"]
VARIANTS: dict[str, dict[str, Any]] = {
    "auto": {},
    "distributed": {"mode": "distributed"},
    "auto, from a DataFrame": {"through_jvm": True},
    "distributed, from a DataFrame": {"mode": "distributed", "through_jvm": True},
    "10 folds": {"cross_validation": {"folds": 10}},
    "distributed, 10 folds": {"mode": "distributed", "cross_validation": {"folds": 10}},
    "zip": {"family": "zip"},
    "hglm": {"random": {"group": "gamma"}},
    "distributed, hglm": {"mode": "distributed", "random": {"group": "gamma"}},
    "negative binomial": {"family": "negative_binomial"},
    "hurdle": {"family": "hurdle_poisson"},
    "gamma": {"family": "gamma", "claim_amount": "claim_amount"},
    "tweedie": {"family": "tweedie", "claim_amount": "claim_amount", "power": 1.5},
    "gam": {"claim_count": "smooth_count", "splines": 12, "figure": "deviance"},
    "quantile": {"family": "quantile", "claim_count": None, "claim_amount": "single_claim"}
    | {"tau": 0.9, "bootstrap": 0, "figure": "check_loss"},
    **{
        f"{kind} effect by holder": {"claim_count": "holder_count", "random": {"holder": kind}}
        for kind in ("gamma", "normal")
    },
}
verdicts: list[str] = []


def report(label: str, measure: Callable[[], Measurement]) -> Measurement:
    runs = [measure()]
    if runs[0].seconds < REPEATED_UNDER_SECONDS:
        runs += [measure(), measure()]
    middle = sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
    times = f"{middle.seconds:.2f} | {middle.process_seconds:.1f}"
    print(f"| {label} | {times} | {middle.driver_gb:.2f} | {middle.total_gb:.2f} |", flush=True)
    return middle


@cache
def ours(workload: str, variant: str, rows: int = ROWS) -> Measurement:
    arguments = {"path": str(folder(workload, rows)), "workload": workload, **VARIANTS[variant]}
    label = f"{workload}, {rows // 10**6} M: sparkrate, {variant}"
    return report(label, lambda: measure_contender("sparkrate_fit", **arguments))


def peer(contender: str, workload: str, rows: int = ROWS, **options: Any) -> Measurement:
    arguments = {"path": str(folder(workload, rows)), "workload": workload, **options}
    label = f"{workload}, {rows // 10**6} M: {contender.replace('_', ' ')} {options or ''}"
    return report(label, lambda: measure_contender(contender, **arguments))


def target(job: str, figure: float, unit: str, *, least: float = 0, most: float = np.inf) -> None:
    wanted = f"at least {least:g}{unit}" if least else f"at most {most:g}{unit}"
    met = "met" if least <= figure <= most else "MISSED"
    verdicts.append(f"| {job} | {figure:.2f}{unit} | {wanted} | {met} |")


def race(job: str, own: Measurement, other: Measurement, least: float) -> None:
    np.testing.assert_allclose(own.coefficients, other.coefficients, atol=AGREEMENT, err_msg=job)
    target(job, other.seconds / own.seconds, "x", least=least)
