"""What GPEH and UE trace share: layer-3 messages, the records of a ROP file, and the `pcapng` sink."""

from ropewalk.api import Sink, hookimpl
from ropewalk_l3 import calls, rop
from ropewalk_l3.contexts import (
    LATEST,
    MARK_COLUMNS,
    SECOND_MARK,
    TEARDOWN,
    owned_query,
    period_number,
    periods_between,
    shifted,
    windows_query,
)
from ropewalk_l3.messages import L3_COLUMNS, PDU_TYPES, RNC, L3Options, l3_columns, message_step
from ropewalk_l3.pcapng import PcapngSink

__all__ = [
    "L3_COLUMNS",
    "LATEST",
    "MARK_COLUMNS",
    "PDU_TYPES",
    "RNC",
    "SECOND_MARK",
    "TEARDOWN",
    "L3Options",
    "calls",
    "l3_columns",
    "message_step",
    "owned_query",
    "period_number",
    "periods_between",
    "rop",
    "shifted",
    "windows_query",
]


@hookimpl
def register_sinks() -> list[type[Sink]]:
    return [PcapngSink]
