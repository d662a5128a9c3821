"""Runs contenders, prints their lines, and keeps each figure beside its target."""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from benchmarks.measure import Measurement, measure_command, measure_contender
from benchmarks.workloads import DATA, folder

ROWS = int(os.environ.get("BENCH_ROWS", 10_000_000))
REPEATS = int(os.environ.get("BENCH_REPEATS", 3))
# Only jobs shorter than this are repeated. The middle time counts.
REPEATED_UNDER_SECONDS = 60
# The peers stop at their own, looser tolerances.
AGREEMENT = 1e-4
SPARKRATE = [sys.executable, "-m", "sparkrate"]
VARIANTS: dict[str, dict[str, Any]] = {
    "auto": {},
    "distributed": {"mode": "distributed"},
    "auto, from a DataFrame": {"through_jvm": True},
    "distributed, from a DataFrame": {"mode": "distributed", "through_jvm": True},
    "auto, from a derived DataFrame": {"through_jvm": True, "derived": True},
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


class Job(NamedTuple):
    label: str
    measure: Callable[[], Measurement]


def in_turn(*jobs: Job) -> list[Measurement]:
    """A machine's speed drifts, so the jobs that are compared take turns."""
    runs = [[job.measure()] for job in jobs]
    for _ in range(REPEATS - 1):
        for job, own in zip(jobs, runs, strict=True):
            if own[0].seconds < REPEATED_UNDER_SECONDS:
                own.append(job.measure())
    middles = []
    for job, own in zip(jobs, runs, strict=True):
        own.sort(key=lambda run: run.seconds)
        middles.append(middle := own[len(own) // 2])
        span = f" ({own[0].seconds:.2f} to {own[-1].seconds:.2f})" if len(own) > 1 else ""
        print_line(job.label, middle, span)
    return middles


def print_line(label: str, found: Measurement, span: str = "") -> None:
    times = f"{found.seconds:.2f}{span} | {found.process_seconds:.1f}"
    print(f"| {label} | {times} | {found.driver_gb:.2f} | {found.total_gb:.2f} |", flush=True)


def cold(job: Job) -> Job:
    """The job timed as a command is: with its imports and Spark's start."""

    def measure() -> Measurement:
        found = job.measure()
        return replace(found, seconds=found.process_seconds)

    return Job(job.label, measure)


def command(label: str, *arguments: object, clearing: Path | None = None) -> Job:
    """`sparkrate ...`, each time without what an earlier run left in the folder `clearing`."""

    def measure() -> Measurement:
        if clearing:
            shutil.rmtree(clearing, ignore_errors=True)
        return measure_command([*SPARKRATE, *map(str, arguments)])

    return Job(label, measure)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Beside the data, since the system's temporary folder may be in memory."""
    DATA.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=DATA) as path:
        yield Path(path)


def saved(spec: dict[str, Any]) -> Path:
    """The spec as a file beside its output."""
    path = Path(spec["output"]).with_suffix(".yaml")
    path.write_text(yaml.safe_dump(spec))
    return path


def title(workload: str, rows: int = ROWS) -> str:
    return f"{workload}, {rows / 10**6:g} M"


def ours(workload: str, variant: str, rows: int = ROWS) -> Job:
    arguments = {"path": str(folder(workload, rows)), "workload": workload, **VARIANTS[variant]}
    label = f"{title(workload, rows)}: sparkrate, {variant}"
    return Job(label, lambda: measure_contender("sparkrate_fit", **arguments))


def peer(contender: str, workload: str, rows: int = ROWS, **options: Any) -> Job:
    arguments = {"path": str(folder(workload, rows)), "workload": workload, **options}
    label = f"{title(workload, rows)}: {contender.replace('_', ' ')} {options or ''}"
    return Job(label, lambda: measure_contender(contender, **arguments))


def against_one_fit(workload: str, single: str, most: dict[str, float]) -> None:
    """`most` has each variant's target."""
    one, *others = in_turn(*(ours(workload, variant) for variant in (single, *most)))
    for variant, own in zip(most, others, strict=True):
        job = f"{workload}, {variant}: against one Poisson fit"
        target(job, own.seconds / one.seconds, "x", most=most[variant])


def target(job: str, figure: float, unit: str, *, least: float = 0, most: float = np.inf) -> None:
    wanted = f"at least {least:g}{unit}" if least else f"at most {most:g}{unit}"
    met = "met" if least <= figure <= most else "MISSED"
    verdicts.append(f"| {job} | {figure:.2f}{unit} | {wanted} | {met} |")


def race(job: str, own: Measurement, other: Measurement, least: float) -> None:
    _check_agreement(job, own, other)
    target(job, other.seconds / own.seconds, "x", least=least)


def keep_up(job: str, own: Measurement, other: Measurement, most: float) -> None:
    """As `race`, for a target that is a multiple of the other's time."""
    _check_agreement(job, own, other)
    target(job, own.seconds / other.seconds, "x", most=most)


def _check_agreement(job: str, own: Measurement, other: Measurement) -> None:
    np.testing.assert_allclose(
        own.coefficients, other.coefficients, rtol=0, atol=AGREEMENT, err_msg=job
    )
