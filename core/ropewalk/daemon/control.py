"""The daemon's Unix socket in the state directory, on which `status` asks how things stand."""

import json
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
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


@contextmanager
def answering(state_dir: Path, status: Callable[[], dict[str, Any]]) -> Iterator[None]:
    """The daemon's end of the socket."""
    # Here, so that a command which only asks does not have to load gevent.
    import gevent.socket
    from gevent.server import StreamServer

    def answer(client: socket.socket, _: object) -> None:
        with suppress(OSError):
            client.settimeout(10)
            client.sendall(json.dumps(status()).encode())

    (state_dir / NAME).unlink(missing_ok=True)
    sock = gevent.socket.socket(socket.AF_UNIX)
    with address_in(state_dir) as address:
        sock.bind(address)
    sock.listen(16)
    server = StreamServer(sock, answer)
    server.start()
    try:
        yield
    finally:
        server.stop()
        (state_dir / NAME).unlink(missing_ok=True)
