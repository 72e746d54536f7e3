"""The records of annex A, and their tables."""

import pyarrow as pa

from ropewalk.api import CODED, Blob, Int, Layout, Table, column, kinds
from ropewalk_l3 import L3_COLUMNS, PDU_TYPES, rop

CONNECTION, MESSAGE, ERROR, FOOTER = 3, 4, 6, 7
OVERVIEW_ERROR, OVERVIEW_FOOTER = 5, 6
"""The overview numbers the last two so. Length tells a footer of type 6 from an error."""
FOOTER_SIZE = 10
FILTER_TYPES = {0: "imsi", 2: "imei", 3: "imeisv"}

_IDENTIFIERS = [
    Int(
        "identifier_a", 8, signed=True, null=-1, doc="With identifier_b, the connection; null if it concerns no handset"
    ),
    Int("identifier_b", 32, signed=True, null=-1, doc="With identifier_a, the connection"),
]
CONNECTION_LAYOUT = Layout(
    rop.HEAD,
    *rop.CLOCK,
    Int("status", 8, kinds.Names({0: "added", 1: "removed"}), doc="To or from the trace"),
    *_IDENTIFIERS,
)
MESSAGE_LAYOUT = Layout(
    rop.HEAD,
    *rop.CLOCK,
    *_IDENTIFIERS,
    Int("direction", 8, kinds.Names({0: "uplink", 1: "downlink"}), doc="Towards the core network, or from it"),
    Int("protocol", 8, doc="The message's protocol"),
    Int("pdu_type", 8, kinds.Names(PDU_TYPES), null=0xFF, doc="The RRC channel"),
    Blob("payload", prefix=16, doc="The message", notes={"identity": "raw"}),
)
ERROR_LAYOUT = rop.error_layout(
    {0: "file_system_error", 1: "communication_error", 2: "file_size_exceeded", 3: "processor_overload", 4: "other"}
)

_TRACE_ID = column("trace_id", pa.int64(), "The trace group's number in the file's name")
SUBJECT = [
    column("imsi", pa.string(), "The subscriber who is traced", identity="imsi"),
    column("imei", pa.string(), "The handset that is traced", identity="imei"),
    column("imeisv", pa.string(), "The same with its software version", identity="imei"),
]
_ABOUT = [rop.NODE, _TRACE_ID, *SUBJECT]
_MESSAGE = [*_ABOUT, *(own.with_type(CODED) if own.name == "protocol" else own for own in MESSAGE_LAYOUT.columns[4:])]

MESSAGES = Table("ue_trace_message", _MESSAGE, "A layer-3 message")
DECODED_MESSAGES = Table(MESSAGES.name, [*_MESSAGE, *L3_COLUMNS], MESSAGES.doc)
CONNECTIONS = Table(
    "ue_trace_connection", [*_ABOUT, *CONNECTION_LAYOUT.columns[4:]], "A connection joins or leaves the trace"
)
RECORDINGS = Table(
    "ue_trace_recording",
    [
        *_ABOUT,
        column("filter_type", CODED, "imsi, imei or imeisv"),
        column("filter", pa.string(), "As it is written", identity="other"),
    ],
    "What a file traces",
)
HEADERS = Table(
    "ue_trace_header",
    [
        rop.NODE,
        _TRACE_ID,
        column("format_version", CODED, "The file's"),
        column("time_zone", CODED, "The node's"),
        column("daylight_saving", CODED, "The node's flag for it"),
        column("user_label", pa.string(), "The node's"),
        column("logical_name", pa.string(), "The node's"),
    ],
    "A file's header",
)
FILES = Table(
    "ue_trace_file",
    [
        *_ABOUT,
        column("name", pa.string(), "The file's"),
        column("sender_type", CODED, "RNC, SGSN and so on, from the name"),
        column("ending", CODED, "footer, error, or cut"),
        column("messages", pa.int64(), "Its messages"),
    ],
    "A file of a trace",
)
PROTOCOLS = Table("ue_trace_protocol", [rop.NODE, *rop.PROTOCOL_LAYOUT.columns], "What a file means by a protocol id")
FOOTERS = Table("ue_trace_footer", [rop.NODE], "A file's normal end")
ERRORS = Table("ue_trace_error", [rop.NODE, *ERROR_LAYOUT.columns[4:], _TRACE_ID, *SUBJECT], "A file's abnormal end")
UNKNOWN = rop.unknown_table("ue_trace_unknown_record")

TABLES = [MESSAGES, CONNECTIONS, RECORDINGS, HEADERS, FILES, PROTOCOLS, FOOTERS, ERRORS, UNKNOWN]
