"""Runs the benchmarks, and prints each figure beside its target: python -m benchmarks [JOB...]"""

import platform
import sys
from importlib.metadata import version

import psutil

from benchmarks import catalogue, engine, studies
from benchmarks.harness import verdicts

JOBS = (
    *(engine.peers, engine.modes, engine.passes, engine.models),
    *(engine.scoring, engine.commands, engine.scale),
    *(catalogue.families, catalogue.random_effects, studies.bias, studies.hidden_factors),
)


def main(names: list[str]) -> None:
    jobs = {job.__name__: job for job in JOBS}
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
