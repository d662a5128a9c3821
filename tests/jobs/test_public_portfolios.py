"""Public portfolios from raw files to scores and a report, without Java and on a cluster."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack

import pandas as pd
import pytest

import sparkrate
from sparkrate.api.run import stored_run
from tests.jobs.cluster import Cluster
from tests.support import SHARED, needs_public_data

pytestmark = [needs_public_data, pytest.mark.long]

# With their rows and claims, as the data's own notes give them.
PORTFOLIOS = {
    "belgium": ("belgium_1997.csv.gz", 163_212, None),
    "france": ("france_policies.csv.gz", 100_000, 14_243),
    "mtpl2": ("mtpl2_policies.csv.gz", 677_991, 26_444),
}
SCRIPT = """
import json, sys
from sparkrate.cli.main import main

for arguments in json.loads(sys.argv[1]):
    main(arguments)
"""


def commands(folder, output, *settings):
    for name in PORTFOLIOS:
        given = [str(folder / f"{name}.yaml"), "--set", f"output={output}/{name}", *settings]
        yield ["fit", *given]
        yield ["score", *given]
        yield ["report", *given, "--to", str(folder / output / f"{name}.html")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With the specs that `init` writes, and their results in `here`."""
    folder = tmp_path_factory.mktemp("public")
    (folder / "commands.py").write_text(SCRIPT)
    starts = [
        ["init", str(SHARED / "data" / file), "--to", str(folder / f"{name}.yaml")]
        for name, (file, *_) in PORTFOLIOS.items()
    ]
    steps = json.dumps([*starts, *commands(folder, "here")])
    without_java = os.environ | {"JAVA_HOME": str(folder)}
    subprocess.run([sys.executable, folder / "commands.py", steps], check=True, env=without_java)
    return folder


def run_of(folder, name, output, kind):
    overrides = {"output": f"{output}/{name}"}
    return stored_run(sparkrate.open_run(folder / f"{name}.yaml", kind=kind, overrides=overrides))


@pytest.mark.parametrize("name", PORTFOLIOS)
def test_without_java(folder, name):
    _, rows, claims = PORTFOLIOS[name]
    fit, score = (run_of(folder, name, "here", kind) for kind in ("fit", "score"))
    assert (fit.record["rows_read"], score.count("scores")) == (rows, rows)
    assert claims in (None, fit.record["claims_read"])
    assert "<svg" in (folder / "here" / f"{name}.html").read_text()


def test_a_cluster_gives_the_same(java, folder):
    with ExitStack() as cleanup:
        cluster = Cluster(folder, cleanup)
        steps = json.dumps(list(commands(folder, "there", "--set", "engine.mode=distributed")))
        job = cluster.submit("all", steps, script=folder / "commands.py")
        job.wait(1500)
        cluster.finish("all", job)
    for name in PORTFOLIOS:
        assert "<svg" in (folder / "there" / f"{name}.html").read_text()
        for kind, table in [
            *(("fit", table) for table in ("coefficients", "risk_classes", "rejects")),
            *(("score", table) for table in ("scores", "drift")),
        ]:
            here, there = (run_of(folder, name, output, kind) for output in ("here", "there"))
            assert (here.record["mode"], there.record["mode"]) == ("driver", "distributed")
            frames = [run.rows(table).to_pandas() for run in (here, there)]
            labels = list(frames[0].select_dtypes(exclude=float).columns)
            in_order = (frame.sort_values(labels, ignore_index=True) for frame in frames)
            pd.testing.assert_frame_equal(*in_order, rtol=1e-7, atol=1e-9, obj=f"{name} {table}")
