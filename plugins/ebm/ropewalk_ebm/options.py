"""The options of the format."""

from typing import Literal

from ropewalk.api import Existing, Location, Many, Options, TimeZone


class EbmOptions(Options):
    definitions: Location | None = None
    """The node's XML, or a folder with one for each version. Without it, events wait as rejects."""
    cause_codes: Many[Existing] = ()
    """Files of cause codes. Default: those in that folder, or those beside that file with `cause` in their name."""
    event_time: Literal["utc", "local"] = "utc"
    """What an event's time of day is in. It is local on an SGSN-MME."""
    utc_offset: TimeZone = 0
    """The node's, such as +02:00 or Europe/Paris, where no log file's name or stream's header has it in numbers."""
    node: str | None = None
    """The node's name, where its header or its file's name has none."""
