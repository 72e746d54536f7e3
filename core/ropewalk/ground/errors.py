"""The exceptions that cross the border between the core and its plugins."""

from collections.abc import Mapping
from importlib.util import find_spec


class RopewalkError(Exception):
    """A fault that a person can mend. It is shown as its message, with no traceback."""


class Corrupt(Exception):
    """Raised by a framer that cannot find the next record. The unread bytes become a reject."""


class Unavailable(Exception):
    """Raised by a sink that cannot take anything now. The core retries for as long as it takes."""


class Unwritable(Exception):
    """Raised by a sink that can never take these rows. The core finds the chunk and rejects it."""


class RowsRefused(Unwritable):
    """Raised by a sink that cannot take some of the rows of a write. `causes` says why, by table and `record_id`.

    The core makes replayable rejects of their records, opens the sink anew, and writes the others again. So name all
    the rows that you can at once. A cause need not name its row, since the core adds that.
    """

    def __init__(self, causes: Mapping[tuple[str, str], str]) -> None:
        super().__init__(causes)
        self.causes = causes

    def __str__(self) -> str:
        for (table, id), cause in self.causes.items():
            more = f" (and {len(self.causes) - 1} more)" if len(self.causes) > 1 else ""
            return f"row {id} of {table} is refused{more}: {cause}"
        return "rows are refused"


def explain(error: BaseException) -> str:
    """One line for a log or a reject. Only an exception that nobody foresaw is named by its class."""
    if isinstance(error, RopewalkError | Corrupt | Unavailable | Unwritable | OSError) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error}"


def require(module: str, extra: str) -> None:
    """For a plugin whose library is optional. It does not import it, since that may take long."""
    if find_spec(module) is None:
        raise RopewalkError(f"it needs {module}, which comes with: pip install 'ropewalk[{extra}]'")
