"""A sink's process. It reads its orders and then nudges from standard input, and reports on standard output."""

import ctypes
import logging
import os
import select
import signal
import sys
import time
from pathlib import Path

from ropewalk.delivery.blame import Blame, Retry
from ropewalk.delivery.children import Parent
from ropewalk.delivery.courier import Courier
from ropewalk.delivery.holds import sink_folder
from ropewalk.ground.clock import Backoff
from ropewalk.ground.concerns import Concern
from ropewalk.ground.errors import explain
from ropewalk.ground.storage import Lock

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


def _watched(parent: Parent, courier: Courier) -> bool:
    """The daemon ends us if this takes too long."""
    parent.report({"working": True})
    try:
        return courier.work()
    finally:
        parent.report({"working": False})


def _serve(parent: Parent) -> None:
    name, report = parent.name, parent.report
    log = logging.getLogger(f"ropewalk.sink.{name}")
    try:
        config = parent.config()
        lock_of(config.state_dir, name).acquire(wait=True)
        courier = Courier(config, name, report, Blame(name, parent.orders["suspects"], parent.orders["refused"]))
    except Exception as error:
        report({"error": explain(error)})
        log.error("it cannot start: %s", explain(error))
        sys.exit(1)
    backoff, going = Backoff(0.2, 30), True
    failing: bool | None = None
    shown: str | None = None
    listed: list[Concern] | None = None
    while going:
        began = time.monotonic()
        try:
            busy = _watched(parent, courier)
        except Retry as error:
            log.warning("trying again, to set aside only what causes this: %s", error)
            going = _stays(0, until_nudged=False)
        except Exception as error:
            failing, delay = True, backoff.next()
            log.error("%s; next try in %.1f seconds", explain(error), delay, exc_info=log.isEnabledFor(logging.DEBUG))
            report({"error": explain(error), "taking": []})
            going = _stays(delay, until_nudged=False)
        else:
            if failing:
                log.info("it works again")
            if (complaint := courier.complaint()) != shown or failing is not False:
                shown = complaint
                report({"error": complaint})
                backoff.reset()
            if (concerns := courier.concerns()) != listed:
                listed = concerns
                report({"concerns": [each.about(f"Sink {name}").report() for each in concerns]})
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
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    _serve(Parent())


if __name__ == "__main__":
    main()
