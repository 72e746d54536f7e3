"""Subscriber and equipment trace files."""

from ropewalk.api import Format, Simulator, hookimpl
from ropewalk_ue_trace.decode import UeTraceFormat
from ropewalk_ue_trace.simulate import UeTraceSimulator

REQUIRES = ["l3"]


@hookimpl
def register_formats() -> list[type[Format]]:
    return [UeTraceFormat]


@hookimpl
def register_simulators() -> list[type[Simulator]]:
    return [UeTraceSimulator]
