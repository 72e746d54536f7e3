"""A sink's process. It reads its orders and then nudges from standard input, and reports on standard output."""

import ctypes
import json
import logging
import os
import select
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from ropewalk import logs
from ropewalk.clock import Backoff
from ropewalk.config.document import Document
from ropewalk.config.model import Config
from ropewalk.delivery.courier import Courier, Retry
from ropewalk.delivery.holds import sink_folder
from ropewalk.errors import RopewalkError, explain
from ropewalk.storage import Lock

_PR_SET_PDEATHSIG = 1
_GATHER = 0.05
"""The least time between writes of what trickles in. Each write has a fixed cost for every column."""


def lock_of(state_dir: Path, sink: str) -> Lock:
    """Held by whoever writes to the sink."""
    folder = sink_folder(state_dir, sink)
    folder.mkdir(parents=True, exist_ok=True)
    return Lock(folder / "lock")


def _stays(seconds: float, *, until_nudged: bool) -> bool:
    """Waits, and says whether to go on. The daemon closes the pipe to say stop."""
    end = time.monotonic() + seconds
    while select.select([0], [], [], max(end - time.monotonic(), 0))[0]:
        if not os.read(0, 1 << 16):
            return False
        if until_nudged:
            end = 0
    return True


def _serve(orders: dict[str, Any], reports: int) -> None:
    def report(message: dict[str, Any]) -> None:
        with suppress(BrokenPipeError):
            os.write(reports, json.dumps(message).encode() + b"\n")

    name = orders["sink"]
    log = logging.getLogger(f"ropewalk.sink.{name}")
    try:
        config = Config(Document(Path(orders["path"]), orders["values"]))
        logs.set_up(config.settings.log.level, format=config.settings.log.format)
        lock_of(config.state_dir, name).acquire(wait=True)
        courier = Courier(config, name, report)
    except Exception as error:
        report({"error": explain(error)})
        raise RopewalkError(f"sink {name} cannot start: {explain(error)}") from error
    courier.suspects, courier.refused = set(orders["suspects"]), orders["refused"]
    backoff, going = Backoff(0.2, 30), True
    failing: bool | None = None
    while going:
        began = time.monotonic()
        try:
            busy = courier.work()
        except Retry as error:
            log.warning("looking for the chunk that causes this: %s", error)
            going = _stays(0, until_nudged=False)
        except Exception as error:
            failing, delay = True, backoff.next()
            log.error("%s; next try in %.1f seconds", explain(error), delay, exc_info=log.isEnabledFor(logging.DEBUG))
            report({"error": explain(error), "taking": []})
            going = _stays(delay, until_nudged=False)
        else:
            if failing:
                log.info("it works again")
            if failing is not False:
                report({"error": None})
                backoff.reset()
            failing = False
            going = _stays(began + _GATHER - time.monotonic() if busy else 1, until_nudged=not busy)
    try:
        # A clean stop leaves a sink that has kept up with all that was journalled.
        end = time.monotonic() + 3
        while not failing and time.monotonic() < end and courier.work():
            pass
        courier.close()
    except Exception as error:
        log.error("while stopping: %s", explain(error))


def main() -> None:
    # Signals for the whole process group are the daemon's to act on. It stops us when it is done.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    # What a plugin prints must not get among the reports.
    reports = os.dup(1)
    os.dup2(2, 1)
    # The sink needs the interpreter lock after every statement, while a thread decodes ahead.
    sys.setswitchinterval(0.0002)
    logs.set_up()
    line = sys.stdin.buffer.readline()
    if not line.endswith(b"\n"):
        return
    try:
        _serve(json.loads(line), reports)
    except RopewalkError as error:
        logging.getLogger("ropewalk.sink").error("%s", error)
        sys.exit(1)


if __name__ == "__main__":
    main()
