"""COPY and the cursor, in one transaction."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Self

import pyarrow as pa
from pydantic import Field, model_validator

from ropewalk.api import Batch, Secret, Sink, SinkOptions, Unavailable, Unwritable, require, with_wild_times_apart
from ropewalk_postgres.schema import Schema
from ropewalk_postgres.values import copy_text

_ROWS_AT_ONCE = 8192
_DEFAULTS = {
    "application_name": "ropewalk",
    "connect_timeout": "10",
    "keepalives_idle": "60",
    "keepalives_interval": "10",
    "keepalives_count": "6",
}
_DATA_FAULTS = ("22", "23", "54")
"""Classes of SQLSTATE: a bad value, a constraint, a limit."""


class PostgresOptions(SinkOptions):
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


@contextmanager
def _faults() -> Iterator[None]:
    import psycopg

    try:
        yield
    except psycopg.Error as error:
        fault = Unwritable if (error.sqlstate or "").startswith(_DATA_FAULTS) else Unavailable
        raise fault(" ".join((error.diag.message_primary or str(error)).split())) from error


def _joined(batches: Sequence[Batch]) -> Iterator[Batch]:
    """Few batches, since each merge holds locks; and by name, so that two collectors take their locks alike."""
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

    def open(self) -> str | None:
        import psycopg

        settings = _DEFAULTS | psycopg.conninfo.conninfo_to_dict(self.options.url.get_secret_value())
        settings |= {"password": self.options.password.get_secret_value()} if self.options.password else {}
        with _faults():
            url = psycopg.conninfo.make_conninfo("", **settings | {"client_encoding": "UTF8"})
            self._db = db = psycopg.connect(url, autocommit=True, prepare_threshold=None)
            # The journal lets go of what is committed, so a commit must be durable.
            if db.execute("SHOW synchronous_commit").fetchone() == ("off",):
                db.execute("SET synchronous_commit = on")
            self._schema = Schema(db, self.options.db_schema)
            self._cursors = self._schema.full("_ropewalk_cursors")
            query = f"SELECT cursor FROM {self._cursors} WHERE journal = %s AND sink = %s"
            found = db.execute(query, [self.context.journal, self.context.name]).fetchone()
        return found[0] if found else None

    def write(self, batches: Sequence[Batch], cursor: str) -> None:
        from psycopg.errors import UniqueViolation

        with _faults():
            self._schema.check_version()
            parts = [(each, with_wild_times_apart(each.rows)) for each in _joined(batches)]
            columns = [self._schema.columns_for(batch.table, rows.schema) for batch, rows in parts]

            def attempt(*, merge: bool) -> None:
                with self._db.transaction():
                    for (batch, rows), listed in zip(parts, columns, strict=True):
                        if merge or batch.repeat:
                            self._merge(batch, listed, rows)
                        else:
                            self._copy(self._schema.full(batch.table), listed, rows)
                    self._db.execute(
                        f"INSERT INTO {self._cursors} VALUES (%s, %s, %s)"
                        " ON CONFLICT (journal, sink) DO UPDATE SET cursor = excluded.cursor",
                        [self.context.journal, self.context.name, cursor],
                    )

            try:
                attempt(merge=False)
            except UniqueViolation:
                attempt(merge=True)

    def _copy(self, table: str, columns: str, rows: pa.RecordBatch) -> None:
        with self._db.cursor().copy(f"COPY {table} ({columns}) FROM STDIN (FORMAT csv)") as copy:
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                copy.write(copy_text(rows.slice(start, _ROWS_AT_ONCE)))

    def _merge(self, batch: Batch, columns: str, rows: pa.RecordBatch) -> None:
        """The slower way, for rows of which some are there already."""
        table, execute = self._schema.full(batch.table), self._db.execute
        execute(f"CREATE TEMPORARY TABLE _ropewalk_new AS SELECT {columns} FROM {table} WITH NO DATA")
        self._copy("_ropewalk_new", columns, rows)
        if batch.repeat:
            execute(f"DELETE FROM {table} WHERE record_id IN (SELECT record_id FROM _ropewalk_new)")
        execute(
            f"INSERT INTO {table} ({columns}) SELECT * FROM _ropewalk_new ORDER BY record_id"
            " ON CONFLICT (record_id) DO NOTHING"
        )
        execute("DROP TABLE _ropewalk_new")

    def close(self) -> None:
        if hasattr(self, "_db"):
            self._db.close()
