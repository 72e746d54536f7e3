"""A format's SQLite view, with the indexes that keep it quick."""

from typing import NamedTuple, Self


class Index(NamedTuple):
    """An index on `terms`, which are columns or SQL expressions. With `where`, it holds only the rows that meet it."""

    table: str
    terms: tuple[str, ...]
    where: str = ""


class View(str):
    """A SELECT for `Format.views`. The sink makes its indexes, so that one interval is found without a scan."""

    indexes: tuple[Index, ...]

    def __new__(cls, select: str, *indexes: Index) -> Self:
        view = super().__new__(cls, select)
        view.indexes = indexes
        return view
