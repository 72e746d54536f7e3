"""What a plugin provides to be fed through the `dxt` source."""

from collections.abc import Sequence
from typing import ClassVar

from ropewalk.api import Format, Framer, Ints, Lane, Origin, Records
from ropewalk_dxt.control import Request

PROBE = Lane("Probe", 60)


class Feeder(Format):
    """A format that the `dxt` source offers in handshakes. Register it through `register_formats`.

    Its options become keys of that source, which does the ports and the resuming.
    """

    streams = False
    versions: ClassVar[Sequence[int]]
    protocols: ClassVar[Sequence[int] | None] = None
    """Only these protocols, or event groups. Such a feeder goes before one that takes any."""
    overlap: float = 0
    """Seconds by which its records can be out of order. A feeder is asked to resume that much earlier."""

    def modes(self, version: int) -> Sequence[int]:
        return (0,)

    def data_framer(self, origin: Origin, terms: Request) -> Framer:
        """Frames a data connection. Resent records are matched by their bytes, so it undoes any compression."""
        return self.framer(origin)

    def seconds(self, records: Records) -> Ints:
        """Each record's time, in seconds since 1970. They are all of one piece."""
        raise NotImplementedError
