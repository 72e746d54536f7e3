"""IPDR/SP 2.0 and 2.1 streams, and IPDR documents in XDR or XML."""

from ropewalk.api import Format, Simulator, Sink, Source, hookimpl
from ropewalk_ipdr.decode import IpdrFormat
from ropewalk_ipdr.document import DocumentSink
from ropewalk_ipdr.simulate import IpdrSimulator
from ropewalk_ipdr.source import IpdrSource


@hookimpl
def register_formats() -> list[type[Format]]:
    return [IpdrFormat]


@hookimpl
def register_sources() -> list[type[Source]]:
    return [IpdrSource]


@hookimpl
def register_sinks() -> list[type[Sink]]:
    return [DocumentSink]


@hookimpl
def register_simulators() -> list[type[Simulator]]:
    return [IpdrSimulator]
