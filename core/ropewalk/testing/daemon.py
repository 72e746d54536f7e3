"""A real daemon in a folder of its own, seen from outside."""

import os
import re
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import gevent
import yaml

from ropewalk.daemon.control import ask_status
from ropewalk.ground.options import Endpoint, parse_endpoint

T = TypeVar("T")

COMMAND = [sys.executable, "-P", "-m", "ropewalk"]
_READY = re.compile(r': ready\n|"message": "ready"')


def wait_until(condition: Callable[[], T], timeout: float = 30, what: Callable[[], object] = str) -> T:
    """Returns the condition's first true value. Greenlets run meanwhile."""
    end = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > end:
            raise AssertionError(f"still not so after {timeout:g} seconds\n{what()}")
        gevent.sleep(0.02)
    return value


_handed_out: set[int] = set()


def free_port() -> int:
    """A port on 127.0.0.1 from below the range that the kernel gives to clients, so that it stays free."""
    for port in range(10000 + os.getpid() % 100 * 200, 32000):
        with socket.socket() as sock, suppress(OSError):
            if port not in _handed_out:
                sock.bind(("127.0.0.1", port))
                _handed_out.add(port)
                return port
    raise AssertionError("no port is free")


class Appliance:
    """As a context manager, it ends the daemon whatever happened."""

    def __init__(self, folder: Path, env: Mapping[str, str] | None = None, **config: Any) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.path = folder / "ropewalk.yaml"
        self.state_dir = folder / "state"
        self.config: dict[str, Any] = {"state_dir": "state", **config}
        self.env = {**os.environ, **(env or {})}
        self.process: subprocess.Popen[bytes] | None = None
        self._log = folder / "daemon.log"
        self._log.touch()
        self.configure()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def configure(self, **changes: Any) -> None:
        self.config |= changes
        self.path.write_text(yaml.safe_dump(self.config, sort_keys=False))

    @property
    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def start(self) -> Self:
        ready = len(_READY.findall(self.log))
        with self._log.open("ab") as log:
            self.process = process = subprocess.Popen([*COMMAND, "run", "-c", self.path], stderr=log, env=self.env)
        wait_until(lambda: len(_READY.findall(self.log)) > ready or process.poll() is not None, 60, lambda: self.log)
        assert process.poll() is None, self.log
        return self

    def stop(self) -> int:
        """Sends SIGTERM, and returns the exit status."""
        assert self.process
        self.process.terminate()
        process = self.process
        wait_until(lambda: process.poll() is not None, 60, lambda: self.log)
        return process.returncode

    def kill(self) -> None:
        """Sends SIGKILL. The workers die with their daemon."""
        if self.process:
            self.process.kill()
            self.process.wait()

    def reload(self, **changes: Any) -> str | None:
        """Returns why the daemon refused the new configuration, if it did."""
        assert self.process
        before = self.status()["reloads"]
        self.configure(**changes)
        self.process.send_signal(signal.SIGHUP)
        error: str | None = self.wait_for(lambda status: status["reloads"] > before)["reload_error"]
        return error

    def status(self) -> dict[str, Any]:
        status = ask_status(self.state_dir)
        assert status, f"the daemon does not answer\n{self.log}"
        return status

    def wait_for(self, condition: Callable[[dict[str, Any]], object], timeout: float = 30) -> dict[str, Any]:
        """Returns the first status that meets the condition."""

        def met() -> dict[str, Any]:
            status = self.status()
            return status if condition(status) else {}

        return wait_until(met, timeout, lambda: f"{self.status()}\n{self.log}")

    def settle(self, records: int = 0, timeout: float = 60) -> dict[str, Any]:
        """Waits until the journal has had this many records, and every sink has all of it."""

        def settled(status: dict[str, Any]) -> bool:
            current = all(sink["state"] == "ok" and not sink["lag"]["chunks"] for sink in status["sinks"].values())
            return current and status["journal"]["records"] >= records

        return self.wait_for(settled, timeout)

    def address(self, source: str, index: int = 0) -> Endpoint:
        return parse_endpoint(self.status()["sources"][source]["listen"][index])

    def run(self, command: str, *arguments: str) -> subprocess.CompletedProcess[str]:
        """Runs a subcommand on this configuration."""
        words = [*COMMAND, command, "-c", str(self.path), *arguments]
        return subprocess.run(words, capture_output=True, text=True, env=self.env, timeout=120)

    def query(self, sql: str, *parameters: Any, path: str = "records.db") -> list[dict[str, Any]]:
        """Rows from the SQLite sink. A table that is not there yet has none."""
        if not (self.state_dir / path).exists():
            return []
        with closing(sqlite3.connect(self.state_dir / path, timeout=30)) as db:
            db.row_factory = sqlite3.Row
            try:
                return [dict(row) for row in db.execute(sql, parameters)]
            except sqlite3.OperationalError as error:
                if "no such table" not in str(error):
                    raise
                return []

    def rows(self, table: str, path: str = "records.db") -> list[dict[str, Any]]:
        return self.query(f'SELECT * FROM "{table}"', path=path)

    def count(self, table: str, path: str = "records.db") -> int:
        return sum(row["n"] for row in self.query(f'SELECT count(*) AS n FROM "{table}"', path=path))
