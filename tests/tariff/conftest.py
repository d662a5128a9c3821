from functools import partial

import pytest

from tests.tariff import databases


@pytest.fixture(scope="package")
def postgres():
    if (programs := databases.postgres_programs()) is None:
        pytest.skip("PostgreSQL is not installed. On Debian: apt-get install postgresql")
    with databases.postgres_server(programs) as connection:
        yield connection


@pytest.fixture
def database(request):
    """Gives a dialect's function from a statement and an Arrow table to the result."""

    def of(dialect):
        if dialect == "duckdb":
            return databases.in_duckdb
        return partial(getattr(databases, f"in_{dialect}"), request.getfixturevalue(dialect))

    return of
