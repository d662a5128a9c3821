"""Runs the benchmarks, and prints each figure beside its target: python -m benchmarks [JOB...]

For a quick look, BENCH_ROWS=100000 takes fewer policies and BENCH_REPEATS=1 runs each job once.
The targets are meant for the defaults, 10 million and 3.
"""

import platform
import sys
from importlib.metadata import version

import psutil

from benchmarks import catalogue, commands, engine, monitoring, scoring, storage, studies, two_files
from benchmarks.accuracy import accuracy
from benchmarks.harness import ROWS, verdicts
from benchmarks.quotes import quotes
from benchmarks.search import search_finds, wide_search

PACKAGES = ("pyspark", "duckdb", "glum", "statsmodels")
JOBS = (
    *(engine.peers, engine.modes, engine.dataframes, engine.passes, engine.models),
    *(two_files.two_files, two_files.two_files_on_spark, two_files.two_files_in_catalog),
    *(scoring.scoring, scoring.dataframe_scoring, scoring.untidy_scoring),
    quotes,
    *(commands.commands, commands.wide_fit, commands.belgium, commands.demo),
    *(monitoring.monitoring, monitoring.monitoring_flags),
    *(storage.object_store, storage.catalog),
    *(engine.scale, two_files.two_files_at_scale),
    *(catalogue.families, catalogue.random_effects, studies.bias, studies.hidden_factors),
    accuracy,
    *(search_finds, wide_search),
)


def main(names: list[str]) -> None:
    jobs = {job.__name__: job for job in JOBS}
    if unknown := set(names) - set(jobs):
        sys.exit(f"There is no job {', '.join(unknown)}. Choose from {', '.join(jobs)}.")
    memory = psutil.virtual_memory().total / 2**30
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    print(f"{psutil.cpu_count()} cores, {memory:.0f} GB, {platform.machine()}; {packages}")
    print(f"{ROWS:,} policies\n")
    print("| job | seconds | whole process | driver GB | all GB |\n|---|--:|--:|--:|--:|")
    try:
        for name in names or jobs:
            jobs[name]()
    finally:
        print("\n| job | measured | target | |\n|---|--:|---|---|", *verdicts, sep="\n")


main(sys.argv[1:])
