"""What a plugin provides to be fed through the `dxt` source."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ClassVar

from ropewalk.api import Format, Framer, Ints, Lane, Origin, Piece, Records, Stream
from ropewalk_dxt.control import SIZE, Grant, Request, read_response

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

    @property
    def captures(self) -> bool:
        return True

    def captured(
        self, streams: Sequence[Stream], origin: Callable[[Stream], Origin]
    ) -> Iterator[tuple[Stream, Framer]]:
        """A data connection is read as its handshake says, or as the options do if the capture has no handshake."""
        blocks = {(each.sender, each.receiver) for each in streams if len(each.start()) == SIZE}
        control = {ends for ends in blocks if ends[::-1] in blocks}
        granted: dict[tuple[str, int], Request] = {}
        for stream in streams:
            if (stream.sender, stream.receiver) in control:
                # A request reads as a grant of port 0.
                if isinstance(grant := read_response(stream.start().ljust(SIZE)[:SIZE], "network"), Grant):
                    granted[stream.receiver.host, grant.data.port] = grant.terms
            elif not control:
                yield stream, self.framer(origin(stream))
            elif (terms := granted.get((stream.sender.host, stream.receiver.port))) and self._speaks(terms):
                yield stream, self.data_framer(origin(stream), terms)

    def _speaks(self, terms: Request) -> bool:
        known = terms.version in self.versions and terms.mode in self.modes(terms.version)
        return known and (self.protocols is None or terms.protocol in self.protocols)

    def seconds(self, records: Records) -> Ints:
        """Each record's time, in seconds since 1970. They are all of one piece."""
        raise NotImplementedError

    def version_of(self, piece: Piece) -> int | None:
        """The version that a piece was framed as. A feeder with only one version need not say."""
        return None

    def links_of(self, piece: Piece) -> Sequence[int]:
        """The links that the first record of a piece names, if it names any."""
        return ()

    def resend_keys(self, records: Records) -> Records | None:
        """For records that can differ when they are resent: the bytes of each that never do. See `resend_fields`."""
        return None

    def resend_fields(self, record: bytes) -> Mapping[int, bytes]:
        """A record's fields, its key among them. A record is a resend of another if no field that both have differs."""
        return {0: record}
