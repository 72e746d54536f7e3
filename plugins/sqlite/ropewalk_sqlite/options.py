"""The options of the `sqlite` sink."""

from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ropewalk.api import Location, Many, Retention, SinkOptions


def _for_every_table(value: Any) -> Any:
    return value if isinstance(value, dict) else {} if value is None else {"*": value}


class SqliteOptions(Retention, SinkOptions):
    path: Location = Field(default=Path("records.db"), validate_default=True)
    """The database file."""
    indexes: Annotated[dict[str, Many[str]], BeforeValidator(_for_every_table)] = Field(default_factory=dict)
    """Columns to index in every table that has them, or such lists by table pattern. `imsi+time` is one index."""
    view_indexes: bool = True
    """Also make the indexes that keep the views quick. If not, inserts are faster, but views read all history."""

    def indexes_of(self, table: str) -> set[tuple[str, ...]]:
        specs = [spec for pattern, specs in self.indexes.items() if fnmatchcase(table, pattern) for spec in specs]
        specs += ["time"] if self.keep_of(table) or self.size_limit else []
        return {tuple(name.strip().lower() for name in spec.split("+")) for spec in specs}
