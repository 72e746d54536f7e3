"""The `kafka` sink and source: records for others to read, or raw chunks from one ropewalk to the next."""

from ropewalk.api import Sink, Source, hookimpl
from ropewalk_kafka.sink import KafkaSink
from ropewalk_kafka.source import KafkaSource


@hookimpl
def register_sinks() -> list[type[Sink]]:
    return [KafkaSink]


@hookimpl
def register_sources() -> list[type[Source]]:
    return [KafkaSource]
