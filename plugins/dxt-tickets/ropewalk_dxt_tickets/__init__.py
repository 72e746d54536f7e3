"""DXT interval tickets, types 1 to 4."""

from ropewalk.api import Format, Simulator, hookimpl
from ropewalk_dxt_tickets.decode import TicketFormat
from ropewalk_dxt_tickets.simulate import TicketSimulator

REQUIRES = ["dxt"]


@hookimpl
def register_formats() -> list[type[Format]]:
    return [TicketFormat]


@hookimpl
def register_simulators() -> list[type[Simulator]]:
    return [TicketSimulator]
