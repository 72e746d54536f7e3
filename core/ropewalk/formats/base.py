"""What a format plugin provides."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

from ropewalk.formats.captures.streams import Stream
from ropewalk.formats.framing import Framer, Origin
from ropewalk.formats.output import Output
from ropewalk.formats.records import Records
from ropewalk.formats.steps import Lane, Row, Step
from ropewalk.ground.options import Options as BaseOptions
from ropewalk.model.tables import Table


class Format:
    """Frames and decodes one kind of bytes. It never touches a socket or a database."""

    name: ClassVar[str]
    Options: ClassVar[type[BaseOptions]] = BaseOptions
    table_prefix: ClassVar[str] = ""
    """How all its table names start. A sink whose `tables` cannot match it is spared the decoding."""
    streams: ClassVar[bool] = True
    """Whether a peer may simply send it over TCP, which makes `type: NAME` a source."""

    def __init__(self, options: Any) -> None:
        """Loads what the options point to, and raises `RopewalkError` if that is unusable."""
        self.options = options

    def framer(self, origin: Origin) -> Framer:
        raise NotImplementedError

    def decode(self, records: Records, out: Output) -> None:
        """Turns records into rows or rejects.

        A record's row may depend on its bytes, its chunk and the options, and on nothing else: the core decodes
        records in any grouping, once for each sink, and again on replay.
        """
        raise NotImplementedError

    @property
    def captures(self) -> bool:
        """Whether `decode` looks for it in pcap and pcapng files."""
        return self.streams

    def captured(
        self, streams: Sequence[Stream], origin: Callable[[Stream], Origin]
    ) -> Iterator[tuple[Stream, Framer]]:
        """The streams of a capture that carry its records, each with its framer."""
        return ((stream, self.framer(origin(stream))) for stream in streams)

    def in_order(self, paths: Sequence[str]) -> Sequence[str]:
        """The order in which to read some files, where one gives the context of others."""
        return paths

    def patience(self, origin: Origin, start: bytes) -> float:
        """Seconds that a file with this name and start should wait for another that gives its context; else 0."""
        return 0

    def tables(self) -> Sequence[Table]:
        """The tables that are known before any data comes."""
        return ()

    @classmethod
    def views(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str]:
        """SQLite views by name, as SELECT statements, given the tables and columns that exist.

        One that is a `View` also names the indexes that it needs.
        """
        return {}

    @classmethod
    def findings(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str]:
        """For the console, by title: SQLite SELECTs of what went amiss in the last day, the latest first."""
        return {}

    @classmethod
    def subscriber_rows(cls, tables: Mapping[str, Sequence[str]]) -> Mapping[str, str | None]:
        """For `trace`, where a table's `imsi` column is not the whole story: by table, a SQLite SELECT of the rows
        of the subscriber `:imsi`, or None to leave the table out."""
        return {}

    @classmethod
    def step(cls, table: str, row: Row, *, decode: bool = False) -> Step:
        """How `trace` shows a stored row. With `decode`, it may take its time to add a `tree`."""
        return Step(table.removeprefix(cls.table_prefix), Lane(cls.name))


def last_day(table: str, columns: str, condition: str = "true") -> str:
    """A query for `Format.findings`."""
    recent = "time >= strftime('%Y-%m-%dT%H:%M', 'now', '-1 day')"
    return f"SELECT {columns} FROM {table} WHERE {recent} AND {condition} ORDER BY time DESC"
