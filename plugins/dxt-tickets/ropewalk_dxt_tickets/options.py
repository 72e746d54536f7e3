"""The options of the format."""

from typing import Annotated, Literal

from pydantic import Field

from ropewalk.api import Integer, Period
from ropewalk_dxt import FeederOptions


class TicketOptions(FeederOptions):
    version: Literal[1, 2, 3, 4] | None = None
    """The ticket type of a recording. A live feeder says it in its handshake."""
    mode: Literal[0, 1] = 0
    """The compression of a recording, likewise."""
    bit_order: Literal["msb", "lsb"] = "msb"
    """In mode 1 of type 3, the header bit that stands for the first field. The other types show it themselves."""
    max_time_step: Period = 86400
    """A ticket whose time is further than this from the one before, and whose link differs too, is corruption."""
    value_checks: bool = True
    """In mode 1, also take values that no network is expected to give as a sign that bytes were lost or gained."""
    http_method_names: dict[Annotated[Integer, Field(ge=0, le=255)], str] = Field(default_factory=dict)
    """Names by HTTP method code."""
