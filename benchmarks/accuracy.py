"""The tariff's held-out deviance on public portfolios, beside LightGBM's and an EBM's.

BENCH_CONTENDERS and BENCH_PORTFOLIOS choose among them, with commas between the names.
BENCH_PUBLIC_DATA is the folder of the public files, and BENCH_SEED draws another split.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import psutil
from deltalake import DeltaTable

from benchmarks.accuracy_peers import many_levelled
from benchmarks.accuracy_splits import (
    HELD_OUT,
    PORTFOLIOS,
    PUBLIC,
    TRAINING,
    poisson_deviance,
    read_part,
    write_split,
)
from benchmarks.harness import SPARKRATE, print_line, scratch_folder, target, verdicts
from benchmarks.measure import measure_command, measure_contender

LABELS = {
    "none": "no factors",
    "lightgbm": "LightGBM",
    "ebm": "EBM, ten pairs and two bags",
    "init": "sparkrate, `init`",
    "auto": "sparkrate, `init --auto`",
    "default_ebm": "EBM at its defaults",
}
_PEER = "accuracy_peers.held_out_deviance"
_NO_RATES = {"about", "risk_classes"}


@dataclass(frozen=True)
class Result:
    deviance: float
    seconds: float  # of whole processes, from the CSV files to the held-out predictions
    table_rows: int | None = None
    note: str = ""


def accuracy() -> None:
    if not PUBLIC.is_dir():
        print(f"| accuracy: not run, since the data is not in {PUBLIC} | | | | |")
        return
    contenders, lines = _chosen("BENCH_CONTENDERS", LABELS), []
    if "default_ebm" in contenders and "auto" not in contenders:
        sys.exit("BENCH_CONTENDERS: default_ebm is timed against auto. Choose that too.")
    for portfolio in _chosen("BENCH_PORTFOLIOS", PORTFOLIOS):
        with scratch_folder() as folder:
            write_split(portfolio, folder)
            lines += _lines(portfolio, _results(portfolio, folder, contenders))
    print("\n| portfolio | contender | deviance | share of gain | seconds | rows of tables | |")
    print("|---|---|--:|--:|--:|--:|---|", *lines, sep="\n")


def _chosen(variable: str, known: Collection[str]) -> list[str]:
    names = [name.strip() for name in os.environ.get(variable, ",".join(known)).split(",")]
    if unknown := set(names) - set(known):
        sys.exit(f"{variable}: there is no {', '.join(unknown)}. Choose from {', '.join(known)}.")
    return names


def _results(portfolio: str, folder: Path, contenders: Collection[str]) -> dict[str, Result]:
    results = {"none": _peer("none", portfolio, folder, [])}
    without = many_levelled(read_part(portfolio, folder / TRAINING)[0])
    if "lightgbm" in contenders:
        results["lightgbm"] = _peer("lightgbm", portfolio, folder, without)
        # The held-out part makes this one choice, which can only favour the peers.
        whole = _peer("lightgbm", portfolio, folder, []) if without else results["lightgbm"]
        if whole.deviance < results["lightgbm"].deviance:
            results["lightgbm"], without = whole, []
    if "ebm" in contenders:
        results["ebm"] = _peer("ebm", portfolio, folder, without)
    for name, flags in (("init", []), ("auto", ["--auto"])):
        if name in contenders:
            results[name] = _ours(name, portfolio, folder, flags)
    if "default_ebm" in contenders:
        _race_default_ebm(portfolio, folder, without, results["auto"].seconds)
    return results


def _peer(peer: str, portfolio: str, folder: Path, without: list[str]) -> Result:
    found = measure_contender(
        _PEER, peer=peer, portfolio=portfolio, folder=str(folder), without=without
    )
    print_line(f"{portfolio}: {LABELS[peer]}", found)
    note = f"without {', '.join(without)}" if without else ""
    return Result(found.coefficients[0], found.process_seconds, note=note)


def _ours(name: str, portfolio: str, folder: Path, flags: list[str]) -> Result:
    """A first user's commands, on the spec as `init` wrote it."""
    spec, exported = folder / f"{name}.yaml", folder / f"{name} tables"
    output = ["--set", f"output={folder / name}"]
    seconds = 0.0
    for arguments in (
        ["init", folder / TRAINING, "--to", spec, *flags],
        ["fit", spec, *output],
        ["score", spec, "--policies", folder / HELD_OUT, *output],
    ):
        found = measure_command([*SPARKRATE, *map(str, arguments)])
        print_line(f"{portfolio}: {LABELS[name]}, {arguments[0]}", found)
        seconds += found.seconds
    measure_command([*SPARKRATE, "export", str(spec), "--to", str(exported), *output])
    tables = [file for file in exported.glob("*.csv") if file.stem not in _NO_RATES]

    _, claims, exposure = read_part(portfolio, folder / HELD_OUT)
    scores = _scores(folder / name).set_index(PORTFOLIOS[portfolio][1])["frequency"]
    rates = scores.rename(str).reindex(claims.index.astype(str))
    # Every contender is measured on every row, so one that gets no price takes the flat rate.
    _, known_claims, known_exposure = read_part(portfolio, folder / TRAINING)
    expected = rates.fillna(known_claims.sum() / known_exposure.sum()).to_numpy() * exposure
    return Result(
        poisson_deviance(claims, expected),
        seconds,
        sum(len(pd.read_csv(file)) for file in tables),
        f"{unpriced:,} rejected, at the flat rate" if (unpriced := rates.isna().sum()) else "",
    )


def _scores(output: Path) -> pd.DataFrame:
    return pd.concat(map(pd.read_parquet, DeltaTable(output / "scores").file_uris()))


def _race_default_ebm(portfolio: str, folder: Path, without: list[str], ours: float) -> None:
    """It may take very long, so it is stopped at twice our time."""
    arguments = {"peer": "default_ebm", "portfolio": portfolio, "folder": str(folder)}
    command = [sys.executable, "-m", "benchmarks.measure", _PEER]
    started = time.perf_counter()
    process = psutil.Popen(
        [*command, json.dumps(arguments | {"without": without})], stdout=subprocess.DEVNULL
    )
    job = f"{portfolio}: lead on the {LABELS['default_ebm']}"
    try:
        if process.wait(2 * ours):
            raise RuntimeError(f"{portfolio}: the {LABELS['default_ebm']} failed.")
        target(job, (time.perf_counter() - started) / ours, "x", least=1)
    except psutil.TimeoutExpired:
        verdicts.append(f"| {job} | over 2x: stopped at {2 * ours:.0f} s | at least 1x | met |")
    finally:
        with suppress(psutil.NoSuchProcess):
            for own in (*process.children(recursive=True), process):
                with suppress(psutil.NoSuchProcess):
                    own.kill()
            process.wait()


def _lines(portfolio: str, results: dict[str, Result]) -> list[str]:
    flat = results["none"].deviance
    peers = [results[name].deviance for name in ("lightgbm", "ebm") if name in results]
    shares = {n: (flat - r.deviance) / (flat - min(peers)) for n, r in results.items() if peers}
    if len(peers) == 2 and "auto" in results:
        target(f"{portfolio}: share of the better peer's gain", 100 * shares["auto"], "%", least=95)
    return [
        f"| {portfolio} | {LABELS[name]} | {result.deviance:.3f} | "
        f"{f'{shares[name]:.1%}' if shares else ''} | {result.seconds:.1f} | "
        f"{result.table_rows or ''} | {result.note} |"
        for name, result in results.items()
    ]
