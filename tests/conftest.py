import pytest
from hypothesis import settings

from sparkrate.cli.main import main
from sparkrate.runtime.session import spark_session

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def spark():
    return spark_session()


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
