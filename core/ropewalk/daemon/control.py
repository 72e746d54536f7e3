"""The daemon's Unix socket in the state directory, on which `status` asks how things stand."""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ropewalk.ground.errors import RopewalkError

NAME = "status.sock"


@contextmanager
def address_in(state_dir: Path) -> Iterator[str]:
    """A socket's path has at most 107 bytes, so a longer one is reached through the folder's descriptor."""
    if len(os.fsencode(state_dir / NAME)) < 100:
        yield str(state_dir / NAME)
        return
    folder = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{NAME}"
    finally:
        os.close(folder)


def ask_status(state_dir: Path) -> dict[str, Any] | None:
    """None if no daemon runs there."""
    try:
        with address_in(state_dir) as address, socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(10)
            sock.connect(address)
            answer = sock.makefile("rb").read()
    except (FileNotFoundError, ConnectionError):
        return None
    except OSError as error:
        raise RopewalkError(f"cannot ask the daemon at {state_dir / NAME}: {error.strerror or error}") from None
    status: dict[str, Any] | None = json.loads(answer) if answer else None
    return status
