"""Tools for testing plugins, ours and others'."""

from ropewalk.testing.clock import ManualClock
from ropewalk.testing.daemon import Appliance, free_port, wait_until
from ropewalk.testing.formats import decode_bytes
from ropewalk.testing.golden import FormatConformance
from ropewalk.testing.sinks import SinkConformance

__all__ = [
    "Appliance",
    "FormatConformance",
    "ManualClock",
    "SinkConformance",
    "decode_bytes",
    "free_port",
    "wait_until",
]
