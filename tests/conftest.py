import gc
import os
import sys

import pytest
from hypothesis import settings

from sparkrate.cli.main import main
from sparkrate.compute import machine
from sparkrate.compute.session import spark_session
from tests.support import INTERPRETED, ROOT

# The tests' JVMs run each piece of code a few times on little data. The optimising compiler
# would take a core, and never earn it back.
os.environ.setdefault(
    "JAVA_TOOL_OPTIONS",
    "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseParallelGC "
    "-XX:MetaspaceSize=256m -XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote",
)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# A test gets each of these marks from the fixture of the same name.
MARKS = {
    "spark": "uses the Spark session that the tests share",
    "java": "needs Java, pyspark or Delta's jars, but not the shared session",
}
# What the shared session has beyond sparkrate's own settings.
SESSION_SETTINGS = {
    "spark.python.daemon.module": "tests.worker_daemon",
    "spark.executorEnv.PYTHONPATH": ROOT,
    **INTERPRETED,
}


def pytest_addoption(parser):
    parser.addoption(
        "--no-spark",
        action="store_true",
        help="leave out the tests that need Spark or Java, and fail any other that asks for them",
    )


def pytest_configure(config):
    for name, meaning in MARKS.items():
        config.addinivalue_line("markers", f"{name}: {meaning}")
    if config.option.no_spark:
        forbid_spark(config)


def forbid_spark(config):
    def refuse():
        pytest.fail("This test needs Spark. Give it the fixture `spark`, so that it is marked.")

    patch = pytest.MonkeyPatch()
    config.add_cleanup(patch.undo)
    patch.setattr(machine, "require_spark", refuse)
    patch.setitem(sys.modules, "pyspark", None)  # as if it were not installed
    patch.setenv("JAVA_HOME", os.devnull)  # for the processes that tests start
    patch.delenv("SPARK_REMOTE", raising=False)


@pytest.hookimpl(tryfirst=True)  # before -m and xdist read the marks
def pytest_collection_modifyitems(config, items):
    for item in items:
        for name in MARKS.keys() & item.fixturenames:
            item.add_marker(name)
    if config.option.no_spark:
        config.hook.pytest_deselected(items=[item for item in items if mark_of(item)])
        items[:] = [item for item in items if not mark_of(item)]
    if hasattr(config, "workerinput"):
        share_out(items)


def mark_of(item):
    return next((name for name in MARKS if item.get_closest_marker(name)), None)


def share_out(items):
    """For xdist: one worker takes all tests of the shared session, so that only one JVM warms up.

    The other starts with the cluster. The rest go file by file to whichever worker is free.
    """
    order = [*MARKS, None]
    items.sort(key=lambda item: order.index(mark_of(item)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(mark_of(item) or item.path.stem))


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through every imported module again


@pytest.fixture(scope="session")
def spark():
    options = [f'-D{key}="{value}"' for key, value in SESSION_SETTINGS.items()]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAVA_TOOL_OPTIONS", " ".join(options), prepend=" ")
        return spark_session()


@pytest.fixture(autouse=True)
def spark_if_marked(request):
    """For `pytest.param(..., marks=pytest.mark.spark)`, where only some cases need Spark."""
    if request.node.get_closest_marker("spark"):
        request.getfixturevalue("spark")


@pytest.fixture(scope="session")
def java():
    return machine.find_java()


@pytest.fixture
def command(capsys):
    """Runs `sparkrate ...` in this process, and returns its exit status, output and errors."""

    def run(*arguments):
        try:
            main([str(argument) for argument in arguments])
            status = 0
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
