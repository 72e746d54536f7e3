"""The daemon's own processes, from both ends. Each reads one line of orders, and reports on its standard output."""

import atexit
import gc
import json
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gevent import subprocess

from ropewalk.config.document import Document
from ropewalk.config.model import Config
from ropewalk.ground import logs


@contextmanager
def child(module: str, name: str, config: Config, **orders: Any) -> Iterator[subprocess.Popen]:
    """It gets the configuration that runs, since the file may have changed. On the way out it is killed."""
    orders |= {"path": str(config.document.path), "values": config.document.values}
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", module, name], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    try:
        with suppress(BrokenPipeError):
            process.stdin.write(json.dumps(orders).encode() + b"\n")
            process.stdin.flush()
        yield process
    finally:
        process.kill()
        process.wait()
        for pipe in (process.stdin, process.stdout):
            with suppress(OSError):
                pipe.close()


class Parent:
    """The daemon, as a child sees it. The child ends here if no orders come."""

    def __init__(self) -> None:
        # Signals for the whole process group are the daemon's to act on. It stops us when it is done.
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        # What a plugin prints must not get among the reports.
        self._reports = os.dup(1)
        os.dup2(2, 1)
        # The daemon learns of our end from this pipe, so a process that a plugin forks must not keep it open.
        os.register_at_fork(after_in_child=lambda: os.dup2(2, self._reports, inheritable=False))
        # The exit need not wait for a last search for garbage.
        atexit.register(gc.freeze)
        logs.set_up()
        line = sys.stdin.buffer.readline()
        if not line.endswith(b"\n"):
            sys.exit()
        self.name = sys.argv[1]
        self.orders: dict[str, Any] = json.loads(line)

    def config(self) -> Config:
        """From now on, the log is as it says."""
        config = Config(Document(Path(self.orders["path"]), self.orders["values"]))
        config.settings.log.apply()
        return config

    def report(self, message: dict[str, Any]) -> None:
        with suppress(BrokenPipeError):
            os.write(self._reports, json.dumps(message).encode() + b"\n")
