"""Runs the pruner in a thread, since VACUUM and new indexes take long, and must not hold up the writes."""

import threading
from queue import SimpleQueue

from ropewalk.api import Unavailable
from ropewalk_postgres.pruner import PostgresPruner


class Background:
    """Runs a pruner until it is closed."""

    def __init__(self, pruner: PostgresPruner) -> None:
        self.pruner = pruner
        self._counts: SimpleQueue[tuple[str, int]] = SimpleQueue()
        self._count, pruner.count = pruner.count, lambda name, amount: self._counts.put((name, amount))
        self._closing, self.idle = threading.Event(), threading.Event()
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, name="retention", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        try:
            while not self._closing.is_set():
                if self.pruner.step():
                    self.idle.clear()
                else:
                    self.idle.set()
                    self._closing.wait(0.5)
        except Exception as error:
            self._error = error
        finally:
            self.idle.set()
            self.pruner.close()

    def report(self) -> None:
        """From the sink's own thread, which alone may speak to the daemon."""
        while not self._counts.empty():
            self._count(*self._counts.get())
        if error := self._error:
            self._error = None
            raise Unavailable(f"deleting old rows failed: {error!r}") from error

    def close(self) -> None:
        self._closing.set()
        for _ in range(5):
            self._thread.join(0.5)
            if self._thread.is_alive():
                self.pruner.interrupt()
        self._error = None
        self.report()
