import uuid
from contextlib import ExitStack, closing

import pytest

from helpers.servers import query
from ropewalk.api import SinkContext
from ropewalk_postgres import PostgresSink


@pytest.fixture(scope="session")
def shared_database(postgres):
    return postgres.database()


@pytest.fixture
def url(shared_database):
    """Of a database whose schema `public` is empty. That is quicker than a new database."""
    query(shared_database, "DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    return shared_database


@pytest.fixture
def role(url):
    """The name of a role that may log in and use the schema, and nothing else."""
    name = f"role_{uuid.uuid4().hex}"
    query(url, f"CREATE ROLE {name} LOGIN; GRANT USAGE ON SCHEMA public TO {name}")
    return name


@pytest.fixture
def opened():
    """Opens sinks, each for a journal of its own unless one is named."""
    with ExitStack() as stack:

        def open(url, journal=None):
            context = SinkContext("pg", journal or uuid.uuid4().hex)
            sink = stack.enter_context(closing(PostgresSink(PostgresSink.Options(url=url), context)))
            sink.open()
            return sink

        yield open
