"""The `sqlite` sink."""

from ropewalk.api import Sink, hookimpl
from ropewalk_sqlite.sink import SqliteSink


@hookimpl
def register_sinks() -> list[type[Sink]]:
    return [SqliteSink]
