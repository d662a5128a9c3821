"""The engine: a Poisson fit beside its peers, both modes, scoring, commands and scale."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import yaml

from benchmarks.contenders import spec_for
from benchmarks.harness import ROWS, SPARKRATE, VARIANTS, ours, peer, race, report, target
from benchmarks.measure import Measurement, measure_command, measure_contender
from benchmarks.workloads import DATA, factors, folder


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
        copy = peer("plain_copy", "wide")
        for mode in ("auto", "distributed"):
            own = report(
                f"wide, 10 M: sparkrate, score, {mode}",
                partial(measure_contender, "sparkrate_score", mode=mode, **arguments),
            )
            ratio = own.seconds / copy.seconds
            target(f"Scoring, wide, {mode}: against a plain copy", ratio, "x", most=1.5)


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
