"""Tells an error that a row causes from an outage."""

from collections.abc import Iterator
from contextlib import contextmanager

from ropewalk.api import Unavailable, Unwritable

_OF_THE_DATA = ("21", "22", "23", "44", "54", "P0")
"""How their SQLSTATE starts: a lookup with many results, a bad value, a constraint, a view's condition, a limit, and
RAISE, ASSERT or INTO STRICT in a trigger."""
DUPLICATE = "23505"
TOO_LARGE = "54000"


class Refusal(Unwritable):
    def __init__(self, message: str, state: str) -> None:
        super().__init__(message)
        self.state = state


@contextmanager
def faults() -> Iterator[None]:
    import psycopg

    try:
        yield
    except psycopg.Error as error:
        message, state = " ".join((error.diag.message_primary or str(error)).split()), error.sqlstate or ""
        raise (Refusal(message, state) if state.startswith(_OF_THE_DATA) else Unavailable(message)) from error


def is_disk_full(error: Unavailable) -> bool:
    return getattr(error.__cause__, "sqlstate", None) == "53100"
