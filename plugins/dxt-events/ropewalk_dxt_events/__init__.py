"""DXT events. A plugin for one event group can subclass `EventFormat`, and set `name` and `protocols`."""

from ropewalk.api import Format, Simulator, hookimpl
from ropewalk_dxt_events.decode import EventFormat
from ropewalk_dxt_events.simulate import EventSimulator

__all__ = ["EventFormat"]

REQUIRES = ["dxt"]


@hookimpl
def register_formats() -> list[type[Format]]:
    return [EventFormat]


@hookimpl
def register_simulators() -> list[type[Simulator]]:
    return [EventSimulator]
