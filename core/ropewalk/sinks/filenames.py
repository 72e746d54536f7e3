"""The names of finished files. A name tells who wrote the file, so that retention deletes nobody else's.

In `20260314T120500Z-3f9c01d27ab4.csv`, the id is a serial number of four digits and a checksum of eight. The checksum
covers the writer, the folder and the rest of the name. So a copy in another folder, or under another name, is not ours.
"""

import hashlib
import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import count
from pathlib import Path

DECODE = "decode"
"""The writer of files that belong to no collector. Otherwise the writer is a journal's id."""

_NAME = re.compile(r"(\d{8}T\d{6}Z)-([0-9a-f]{4})[0-9a-f]{8}(.*)", re.DOTALL)
_serials: Iterator[int] = count(secrets.randbits(16))


def _named(writer: str, folder: str, stamp: str, serial: str, suffix: str) -> str:
    covered = os.fsencode("\0".join([writer, folder, stamp, serial, suffix]))
    return f"{stamp}-{serial}{hashlib.blake2s(covered, digest_size=4).hexdigest()}{suffix}"


def new_name(writer: str, root: Path, folder: str, suffix: str, now: float) -> str:
    """A path below `root` that no file has."""
    stamp, folder = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(now)), "/".join(Path(folder).parts)
    names = (Path(folder, _named(writer, folder, stamp, f"{each & 0xFFFF:04x}", suffix)) for each in _serials)
    return str(next(name for name in names if not os.path.lexists(root / name)))


def is_by(writer: str, folder: str, name: str) -> bool:
    """`folder` is below the sink's own, and empty for that itself."""
    found = _NAME.fullmatch(name)
    return found is not None and name == _named(writer, folder, *found.groups())


def suffix_of(name: str) -> str | None:
    """None if no file sink gives such names."""
    return found[3] if (found := _NAME.fullmatch(name)) and finished_at(name) is not None else None


def finished_at(name: str) -> float | None:
    with suppress(ValueError):
        return datetime.fromisoformat(name[:16]).timestamp()
    return None
