"""Messages that wait on disk for their topic, so that the other topics need not."""

import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ropewalk.api import StoredFormat, Unavailable, is_damage, set_aside, sync_folder, sync_log, transaction

_FORMAT = StoredFormat()
_SCHEMA = f"""
PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL;
BEGIN;
CREATE TABLE waiting (id INTEGER PRIMARY KEY, "table" TEXT NOT NULL, "key" BLOB NOT NULL, value BLOB NOT NULL);
CREATE INDEX waiting_table ON waiting ("table");
PRAGMA user_version = {_FORMAT.version};
COMMIT;
"""
_BYTES_AT_ONCE = 16 << 20


class Waiting:
    """They are kept by table, so that they follow a change of `topic`. The file is made when it is first needed."""

    def __init__(self, path: Path, count: Callable[[str, int], None]) -> None:
        self.path, self._count = path, count
        self._db: sqlite3.Connection | None = None
        self.counts: Counter[str] = Counter()
        """By table."""
        if path.exists():
            with self._opened() as db:
                self.counts.update(dict(db.execute('SELECT "table", count(*) FROM waiting GROUP BY 1').fetchall()))

    def close(self) -> None:
        db, self._db = self._db, None
        if db:
            db.close()

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        try:
            if self._db is None:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self._db = sqlite3.connect(self.path, isolation_level=None)
                self._db.executescript("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 33554432;")
                if version := self._db.execute("PRAGMA user_version").fetchone()[0]:
                    _FORMAT.check(version, self.path)
                else:
                    self._db.executescript(_SCHEMA)
                sync_log(self.path)
                sync_folder(self.path.parent)
            yield self._db
        except sqlite3.Error as error:
            self.close()
            if not is_damage(error):
                raise Unavailable(f"{self.path}: {error}") from None
            self._count("damaged_states", 1)
            raise Unavailable(
                f"{self.path.name} is damaged, and now in {set_aside(self.path)}. The messages that waited in it are"
                " not sent; `ropewalk replay --sink NAME --since TIME` sends what the journal still has"
            ) from None

    def size(self) -> int:
        if not self.counts:
            return 0
        with self._opened() as db:
            return int(
                db.execute("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size").fetchone()[0]
            )

    def add(self, messages: list[tuple[str, bytes, bytes]]) -> None:
        """Each is a table, a key and a value. They are durable on return."""
        with self._opened() as db, transaction(db):
            db.executemany('INSERT INTO waiting ("table", "key", value) VALUES (?, ?, ?)', messages)
        self.counts.update(table for table, _, _ in messages)

    def after(self, table: str, id: int) -> dict[int, tuple[bytes, bytes]]:
        """The keys and values of the table's next messages, by their ids."""
        found, size = {}, 0
        with self._opened() as db:
            rows = db.execute(
                'SELECT id, "key", value FROM waiting WHERE "table" = ? AND id > ? ORDER BY id', (table, id)
            )
            for id, key, value in rows:
                found[id] = key, value
                if (size := size + len(value)) > _BYTES_AT_ONCE:
                    break
            rows.close()
        return found

    def remove(self, table: str, ids: Iterable[int]) -> None:
        with self._opened() as db, transaction(db):
            count = db.executemany("DELETE FROM waiting WHERE id = ?", ((id,) for id in ids)).rowcount
        self.counts -= Counter({table: count})
