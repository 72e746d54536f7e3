"""What a sink plugin provides."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import model_validator

from ropewalk.ground.concerns import Concern
from ropewalk.ground.options import Many, Period, Secret
from ropewalk.ground.options import Options as BaseOptions
from ropewalk.model.chunks import Chunk
from ropewalk.model.tables import Batch
from ropewalk.sinks.resends import Resends


class SinkOptions(BaseOptions):
    tables: Many[str] = ("*",)
    """Patterns for the tables that it gets, such as `ipdr_*`. One that starts with `!` excludes."""
    start: Literal["oldest", "newest"] = "oldest"
    """Where in the journal a sink with no cursor begins."""
    max_lag: Period | None = None
    """The journal stops holding chunks for this sink once they are this old. What it misses is counted."""
    stall_timeout: Period = 600
    """A worker that spends longer on opening the sink, or on one write, is started again, and gets twice as long."""
    drop_columns: Many[str] = ()
    """Patterns for columns that it does not get, as `COLUMN` or `TABLE.COLUMN`. Raw bytes then go too."""
    identities: Literal["keep", "hash", "drop"] = "keep"
    """What becomes of IMSIs, addresses and other ids. Unless they are kept, positions, URIs and raw bytes go too."""
    hash_key: Secret | None = None
    """The key for `identities: hash`, of 16 characters or more."""

    @model_validator(mode="after")
    def _has_its_key(self) -> Self:
        if self.identities == "hash" and len(self.hash_key or "") < 16:
            raise ValueError("`identities: hash` needs a hash_key of 16 characters or more")
        if self.hash_key and self.identities == "keep":
            raise ValueError("hash_key has no effect without `identities: hash`")
        return self

    @property
    def is_private(self) -> bool:
        return bool(self.drop_columns) or self.identities != "keep"


def _no_views(tables: Mapping[str, Sequence[str]]) -> Mapping[str, str]:
    return {}


def _uncounted(name: str, amount: int) -> None:
    pass


@dataclass(frozen=True)
class SinkContext:
    name: str
    journal: str | None
    """The id of the journal that feeds the sink. None under `decode`, which writes once and needs no cursor."""
    views: Callable[[Mapping[str, Sequence[str]]], Mapping[str, str]] = _no_views
    """The SQLite views that the formats offer, given the tables and columns that exist."""
    table_prefixes: Sequence[str] = ()
    """Those of the formats that `views` asks. A view of their tables that they no longer offer is out of date."""
    state_dir: Path | None = None
    """This sink's folder in the state directory. `state.db` and `lock` are the core's. None outside the daemon."""
    retired_dirs: Sequence[Path] = ()
    """The `state_dir` of each sink that has left the configuration. A renamed sink finds its old state there."""
    count: Callable[[str, int], None] = _uncounted
    """Adds to one of the sink's counters in `status`."""
    restored: bool = False
    """The state directory has come from a backup since the sink was last opened, so its files are copies."""


class Sink:
    """Stores rows. It runs in a process of its own, may block, and never retries: on a fault it raises.

    The core then closes it, opens a new one, and goes on from the stored cursor.
    """

    name: ClassVar[str]
    Options: ClassVar[type[SinkOptions]] = SinkOptions
    keeps_cursor: ClassVar[bool] = False
    """It stores the cursor atomically with the rows, which makes it exactly once. Else it is at least once."""
    may_have_rows: bool = False
    """`open` sets it if the store may have got rows even though no cursor is found.

    A sink that has run before then goes on from where it was last seen, and does not get the whole journal again.
    """
    resends: Resends | None = None
    """The core sets it after `open`, if the store is ahead of the backup that the collector was restored from."""

    has_archived: bool = False
    """`open` sets it if the earlier rows were moved away as a whole. `audit --verify` then counts from here on."""

    def __init__(self, options: Any, context: SinkContext) -> None:
        self.options = options
        self.context = context

    def open(self) -> str | None:
        """Gets ready. With `keeps_cursor`, returns the cursor that was last stored for `context.journal`."""
        return None

    def prepare(self, batches: list[Batch]) -> list[Batch]:
        """Does ahead of time what a write needs of the processor, and returns what `write` is to get instead.

        With a backlog, it runs in another thread during the write before, so it must touch neither the store nor what
        `write` changes. Otherwise it is not called.
        """
        return batches

    def write(self, batches: Sequence[Batch], cursor: str) -> None:
        """Takes all the batches or none. There may be none at all, and only a new cursor."""
        raise NotImplementedError

    @property
    def takes_chunks(self) -> bool:
        """It gets raw chunks through `write_chunks`, and nothing is decoded for it."""
        return False

    def write_chunks(self, chunks: Sequence[Chunk], cursor: str) -> None:
        """Like `write`."""
        raise NotImplementedError

    def flush(self, force: bool) -> bool:
        """Says whether all that was written is durable. A sink that buffers ends that when it is due, or on `force`.

        It is called after each write, and about once a second, which is also the time for housekeeping.
        """
        return True

    def complaint(self) -> str | None:
        """A fault that the sink works around, and that somebody must mend. `status` shows it while it lasts."""
        return None

    def concerns(self) -> list[Concern]:
        """What needs a look although the sink works. `status` lists each while it lasts."""
        return []

    def close(self) -> None:
        """Lets go of everything. What is not durable may be dropped."""

    def reader(self) -> "Reader | None":
        """A way to query what is stored, for `trace` and the console. It is called with no `open`."""
        return None

    def census(self) -> "Mapping[str, Census] | None":
        """Counts the rows of each table, for `audit --verify`. It is called with no `open`, and may take long.

        It counts the rows of this collector (`context.journal`) and sink, under the names that `write` was given. None
        if the store cannot be counted. It raises `RopewalkError` if the store cannot be read just now.
        """
        return None

    def place(self) -> Path | None:
        """The local folder whose disk the sink fills, which may not exist yet. It is called with no `open`."""
        return None

    @classmethod
    def demo_options(cls) -> Mapping[str, Any] | None:
        """Its configuration in `ropewalk demo`, if it can show there what it stored."""
        return None

    def overview(self) -> "Overview":
        """What is stored, for `ropewalk demo`. It is called with no `open`."""
        raise NotImplementedError


class Census(NamedTuple):
    """What has become of the rows that a sink wrote to one table."""

    rows: int
    """Those that the store holds."""
    deleted: int = 0
    """Those that `keep` and `max_size` have removed. The count is made durable together with each deletion."""


class StoredColumn(NamedTuple):
    """A column of a store, or one part of the items of a list column."""

    name: str
    field: str
    """Its name in the format. It differs from `name` for the second column of a field whose type changed."""
    family: str = "text"
    identity: str = ""
    """Its `identity` note, if the store has recorded one."""
    member: str | None = None
    """For a part of a list's items, its name. That is empty where each item is a single value."""


def _as_it_is(kind: str, value: str) -> str:
    return value


class Reader:
    """Read-only queries in SQLite's dialect. They raise `RopewalkError`."""

    stored_imsi: Callable[[str], str] = staticmethod(str)
    """What stands for an IMSI in this sink. The core sets it."""
    stored_identity: Callable[[str, str], str] = staticmethod(_as_it_is)
    """The same for any identity, given its kind and its value. The core sets it."""

    def tables(self) -> Mapping[str, Sequence[str]]:
        """The tables of records, with their columns."""
        raise NotImplementedError

    def columns(self) -> Mapping[str, Sequence[StoredColumn]]:
        """What the store knows about each table's columns. Without more than their names, `trace` goes by those."""
        return {table: [StoredColumn(name, name) for name in names] for table, names in self.tables().items()}

    def query(self, sql: str, parameters: Mapping[str, Any] | None = None) -> list[dict[str, Any]]:
        raise NotImplementedError

    def latest(self, table: str, count: int) -> list[dict[str, Any]]:
        """The rows that were stored last, the newest first."""
        raise NotImplementedError

    def advice(self) -> str | None:
        """What would make a search for one subscriber faster, if anything."""
        return None

    def close(self) -> None:
        pass


@dataclass(frozen=True)
class Overview:
    rows: Mapping[str, int]
    """By table."""
    commands: Sequence[tuple[str, str]]
    """Shell commands that query the rows, each with what it prints."""
