"""`ropewalk reload`: SIGHUP, and how it went."""

import os
import signal
import time
from pathlib import Path

import click

from ropewalk.config.model import load_document, settings_of
from ropewalk.daemon.control import ask_status
from ropewalk.ground.errors import RopewalkError

_PATIENCE = 80


def reload_daemon(config: Path, state_dir: Path | None) -> None:
    try:
        folder = settings_of(load_document(config, state_dir)).state_dir
    except RopewalkError:
        # Under systemd the daemon is told all the same, so that its status and metrics show the fault.
        if pid := os.environ.get("MAINPID"):
            os.kill(int(pid), signal.SIGHUP)
        raise
    before = ask_status(folder)
    if not before:
        raise RopewalkError(f"no daemon runs on {folder}")
    try:
        os.kill(before["pid"], signal.SIGHUP)
    except OSError as error:
        raise RopewalkError(f"cannot signal process {before['pid']}: {error.strerror}") from None
    end = time.monotonic() + _PATIENCE
    while (status := ask_status(folder)) and time.monotonic() < end:
        if status["reloads"] > before["reloads"]:
            if status["reload_error"]:
                raise RopewalkError(f"{status['reload_error']}\nthe old configuration goes on")
            click.echo("reloaded")
            return
        time.sleep(0.1)
    raise RopewalkError("the daemon has not finished its reload; see its log")
