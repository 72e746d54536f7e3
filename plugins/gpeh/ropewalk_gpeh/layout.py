"""The parts of an event that need no XML, and the tables that need none."""

from functools import cache

import pyarrow as pa

from ropewalk.api import CODED, Blob, Field, Int, Layout, Pad, Table, column, kinds
from ropewalk_l3 import L3_COLUMNS, MARK_COLUMNS, PDU_TYPES, calls, rop

EVENT, ERROR, FOOTER, LINK = 4, 6, 7, 8
LONGEST_RECORDING = 64_999
FILTER_TYPES = {0: "UETR", 1: "CTR", 2: "GPEH"}

INTERNAL, MEASUREMENTS = range(384, 512), range(640, 644)
RRC_REQUEST, RRC_SETUP_COMPLETE = 34, 36
IMSI_EVENT, BEARER_SETUP, ABNORMAL_RELEASE, FAILED_SETUP, GAP_BEGINS, GAP_ENDS = 384, 415, 438, 456, 444, 445
NORMAL_RELEASE = 457
"""Only where the definition names it a release. In older revisions it is absent, or reports a position."""
FIRST_IDS = {"RRC": 0, "NBAP": 128, "RANAP": 256, "RNSAP": 512, "PCAP": 768, "SABP": 896}


def checked(name: str, bits: int, kind: kinds.Kind | None = None, doc: str = "", *, is_size: bool = False) -> Int:
    """A width of the specification, which includes the validity bit."""
    return Int(name, bits - 1, kind, valid=True, doc=doc, is_size=is_size)


START: list[Field] = [
    rop.HEAD,
    Int("scanner_id", 24, doc="A bit for each scanner that the event belongs to"),
    Int("hour", 5),
    Int("minute", 6),
    Int("second", 6),
    Int("millisecond", 11),
    Pad(bits=1),
    Int("event_id", 10, doc="The event's id"),
]
START_BITS = 24 + 24 + 28 + 11
EVENT_ID = Layout(Pad(bits=START_BITS - 10), START[-1])
CLOCK = Layout(Pad(bits=48), *START[2:6])
_IMSI_DIGITS = Blob("imsi", kinds.Digits("plain", 15), bits=60)


def module_bits(version: str) -> int:
    major, _, minor = version.partition("-")
    return 24 if (int(major), int(minor)) >= (7, 2) else 7


@cache
def common(module: int) -> list[Field]:
    cells = [
        checked(f"{name}_{number}", bits, doc=f"{doc} {number}")
        for number in range(1, 5)
        for name, bits, doc in (("c_id", 17, "Cell"), ("rnc_id", 13, "The RNC of cell"))
    ]
    context = checked("ue_context", 16, doc="The handset's number in its module, which is used again")
    return [*START, context, checked("rnc_module_id", module, doc="The RNC's module"), *cells]


@cache
def message(module: int) -> Layout:
    return Layout(
        *common(module),
        checked("pdu_type", 5, kinds.Names(PDU_TYPES), "The RRC channel"),
        checked("protocol", 4, kinds.Names(calls.PROTOCOLS), "The message's protocol"),
        checked("direction", 2, kinds.Names({0: "received", 1: "sent"}), "Seen from the RNC"),
        checked("message_length", 12, doc="As stated; the payload is shorter if bodies are switched off", is_size=True),
        Blob("payload", sized=True, doc="The message", notes={"identity": "raw"}),
    )


@cache
def undefined(module: int) -> Layout:
    return Layout(*common(module))


@cache
def usual_imsi(module: int) -> Layout:
    """Where event 384 has its IMSI in the definitions that we know of."""
    return Layout(Pad(bits=sum(field.bits_on_wire() or 0 for field in common(module))), _IMSI_DIGITS)


MEASUREMENT = Layout(*START)
ERROR_LAYOUT = rop.error_layout({0: "file_system_error", 1: "communication_error", 4: "other"})
LINK_LAYOUT = Layout(
    rop.HEAD, Blob("path", kinds.PaddedText(strip=True), bits=8 * 256, doc="The subfile's, on the node")
)

IMSI = column("imsi", pa.string(), "The subscriber, if the event or a UETR's filter names one", identity="imsi")
_TIME_PARTS = ("hour", "minute", "second", "millisecond")
_FILTERS = pa.list_(pa.struct({"name": pa.string(), "value": pa.string()}))


def _stored(layout: Layout) -> list[pa.Field]:
    return [own for own in layout.columns if own.name not in _TIME_PARTS]


_MESSAGE_COLUMNS = [rop.NODE, IMSI, column("event_name", CODED, "From the definition"), *_stored(message(24))]
MESSAGE = Table("gpeh_message", _MESSAGE_COLUMNS, "A layer-3 message")
DECODED_MESSAGE = Table(MESSAGE.name, [*_MESSAGE_COLUMNS, *L3_COLUMNS], MESSAGE.doc)
UNDEFINED = Table(
    "gpeh_undefined_event",
    [
        rop.NODE,
        IMSI,
        *_stored(undefined(24)),
        column("reason", CODED, "Why it is here"),
        column("raw", pa.binary(), "The whole record", identity="raw"),
    ],
    "An internal event with no definition that fits. A replay writes it to its own table, and this row stays",
)
MARKS = Table(
    "gpeh_ue_context",
    [
        *MARK_COLUMNS,
        *(own for own in undefined(24).columns if own.name in ("event_id", "c_id_1", "rnc_id_1")),
        column("basis", CODED, "What the mark was read from: a message, an event alone, or its definition"),
    ],
    "The marks in the life of UE contexts, from which the views know whose a message is",
)
FILE = Table(
    "gpeh_file",
    [
        rop.NODE,
        column("period", pa.string(), "What the files of one ROP have in common"),
        column("name", pa.string(), "The file's"),
        column("part", pa.string(), "main, or what tells this subfile from the others"),
        column("ending", CODED, "footer, error, or cut"),
        column("links", pa.int32(), "The subfiles that it names"),
        column("events", pa.int64(), "Its events"),
        column("guessed", pa.bool_(), "Its main file had not come, so its date, node and versions are guessed"),
        column("file_set", pa.string(), "Its RNC's folder and its name, less what differs within one period"),
    ],
    "A file of a ROP",
)
HEADER = Table(
    "gpeh_header",
    [
        rop.NODE,
        column("format_version", CODED, "7-1 or 7-2"),
        column("information_version", CODED, "The revision of the definition that fits"),
        column("user_label", pa.string(), "The RNC's"),
        column("logical_name", pa.string(), "The RNC's"),
    ],
    "A main file's header",
)
RECORDING = Table(
    "gpeh_recording",
    [
        rop.NODE,
        column("filter_type", CODED, "UETR, CTR or GPEH"),
        IMSI,
        column("cell", pa.string(), "A CTR's cell"),
        column("filters", _FILTERS, "A GPEH scanner's settings", identity="raw"),
    ],
    "A scanner",
)
PROTOCOL = Table("gpeh_protocol", [rop.NODE, *rop.PROTOCOL_LAYOUT.columns], "A protocol that may be recorded")
LINKS = Table("gpeh_link", [rop.NODE, *LINK_LAYOUT.columns], "A subfile that a main file names")
FOOTERS = Table("gpeh_footer", [rop.NODE], "A file's normal end")
ERRORS = Table("gpeh_error", [rop.NODE, *_stored(ERROR_LAYOUT)], "A file's abnormal end")
UNKNOWN = rop.unknown_table("gpeh_unknown_record")

TABLES = [MESSAGE, UNDEFINED, MARKS, FILE, HEADER, RECORDING, PROTOCOL, LINKS, FOOTERS, ERRORS, UNKNOWN]
