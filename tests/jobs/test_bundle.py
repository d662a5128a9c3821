"""What can be checked of the Databricks bundle without a workspace."""

import tomllib

import pytest
import typer
import yaml

from sparkrate.cli.main import app
from sparkrate.cli.options import overrides_of
from sparkrate.spec.load import load_spec
from sparkrate.store.delta import Tables
from sparkrate.store.run_writer import RunWriter
from tests.support import ROOT, spec_for

JOBS = yaml.safe_load((ROOT / "jobs" / "databricks.yml").read_text())["resources"]["jobs"]
TASKS = {task["task_key"]: task for job in JOBS.values() for task in job["tasks"]}


@pytest.mark.parametrize("name", ["score", "prune", "monitor", "fit"])
def test_each_task_is_a_command_of_the_wheel(name):
    task = TASKS[name]["python_wheel_task"]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert task["package_name"] == project["name"]
    assert task["entry_point"] in project["scripts"]
    step, *arguments = (each.replace("{{job.run_id}}", "8" * 18) for each in task["parameters"])
    given = typer.main.get_command(app).commands[step].make_context(step, arguments).params
    spec = load_spec(spec_for(), overrides_of(given["settings"]))
    if TASKS[name].get("max_retries"):
        assert RunWriter(Tables(spec.output), spec, step, given["run_id"]).run_id.endswith("8" * 18)
