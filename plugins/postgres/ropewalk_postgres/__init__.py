"""The `postgres` sink: a database that several collectors can share."""

from ropewalk.api import Sink, hookimpl
from ropewalk_postgres.sink import PostgresSink


@hookimpl
def register_sinks() -> list[type[Sink]]:
    return [PostgresSink]
