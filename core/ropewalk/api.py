"""All that a plugin may import. What is here keeps working in every later release."""

from ropewalk.formats.base import Format, last_day
from ropewalk.formats.captures.streams import Stream
from ropewalk.formats.decoding import TableFilter
from ropewalk.formats.framing import Framer, LengthFramer, Memory, Origin, Span
from ropewalk.formats.layout import kinds
from ropewalk.formats.layout.fields import Blob, Field, Int, Pad
from ropewalk.formats.layout.groups import Group, Layout, Reading, Repeat
from ropewalk.formats.layout.text import to_bytes, to_text
from ropewalk.formats.output import Output
from ropewalk.formats.records import Records
from ropewalk.formats.simulators import DEMO_SUBSCRIBER, Population, Simulator, TrafficOptions
from ropewalk.formats.steps import Lane, Row, Step
from ropewalk.formats.unpacking import bare_name, blocks
from ropewalk.formats.views import Index, View
from ropewalk.ground.access import unwritable
from ropewalk.ground.clock import Backoff, Clock
from ropewalk.ground.concerns import Concern
from ropewalk.ground.errors import Corrupt, RopewalkError, RowsRefused, Unavailable, Unwritable, require
from ropewalk.ground.options import (
    Address,
    Count,
    Duration,
    Endpoint,
    Existing,
    Integer,
    Location,
    Many,
    Networks,
    Options,
    Period,
    Secret,
    Size,
    UtcOffset,
)
from ropewalk.ground.pruning.pruner import FilePruner
from ropewalk.ground.pruning.register import OwnFile
from ropewalk.ground.retention import Retention, RetentionClock
from ropewalk.ground.stats import Stats
from ropewalk.ground.storage import (
    Lock,
    is_damage,
    read_schema,
    sealed,
    set_aside,
    sync_folder,
    sync_log,
    transaction,
    unsealed,
    write_atomically,
)
from ropewalk.ground.textfile import definition_files, read_text, read_xml
from ropewalk.ground.threads import in_thread, together
from ropewalk.ground.versions import LaterVersion, StoredFormat
from ropewalk.ground.zones import TimeZone, offsets_at
from ropewalk.model import arrays
from ropewalk.model.arrays import Bytes, Ints, Mask
from ropewalk.model.chunks import Chunk, Piece
from ropewalk.model.names import COMMON_COLUMNS, Namer, fingerprint, identity_by_name, quoted, safe_name
from ropewalk.model.tables import CODED, TIME, Batch, Table, column, note_of
from ropewalk.model.times import DAY, day_time, nearest_day, parse_moment, utc_seconds
from ropewalk.plugins.hookspecs import hookimpl
from ropewalk.plugins.registry import API_VERSION
from ropewalk.plugins.services import Service, ServiceContext
from ropewalk.query.tracing import Entry, Trace, lanes_of, trace, trace_identity, write_capture
from ropewalk.sinks.base import Census, Overview, Reader, Sink, SinkContext, SinkOptions, StoredColumn
from ropewalk.sinks.columns import ColumnMap, admit_table, family
from ropewalk.sinks.drafts import write_new_file
from ropewalk.sinks.files import FileOptions, FileSink, FileWriter
from ropewalk.sinks.jsontext import json_column, json_lines, json_text
from ropewalk.sinks.pruning import Pruner, own_census
from ropewalk.sinks.resends import Resends
from ropewalk.sinks.textfiles import TextOptions, TextSink
from ropewalk.sinks.values import csv_lines, json_rows, plain_column, sql_column, sql_values, with_wild_times_apart
from ropewalk.sources.base import Source, SourceContext
from ropewalk.sources.files.survey import FileSurvey
from ropewalk.sources.files.taking import Outcome
from ropewalk.sources.files.watching import FileSource, FileSourceOptions, Signature
from ropewalk.sources.net.connection import Closed, Connection
from ropewalk.sources.net.network import Listener, Network, PortInUse
from ropewalk.sources.net.options import NetOptions, TlsOptions

__all__ = [
    "API_VERSION",
    "CODED",
    "COMMON_COLUMNS",
    "DAY",
    "DEMO_SUBSCRIBER",
    "TIME",
    "Address",
    "Backoff",
    "Batch",
    "Blob",
    "Bytes",
    "Census",
    "Chunk",
    "Clock",
    "Closed",
    "ColumnMap",
    "Concern",
    "Connection",
    "Corrupt",
    "Count",
    "Duration",
    "Endpoint",
    "Entry",
    "Existing",
    "Field",
    "FileOptions",
    "FilePruner",
    "FileSink",
    "FileSource",
    "FileSourceOptions",
    "FileSurvey",
    "FileWriter",
    "Format",
    "Framer",
    "Group",
    "Index",
    "Int",
    "Integer",
    "Ints",
    "Lane",
    "LaterVersion",
    "Layout",
    "LengthFramer",
    "Listener",
    "Location",
    "Lock",
    "Many",
    "Mask",
    "Memory",
    "Namer",
    "NetOptions",
    "Network",
    "Networks",
    "Options",
    "Origin",
    "Outcome",
    "Output",
    "Overview",
    "OwnFile",
    "Pad",
    "Period",
    "Piece",
    "Population",
    "PortInUse",
    "Pruner",
    "Reader",
    "Reading",
    "Records",
    "Repeat",
    "Resends",
    "Retention",
    "RetentionClock",
    "RopewalkError",
    "Row",
    "RowsRefused",
    "Secret",
    "Service",
    "ServiceContext",
    "Signature",
    "Simulator",
    "Sink",
    "SinkContext",
    "SinkOptions",
    "Size",
    "Source",
    "SourceContext",
    "Span",
    "Stats",
    "Step",
    "StoredColumn",
    "StoredFormat",
    "Stream",
    "Table",
    "TableFilter",
    "TextOptions",
    "TextSink",
    "TimeZone",
    "TlsOptions",
    "Trace",
    "TrafficOptions",
    "Unavailable",
    "Unwritable",
    "UtcOffset",
    "View",
    "admit_table",
    "arrays",
    "bare_name",
    "blocks",
    "column",
    "csv_lines",
    "day_time",
    "definition_files",
    "family",
    "fingerprint",
    "hookimpl",
    "identity_by_name",
    "in_thread",
    "is_damage",
    "json_column",
    "json_lines",
    "json_rows",
    "json_text",
    "kinds",
    "lanes_of",
    "last_day",
    "nearest_day",
    "note_of",
    "offsets_at",
    "own_census",
    "parse_moment",
    "plain_column",
    "quoted",
    "read_schema",
    "read_text",
    "read_xml",
    "require",
    "safe_name",
    "sealed",
    "set_aside",
    "sql_column",
    "sql_values",
    "sync_folder",
    "sync_log",
    "to_bytes",
    "to_text",
    "together",
    "trace",
    "trace_identity",
    "transaction",
    "unsealed",
    "unwritable",
    "utc_seconds",
    "with_wild_times_apart",
    "write_atomically",
    "write_capture",
    "write_new_file",
]
