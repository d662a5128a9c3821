"""With a local output, storing and managing runs neither starts Java nor looks for it."""

import os
import subprocess
import sys

import pytest

from tests.jobs.outputs import BOOK, rows_by_run, write_spec

SCRIPT = """
import sys
from sparkrate.cli.main import main
from sparkrate.pricing.classes import ranking

ranking.ALL_COMBINATIONS = 10  # so that the cells and their ranking are large tables
for line in sys.stdin:
    command, *options = line.split()
    main([command, "spec.yaml", *options])
"""
COMMANDS = """\
fit --run-id old
fit --run-id new
fit --run-id new
promote
score --run-id night
score --run-id night
runs
show risk_classes --limit 3
report --to report.html
export --to tariff.xlsx
prune --keep 1
"""


@pytest.mark.slow
def test_a_run_from_its_retry_to_its_pruning(tmp_path):
    spec = write_spec(tmp_path)
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        input=COMMANDS,
        cwd=tmp_path,
        env=os.environ | {"JAVA_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Removed old" in done.stdout
    rows = rows_by_run(spec)
    assert set(rows) == {"new", "night"}
    assert (rows["new"]["cells"], rows["night"]["scores"]) == (4 * 2 * 3, len(BOOK))
