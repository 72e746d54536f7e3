"""`nodes.db` in the state directory. The daemon writes it, and commands read and change it beside the daemon."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.storage import connect
from ropewalk.ground.versions import StoredFormat

NAME = "nodes.db"

_FORMAT = StoredFormat()
_SCHEMA = """
CREATE TABLE sources (source TEXT PRIMARY KEY, listened REAL NOT NULL, silent_after REAL, expect TEXT NOT NULL,
                      reported INTEGER NOT NULL);
CREATE TABLE nodes (source TEXT NOT NULL, node TEXT NOT NULL, facts TEXT NOT NULL, retired INTEGER NOT NULL DEFAULT 0,
                    PRIMARY KEY (source, node)) WITHOUT ROWID;
CREATE INDEX retired_nodes ON nodes (retired) WHERE retired;
CREATE TABLE periods (source TEXT NOT NULL, node TEXT NOT NULL, series TEXT NOT NULL, length INTEGER NOT NULL,
                      newest INTEGER NOT NULL, runs TEXT NOT NULL, PRIMARY KEY (source, node, series)) WITHOUT ROWID;
CREATE TABLE losses (hour INTEGER NOT NULL, source TEXT NOT NULL, node TEXT NOT NULL, kind TEXT NOT NULL,
                     count INTEGER NOT NULL, unacknowledged INTEGER NOT NULL,
                     PRIMARY KEY (hour, source, node, kind)) WITHOUT ROWID;
CREATE TABLE unacknowledged (source TEXT NOT NULL, node TEXT NOT NULL, kind TEXT NOT NULL, count INTEGER NOT NULL,
                             first INTEGER NOT NULL, last INTEGER NOT NULL,
                             PRIMARY KEY (source, node, kind)) WITHOUT ROWID
"""


def open_store(state_dir: Path) -> sqlite3.Connection:
    """For the daemon. It makes the file if there is none."""
    return connect(state_dir / NAME, _FORMAT, _SCHEMA)


@contextmanager
def existing_store(state_dir: Path) -> Iterator[sqlite3.Connection]:
    """For a command. Where the daemon has not made the file yet, this gives an empty store and makes none."""
    path = state_dir / NAME
    try:
        made = path.exists() and path.stat().st_size
        with closing(connect(path, _FORMAT, None) if made else sqlite3.connect(":memory:", isolation_level=None)) as db:
            if not made:
                db.executescript(_SCHEMA)
            yield db
    except (sqlite3.Error, OSError) as error:
        raise RopewalkError(f"cannot use {path}: {error}") from None
