"""The options of the format."""

from typing import Annotated, Literal

from pydantic import Field

from ropewalk.api import Duration, Integer
from ropewalk_dxt import FeederOptions

Byte = Annotated[Integer, Field(ge=0, le=255)]


class EventOptions(FeederOptions):
    group: Byte | None = None
    """The event group of a recording; any other is then corruption. A live feeder says it in its handshake."""
    max_event_size: Annotated[int, Field(ge=12, le=65535)] = 128
    """A longer event is corruption."""
    apn_length: Literal["name", "field"] = "name"
    """What the APN's length byte counts."""
    timestamp_unit: Literal["auto", "s", "ms", "us", "ns"] = "auto"
    """The unit of an event's timestamp. With auto, each is told by its magnitude."""
    resume_overlap: Duration = 60
    """How far events can be out of order. A feeder is asked to resume this much before the newest."""
    event_type_names: dict[Byte, dict[Byte, str]] = Field(default_factory=dict)
    """Names by group, and then by type. Groups are named in protocol_names."""
