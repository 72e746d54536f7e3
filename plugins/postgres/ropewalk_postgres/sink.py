"""COPY and the cursor, in one transaction."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Self

import pyarrow as pa
from pydantic import Field, model_validator

from ropewalk.api import (
    Batch,
    Census,
    Clock,
    Retention,
    RopewalkError,
    RowsRefused,
    Secret,
    Sink,
    SinkOptions,
    TableFilter,
    Unavailable,
    Unwritable,
    quoted,
    require,
    with_wild_times_apart,
)
from ropewalk_postgres.background import Background
from ropewalk_postgres.copying import Copying, TooWide
from ropewalk_postgres.counts import census_of, note_added
from ropewalk_postgres.faults import faults, is_disk_full
from ropewalk_postgres.pruner import PostgresPruner
from ropewalk_postgres.schema import Schema
from ropewalk_postgres.tables import Tables
from ropewalk_postgres.values import codec_of

if TYPE_CHECKING:
    from psycopg import Connection

_PRUNE_WHEN_FULL = 60
"""Seconds that a write which found the disk full waits for old rows to go."""
_DEFAULTS = {
    "application_name": "ropewalk",
    "connect_timeout": "10",
    "keepalives_idle": "60",
    "keepalives_interval": "10",
    "keepalives_count": "6",
}
_AT_THE_START = """
SELECT set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true);
SET CONSTRAINTS ALL IMMEDIATE
"""
"""A commit must be durable, since the journal then lets go. A bad row must fail in its COPY, where it can be found."""


class PostgresOptions(Retention, SinkOptions):
    url: Secret
    """The server, such as postgresql://user@host/database?sslmode=verify-full, or as libpq's key=value pairs."""
    password: Secret | None = None
    """The role's, if it is not in the url."""
    db_schema: Annotated[str, Field(pattern=r"^[A-Za-z_]\w{0,62}$")] = "public"
    """The schema for the tables. It is created if need be."""

    @model_validator(mode="after")
    def _can_connect(self) -> Self:
        require("psycopg", "postgres")
        import psycopg

        try:
            psycopg.conninfo.conninfo_to_dict(self.url.get_secret_value())
        except psycopg.Error:
            raise ValueError("url is neither postgresql://USER@HOST/DATABASE nor key=value pairs") from None
        return self


def _joined(batches: Sequence[Batch]) -> Iterator[Batch]:
    """Few batches, since each costs several statements; and by name, so that two collectors take their locks alike."""
    alike = defaultdict(list)
    for batch in sorted(batches, key=lambda each: each.table):
        # The key holds the schema's bytes, since pyarrow before 22 cannot hash a schema that has metadata.
        alike[batch.table, batch.repeat, batch.rows.schema.serialize().to_pybytes()].append(batch.rows)
    for (table, repeat, _), parts in alike.items():
        for rows in pa.Table.from_batches(parts).combine_chunks().to_batches():
            yield Batch(table, rows, repeat)


class PostgresSink(Sink):
    """Tables and columns appear by themselves. `record_id` is the key, so no collector doubles another's rows."""

    name = "postgres"
    Options = PostgresOptions
    options: PostgresOptions
    keeps_cursor = True
    clock = Clock()
    _background: Background | None = None

    def open(self) -> str | None:
        log = logging.getLogger(f"ropewalk.sink.{self.context.name}")
        with faults():
            self._db = db = self._writable()
            ((encoding, fsync),) = db.execute("SELECT current_setting('server_encoding'), current_setting('fsync')")
            if fsync == "off":
                log.warning("the server has fsync off, so a power cut there loses rows that it has confirmed")
            self._codec = codec_of(encoding)
            self._schema = Schema(db, self.options.db_schema, log)
            self._cursors = self._schema.full("_ropewalk_cursors")
            query = f"SELECT cursor FROM {self._cursors} WHERE journal = %s AND sink = %s"
            found = db.execute(query, [self.context.journal, self.context.name]).fetchone()
        self._cursor: str | None = found[0] if found else None
        if not self.options.deletes:
            self.pruner()  # It forgets the time that an earlier `keep` went by.
        return self._cursor

    def _writable(self) -> "Connection[Any]":
        with ExitStack() as unless_returned:
            db = unless_returned.enter_context(closing(self._connect()))
            # Not asked for at once, since a pooler may go on greeting as the standby that its server once was.
            if db.execute("SHOW transaction_read_only").fetchone() != ("on",):
                unless_returned.pop_all()
                return db
        return self._connect(target_session_attrs="read-write")

    def _connect(self, **more: str) -> "Connection[Any]":
        import psycopg

        settings = _DEFAULTS | psycopg.conninfo.conninfo_to_dict(self.options.url.get_secret_value())
        settings |= {"password": self.options.password.get_secret_value()} if self.options.password else {}
        url = psycopg.conninfo.make_conninfo("", **settings | more | {"client_encoding": "UTF8"})
        # A pooler may give each transaction another session, so nothing is prepared or set for the session.
        db = psycopg.connect(url, autocommit=True, prepare_threshold=None)
        db.isolation_level = psycopg.IsolationLevel.READ_COMMITTED
        return db

    def write(self, batches: Sequence[Batch], cursor: str) -> None:
        try:
            self._write(batches, cursor)
        except Unavailable as error:
            # No `flush` follows a write that fails.
            if is_disk_full(error) and (background := self._pruning()):
                background.idle.wait(_PRUNE_WHEN_FULL)
            raise

    def _write(self, batches: Sequence[Batch], cursor: str) -> None:
        joined = [replace(each, rows=with_wild_times_apart(each.rows)) for each in _joined(batches)]
        with faults():
            self._schema.check_version()
            while True:
                try:
                    return self._store(joined, cursor)
                except TooWide as wide:
                    self._schema.targets_for(wide.batch.table, wide.batch.rows.schema, split=True)

    def _store(self, batches: Sequence[Batch], cursor: str) -> None:
        refused: dict[tuple[str, str], str] = {}
        placed, added, found = [], Counter[str](), Counter[str]()
        for batch in batches:
            try:
                with faults():
                    self._schema.targets_for(batch.table, batch.rows.schema)
            except Unwritable as error:
                refused |= {(batch.table, id): str(error) for id in batch.rows["record_id"].to_pylist()}
            else:
                placed.append(batch)
        # A later batch may have split the table of an earlier one.
        targets = [self._schema.targets_for(batch.table, batch.rows.schema) for batch in placed]
        with self._db.transaction():
            self._db.execute(_AT_THE_START)
            for batch, own in zip(placed, targets, strict=True):
                copying = Copying(self._db, self._codec, batch, own)
                refused |= copying.run()
                added[batch.table] += copying.added
                found[batch.table] += 0 if batch.repeat else len(batch.rows) - copying.added
            if refused:
                raise RowsRefused(refused)
            if self.resends:
                for batch, own in zip(placed, targets, strict=True):
                    tables = {target.table: list(map(quoted, target.columns.values())) for target in own}
                    added[batch.table] -= self.resends.drop_old_copies(batch, tables, self._db.execute)
            self._move_cursor(cursor)
            note_added(self._schema.tables, self.context.journal, self.context.name, added, found)
        self._cursor = cursor
        for batch in batches:
            if aside := self._schema.diverted.get(batch.table):
                self.context.count(f"diverted_to_{aside}", len(batch.rows))

    def _move_cursor(self, cursor: str) -> None:
        """Behind a pooler the connection outlives a fail-over, to a server that may lack our last commits."""
        query = (
            f"INSERT INTO {self._cursors} AS stored VALUES (%s, %s, %s)"
            " ON CONFLICT (journal, sink) DO UPDATE SET cursor = excluded.cursor WHERE stored.cursor = %s"
        )
        if not self._db.execute(query, [self.context.journal, self.context.name, cursor, self._cursor]).rowcount:
            raise Unavailable("the server has another cursor than the one last written, so the sink goes on from that")

    def pruner(self) -> PostgresPruner:
        def connect() -> Tables:
            return Tables(self._writable(), self.options.db_schema)

        return PostgresPruner(connect, TableFilter(self.options.tables), self.options, self.context, self.clock)

    def _pruning(self) -> Background | None:
        """It begins after the first write, which may have to add columns, and could not do so beside a VACUUM."""
        if self._background is None and self.options.deletes:
            self._background = Background(self.pruner())
        return self._background

    def flush(self, force: bool) -> bool:
        if background := self._pruning():
            background.report()
        return True

    def census(self) -> Mapping[str, Census]:
        try:
            with faults(), closing(self._connect()) as db:
                return census_of(Tables(db, self.options.db_schema), self.context.journal, self.context.name)
        except (Unavailable, Unwritable) as error:
            raise RopewalkError(str(error)) from None

    def complaint(self) -> str | None:
        return self._background.pruner.complaint if self._background else None

    def close(self) -> None:
        if self._background:
            self._background.close()
        if hasattr(self, "_db"):
            self._db.close()
