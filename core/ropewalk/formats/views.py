"""A format's SQLite view, with the indexes that keep it quick."""

from typing import NamedTuple, Self


class Index(NamedTuple):
    """An index on `terms`, which are columns or SQL expressions. With `where`, it holds only the rows that meet it."""

    table: str
    terms: tuple[str, ...]
    where: str = ""
    vital: bool = False
    """The view is of no use without it, so it is made even where the operator has turned such indexes off."""


class View(str):
    """A SELECT for `Format.views`. The sink makes its indexes, so that one interval is found without a scan."""

    QUARTERS = "_ropewalk_quarters"
    """A table with the `time` of every quarter of an hour, for at least 32 days from each row of `quarters_after`."""

    indexes: tuple[Index, ...]
    quarters_after: str | None
    """A table. An index cannot find what is not stored, so a view that lists missing periods begins at `QUARTERS`."""

    def __new__(cls, select: str, *indexes: Index, quarters_after: str | None = None) -> Self:
        view = super().__new__(cls, select)
        view.indexes, view.quarters_after = indexes, quarters_after
        return view
