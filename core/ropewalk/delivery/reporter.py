"""What a sink's worker tells the daemon, which shows it in `status`."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from ropewalk.delivery.cursor import Cursor
from ropewalk.delivery.tally import Tally
from ropewalk.model.chunks import Chunk


class Reporter:
    def __init__(self, sink: str, send: Callable[[dict[str, Any]], None]) -> None:
        self.log = logging.getLogger(f"ropewalk.sink.{sink}")
        self._send = send
        self.tally = Tally()
        """What has been written since the last report. It counts only once it is durable."""

    def taking(self, chunks: Sequence[Chunk]) -> None:
        """If the worker dies before the next call, the daemon suspects these chunks."""
        self._send({"taking": [chunk.id for chunk in chunks]})

    def count(self, name: str, amount: int = 1) -> None:
        self._send({"counters": {name: amount}})

    def durable(self, cursor: Cursor, held: int) -> None:
        """The sink has all up to this cursor, so the journal may let it go."""
        tally, self.tally = self.tally, Tally()
        self._send({"cursor": cursor.position, "missed": cursor.missed, "held": held, **tally.report()})
