"""How many of the records that a sink has missed somebody has acknowledged. The count itself never goes down."""

from pathlib import Path

from ropewalk.delivery.holds import sink_folder
from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.storage import sealed, unsealed, write_atomically
from ropewalk.ground.versions import StoredFormat

_FORMAT = StoredFormat()
_NAME = "acknowledged.json"


def unacknowledged(state_dir: Path, sink: str, journal: str, missed: int) -> int:
    """A note that cannot be read, or that belongs to another journal or an earlier store, hides nothing."""
    path = sink_folder(state_dir, sink) / _NAME
    try:
        note = unsealed(path.read_bytes(), _FORMAT, path) if missed else None
    except (OSError, RopewalkError):
        return missed
    known: int = note["missed"] if note and note["journal"] == journal else 0
    return missed - known if known <= missed else missed


def acknowledge(state_dir: Path, sink: str, journal: str, missed: int) -> None:
    path = sink_folder(state_dir, sink) / _NAME
    try:
        write_atomically(path, sealed(_FORMAT, {"journal": journal, "missed": missed}).encode())
    except OSError as error:
        raise RopewalkError(f"cannot write {path}: {error.strerror}") from None
