"""The daemon under test. Looking at it takes little processor time, and a busy machine is waited for."""

import os
import signal
import subprocess
import time
from contextlib import suppress

from ropewalk.api import RopewalkError
from ropewalk.testing import Appliance
from ropewalk.testing.daemon import COMMAND

PATIENCE = 300
"""Seconds, for anything that must happen. Only a failure takes that long."""


def patiently(condition, what, timeout=PATIENCE):
    """Returns the condition's first true value."""
    end = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > end:
            raise AssertionError(f"after {timeout} seconds: {what()}")
        time.sleep(0.15)
    return value


class Box(Appliance):
    def start(self):
        path = self.folder / "daemon.log"
        with path.open("ab") as log, path.open("rb") as reader:
            command, before = [*COMMAND, "run", "-c", self.path], reader.seek(0, os.SEEK_END)
            self.process = subprocess.Popen(command, stderr=log, env=self.env, process_group=0)

            def ready():
                assert self.process.poll() is None, f"the daemon does not start:\n{self.log[-3000:]}"
                reader.seek(before)
                return b": ready\n" in reader.read()

            patiently(ready, lambda: "the daemon is not ready")
        return self

    def __exit__(self, *_):
        self.kill_all()

    def kill_all(self):
        """The daemon and its workers, in the same instant."""
        if self.process and self.process.returncode is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE)

    def status(self):
        def answer():
            assert self.process.poll() is None, f"the daemon has ended by itself:\n{self.log[-3000:]}"
            with suppress(RopewalkError, AssertionError):
                return Appliance.status(self)

        return patiently(answer, lambda: "the daemon does not answer")

    def wait_for(self, condition, timeout=PATIENCE):
        return patiently(lambda: condition(status := self.status()) and status, self.summary, timeout)

    def summary(self):
        status = self.status()
        sources = [f"source {name}: {each['state']}" for name, each in status["sources"].items()]
        sinks = [
            f"sink {name}: {each['state']}, {each['lag']['chunks']} chunks behind, last error {each['last_error']}"
            for name, each in status["sinks"].items()
        ]
        return "\n".join(["this is how things stand:", *sources, *sinks])
