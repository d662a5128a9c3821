import itertools
import os

import pytest


@pytest.fixture(scope="session")
def connect_port(spark):
    if os.name != "posix":
        pytest.skip("forks processes, and signals them")
    from tests.jobs.processes import start_server

    return start_server(spark)


@pytest.fixture
def start(connect_port, tmp_path):
    """Starts `sparkrate ...` in another process, on Spark Connect."""
    from tests.jobs.processes import Client

    numbers, clients = itertools.count(), []

    def start(*arguments, port=connect_port, at_write=(0, None)):
        clients.append(Client(port, tmp_path / f"{next(numbers)}.log", arguments, at_write))
        return clients[-1]

    yield start
    for client in clients:
        client.process.kill()
