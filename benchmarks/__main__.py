"""Runs the benchmarks, and prints each figure beside its target: python -m benchmarks [JOB...]"""

import platform
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import yaml

from benchmarks.contenders import spec_for
from benchmarks.measure import Measurement, measure_command, measure_contender
from benchmarks.workloads import DATA, factors, folder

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


def peer(contender: str, workload: str, rows: int = ROWS) -> Measurement:
    arguments = {"path": str(folder(workload, rows)), "workload": workload}
    label = f"{workload}, {rows // 10**6} M: {contender.replace('_', ' ')}"
    return report(label, lambda: measure_contender(contender, **arguments))


def target(job: str, figure: float, unit: str, *, least: float = 0, most: float = np.inf) -> None:
    wanted = f"at least {least:g}{unit}" if least else f"at most {most:g}{unit}"
    met = "met" if least <= figure <= most else "MISSED"
    verdicts.append(f"| {job} | {figure:.2f}{unit} | {wanted} | {met} |")


def race(job: str, own: Measurement, other: Measurement, least: float) -> None:
    np.testing.assert_allclose(own.coefficients, other.coefficients, atol=AGREEMENT, err_msg=job)
    target(job, other.seconds / own.seconds, "x", least=least)


def peers() -> None:
    for workload, mode, lead in (("narrow", "auto", (15, 2)), ("wide", "distributed", (8, 1.5))):
        own = ours(workload, mode)
        race(
            f"Poisson, {workload}, {mode}: lead on MLlib", own, peer("mllib_fit", workload), lead[0]
        )
        race(f"Poisson, {workload}, {mode}: lead on glum", own, peer("glum_fit", workload), lead[1])


def modes() -> None:
    for workload in ("narrow", "wide"):
        for variant in list(VARIANTS)[:4]:
            own = ours(workload, variant).coefficients
            np.testing.assert_allclose(own, ours(workload, "auto").coefficients, atol=1e-8, rtol=0)


def models() -> None:
    for workload, variant, single, most in (
        ("narrow", "10 folds", "auto", 2),
        ("wide", "10 folds", "auto", 2),
        ("wide", "distributed, 10 folds", "distributed", 2),
        ("narrow", "zip", "auto", 3),
        ("wide", "hglm", "auto", 3),
        ("wide", "distributed, hglm", "distributed", 3),
    ):
        ratio = ours(workload, variant).seconds / ours(workload, single).seconds
        target(f"{workload}, {variant}: against one Poisson fit", ratio, "x", most=most)
    small = ROWS // 10
    own, other = ours("narrow", "zip", small), peer("statsmodels_zip", "narrow", small)
    race("ZIP, narrow, 1 M: lead on statsmodels", own, other, 10)


def scoring() -> None:
    path = str(folder("wide", ROWS))
    with tempfile.TemporaryDirectory(dir=DATA) as output:
        spec = Path(output, "spec.yaml")
        spec.write_text(yaml.safe_dump(spec_for(path, "wide", output)))
        report(
            "wide, 10 M: `sparkrate fit`, all tables",
            lambda: measure_command([*SPARKRATE, "fit", str(spec)]),
        )
        arguments = {"path": path, "workload": "wide", "output": output}
        own = report(
            "wide, 10 M: sparkrate, score",
            lambda: measure_contender("sparkrate_score", **arguments),
        )
    target(
        "Scoring, wide: against a plain copy",
        own.seconds / peer("plain_copy", "wide").seconds,
        "x",
        most=1.5,
    )


def commands() -> None:
    terms = factors("narrow")
    with tempfile.TemporaryDirectory(dir=DATA) as scratch:
        output, spec = Path(scratch, "out"), Path(scratch, "spec.yaml")
        candidates = {
            "glm": {"terms": terms},
            "zip": {"family": "zip", "terms": terms},
            "hglm": {"terms": terms[:-1], "random": {terms[-1]: "gamma"}},
        }
        entries = spec_for(str(folder("narrow", ROWS)), "narrow", str(output))
        spec.write_text(yaml.safe_dump(entries | {"frequency": candidates, "bonus_malus": True}))

        def afresh(*arguments: str) -> Measurement:
            shutil.rmtree(output, ignore_errors=True)
            return measure_command([*SPARKRATE, *arguments])

        fit = report(
            "narrow, 10 M: `sparkrate fit`, 3 candidates", lambda: afresh("fit", str(spec))
        )
        demo = report("`sparkrate demo`", lambda: afresh("demo", "--to", str(output)))
    target("The whole `fit` command, narrow", fit.seconds, " s", most=60)
    target("The demo", demo.seconds, " s", most=45)


def scale() -> None:
    for workload in ("narrow", "wide"):
        for mode in ("auto", "distributed"):
            large, job = ours(workload, mode, 10 * ROWS), f"100 M, {workload}, {mode}"
            target(
                f"{job}: against 10 M", large.seconds / ours(workload, mode).seconds, "x", most=11
            )
            target(f"{job}: Python driver", large.driver_gb, " GB", most=2)


def main(names: list[str]) -> None:
    jobs = {job.__name__: job for job in (peers, modes, models, scoring, commands, scale)}
    if unknown := set(names) - set(jobs):
        sys.exit(f"There is no job {', '.join(unknown)}. Choose from {', '.join(jobs)}.")
    memory = psutil.virtual_memory().total / 2**30
    packages = ", ".join(f"{name} {version(name)}" for name in ("pyspark", "glum", "statsmodels"))
    print(f"{psutil.cpu_count()} cores, {memory:.0f} GB, {platform.machine()}; {packages}\n")
    print("| job | seconds | whole process | driver GB | all GB |\n|---|--:|--:|--:|--:|")
    try:
        for name in names or jobs:
            jobs[name]()
    finally:
        print("\n| job | measured | target | |\n|---|--:|---|---|", *verdicts, sep="\n")


main(sys.argv[1:])
