"""Event-based monitoring from Ericsson's SAPC, EPG and SGSN-MME: streams and log files."""

from ropewalk.api import Format, Simulator, hookimpl
from ropewalk_ebm.decode import EbmFormat
from ropewalk_ebm.simulate import EbmSimulator


@hookimpl
def register_formats() -> list[type[Format]]:
    return [EbmFormat]


@hookimpl
def register_simulators() -> list[type[Simulator]]:
    return [EbmSimulator]
