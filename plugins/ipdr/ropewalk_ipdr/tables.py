"""The tables in which the protocol tells of itself. Those of records come from their templates."""

import pyarrow as pa

from ropewalk.api import CODED, TIME, Table, column

EXPORTER = column("exporter", CODED, "The exporter's address, or the file's name")
SESSION_ID = column("ipdr_session", pa.uint8(), "The session's id")
DOCUMENT_ID = column("ipdr_document", CODED, "The document's id")

SESSION = Table(
    "ipdr_sp_session",
    [
        EXPORTER,
        SESSION_ID,
        DOCUMENT_ID,
        column("event", CODED, "start or stop"),
        column("vendor", pa.string(), "What the exporter calls itself"),
        column("dialect", CODED, "2.0 or 2.1"),
        column("boot_time", TIME, "When the exporter started"),
        column("first_sequence", pa.uint64(), "The number that it announced"),
        column("dropped", pa.uint64(), "Records that it says it had to drop"),
        column("is_primary", pa.bool_(), "Whether this collector is its first choice"),
        column("ack_time", pa.uint32(), "Its limit between acknowledgements", unit="s"),
        column("ack_sequence", pa.uint32(), "Its limit on unacknowledged records"),
        column("reason", CODED, "Why it stopped"),
        column("text", pa.string(), "Its own words on that"),
    ],
    "Each SESSION_START and SESSION_STOP",
)
GAP = Table(
    "ipdr_sp_gap",
    [
        EXPORTER,
        SESSION_ID,
        DOCUMENT_ID,
        column("first_sequence", pa.uint64(), "The first number that was skipped"),
        column("last_sequence", pa.uint64(), "The last"),
        column("missing", pa.uint64(), "How many that makes"),
        column("announced", pa.bool_(), "SESSION_START skipped them too: they were dropped, or sent elsewhere"),
    ],
    "Sequence numbers that were skipped",
)
ERROR = Table(
    "ipdr_sp_error",
    [
        EXPORTER,
        SESSION_ID,
        column("sender", CODED, "exporter or collector"),
        column("code", CODED, "The error"),
        column("session_only", pa.bool_(), "The connection went on"),
        column("text", pa.string(), "The description"),
        column("stated_time", TIME, "The time in the message"),
    ],
    "Each ERROR, in either direction",
)
TEMPLATE = Table(
    "ipdr_sp_template",
    [
        EXPORTER,
        SESSION_ID,
        column("config_id", pa.uint16(), "The set that it belongs to"),
        column("template_id", pa.uint16(), "Its id in that set"),
        column("schema_name", pa.string(), "The service definition"),
        column("type_name", pa.string(), "The type in it"),
        column("table_name", pa.string(), "Where its records go"),
        column(
            "fields",
            pa.list_(pa.struct({"name": pa.string(), "type": pa.uint32(), "id": pa.uint32(), "enabled": pa.bool_()})),
            "In wire order",
        ),
    ],
    "Each template, when it is new or has changed",
)
DOCUMENT = Table(
    "ipdr_xdr_document",
    [
        EXPORTER,
        DOCUMENT_ID,
        column("version", pa.uint8(), "Of XDR: 3 or 4"),
        column("recorder", pa.string(), "What wrote the file"),
        column("namespace", pa.string(), "The default namespace"),
        column("service_definitions", pa.list_(pa.string()), "Their URIs"),
        column("start_time", TIME, "From the header"),
        column("end_time", TIME, "From the end; null if the file has none"),
        column("stated_records", pa.int32(), "The count in the end; null if it is not known"),
        column("records", pa.int64(), "The count that was found"),
        column("encoding", CODED, "xdr or xml"),
    ],
    "Each IPDR document that was read from a file",
)

TABLES = (SESSION, GAP, ERROR, TEMPLATE, DOCUMENT)
OWN_TABLES = [table.name for table in TABLES]
