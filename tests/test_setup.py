"""A new machine: what is missing is named, and the built package runs by itself."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sparkrate import SparkrateError
from sparkrate.compute import jars
from tests.support import ROOT


def demo(folder, **environment):
    arguments = [sys.executable, "-m", "sparkrate", "demo"]
    return subprocess.run(
        arguments, cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )


@pytest.mark.slow
def test_the_built_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT],
        check=True,
    )
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path, "zip")  # first on the path of -m
    done = demo(tmp_path, JAVA_HOME=str(tmp_path))  # it needs no Java
    assert done.returncode == 0, done.stderr
    assert "Bonus-malus scale" in done.stdout
    assert "rows scored" in done.stdout
    assert "Fitting zip" in done.stderr
    assert "WARN" not in done.stdout + done.stderr
    assert (tmp_path / "out" / "demo" / "out" / "scores" / "_delta_log").is_dir()


@pytest.mark.java  # without pyspark, the message would be about that
def test_missing_java(tmp_path):
    command = [sys.executable, "-m", "sparkrate", "init", "table:policies"]
    environment = os.environ | {"JAVA_HOME": str(tmp_path)}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 1
    assert "Install Java 17" in done.stderr
    assert "Traceback" not in done.stderr


def test_missing_spark(tmp_path):
    script = "import sys; sys.modules['pyspark'] = None; import sparkrate.__main__"
    done = subprocess.run([sys.executable, "-c", script, "jars"], capture_output=True, text=True)
    assert done.returncode == 1
    assert "sparkrate[spark]" in done.stderr


@pytest.fixture
def bare_machine(java, tmp_path, monkeypatch):
    """No cache, no Maven repository, and no resolver that works."""
    real = jars.delta_jars()
    monkeypatch.delenv("SPARKRATE_JARS", raising=False)
    monkeypatch.setenv("SPARKRATE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    monkeypatch.setattr(jars, "_fetch_commands", lambda *_: [[sys.executable, "-c", "exit(1)"]])
    return real


def test_jars_that_cannot_be_fetched(bare_machine, tmp_path, monkeypatch):
    with pytest.raises(SparkrateError, match=r"(?s)Could not fetch .*io\.delta.*SPARKRATE_JARS"):
        jars.delta_jars()
    monkeypatch.setenv("SPARKRATE_JARS", str(tmp_path))
    with pytest.raises(SparkrateError, match="lacks delta-spark"):
        jars.delta_jars()
    monkeypatch.setenv("SPARKRATE_JARS", str(bare_machine[0].parent))
    assert jars.delta_jars() == bare_machine


def test_jars_are_kept_once_found(bare_machine, tmp_path):
    for jar, real in zip(jars.needed_jars(), bare_machine, strict=True):
        folder = tmp_path / ".m2/repository/io/delta" / jar.artifact / jar.version
        folder.mkdir(parents=True)
        shutil.copy(real, folder)
    first = jars.delta_jars()
    shutil.rmtree(tmp_path / ".m2")
    assert jars.delta_jars() == first
    assert first[0].read_bytes() == bare_machine[0].read_bytes()
