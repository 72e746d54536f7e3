"""The options of the format."""

from typing import Literal

from ropewalk.api import TimeZone
from ropewalk_l3 import L3Options


class UeTraceOptions(L3Options):
    times: Literal["utc", "local"] = "utc"
    """What the times in the files are in. Local ones are taken in the zone that the header names."""
    utc_offset: TimeZone | None = None
    """The offset of local times, such as +02:00 or Europe/Paris, if the header's zone is not to count."""
