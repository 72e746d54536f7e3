"""The `parquet` sink: a lake, in folders by table and day."""

from ropewalk.api import Sink, hookimpl
from ropewalk_parquet.sink import ParquetSink


@hookimpl
def register_sinks() -> list[type[Sink]]:
    return [ParquetSink]
