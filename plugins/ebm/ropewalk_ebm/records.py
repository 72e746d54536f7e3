"""The records that are not events, and their tables."""

import pyarrow as pa

from ropewalk.api import CODED, Int, Layout, Pad, Table, column, kinds

FILE_HEADER, EVENT, FILE_ERROR, FILE_FOOTER, STREAM_HEADER, STREAM_ERROR = range(6)

NODE = column("node", CODED, "The node's name")
_HEADER_COLUMNS = [
    NODE,
    column("ffv", pa.uint8(), "File format version"),
    column("fiv", pa.uint8(), "File information version"),
    column("utc_offset", pa.int32(), "Of the node's local time, if it is known", unit="minutes"),
]
_CLOCK = [Pad(bits=24), Int("hour", 8), Int("minute", 8), Int("second", 8)]

LAYOUTS = {
    STREAM_ERROR: Layout(
        *_CLOCK,
        Int("error_type", 8, kinds.Names({0: "other", 1: "communication_error", 2: "congestion"}), doc="The cause"),
        Int("dropped_events", 32, doc="Events that the node discarded"),
    ),
    FILE_ERROR: Layout(*_CLOCK, Int("error_type", 8, doc="The node's code for it")),
    FILE_FOOTER: Layout(Pad(bits=24), Int("cause", 8, doc="The node's code for why the file ends")),
}
TABLES = {
    STREAM_HEADER: Table(
        "ebm_stream_header",
        [
            *_HEADER_COLUMNS,
            column("cause", CODED, "Why it was sent"),
            column("time_zone", CODED, "The zone, if the node names it"),
        ],
        "A stream starts or restarts",
    ),
    STREAM_ERROR: Table("ebm_stream_error", [NODE, *LAYOUTS[STREAM_ERROR].columns[3:]], "The node lost events"),
    FILE_HEADER: Table("ebm_file_header", _HEADER_COLUMNS, "A log file starts"),
    FILE_ERROR: Table("ebm_file_error", [NODE, *LAYOUTS[FILE_ERROR].columns[3:]], "An error in a log file"),
    FILE_FOOTER: Table("ebm_file_footer", [NODE, *LAYOUTS[FILE_FOOTER].columns], "A log file ends"),
}
