"""The options of the `sqlite` sink."""

from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ropewalk.api import Location, Many, Period, SinkOptions


def _for_every_table(value: Any) -> Any:
    return value if isinstance(value, dict) else {} if value is None else {"*": value}


class SqliteOptions(SinkOptions):
    path: Location = Field(default=Path("records.db"), validate_default=True)
    """The database file."""
    indexes: Annotated[dict[str, Many[str]], BeforeValidator(_for_every_table)] = Field(default_factory=dict)
    """Columns to index in every table that has them, or such lists by table pattern. `imsi+time` is one index."""
    view_indexes: bool = True
    """Also make the indexes that keep the views quick. If not, inserts are faster, but views read all history."""
    keep: Annotated[dict[str, Period], BeforeValidator(_for_every_table)] = Field(default_factory=dict)
    """Delete rows whose `time` is older than this, or such ages by table pattern. It adds an index on `time`."""

    def keep_of(self, table: str) -> float | None:
        return next((age for pattern, age in self.keep.items() if fnmatchcase(table, pattern)), None)

    def indexes_of(self, table: str) -> set[tuple[str, ...]]:
        specs = [spec for pattern, specs in self.indexes.items() if fnmatchcase(table, pattern) for spec in specs]
        specs += ["time"] if self.keep_of(table) else []
        return {tuple(name.strip().lower() for name in spec.split("+")) for spec in specs}
