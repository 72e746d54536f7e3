"""Tells what some bytes are: an exporter's stream, a collector's, or a document in XDR or XML."""

from collections.abc import Iterator

from ropewalk.api import Corrupt, Framer, Origin, Piece
from ropewalk_ipdr.messages import HEADER, VERSION, Id
from ropewalk_ipdr.options import IpdrOptions
from ropewalk_ipdr.stream import StreamFramer
from ropewalk_ipdr.xdr import VERSIONS, XdrFramer
from ropewalk_ipdr.xmlframe import XmlFramer, looks_like_xml


class IpdrFramer(Framer):
    """Tells a recorded stream from a file by its first bytes, and then works through the framer for that."""

    def __init__(self, origin: Origin, options: IpdrOptions) -> None:
        super().__init__(origin)
        origin.node = options.exporter
        self._options = options
        self._inner: Framer | None = None

    def split(self, final: bool) -> Iterator[Piece]:
        if self._inner is None:
            if len(self.buffer) < 4:
                return
            name = self.origin.name.rpartition("/")[2]
            if self.buffer[0] == VERSION:
                self._inner = StreamFramer(self.origin, self._options, self.origin.name)
            elif int.from_bytes(self.buffer[:4]) in VERSIONS:
                self._inner = XdrFramer(self.origin, self._options.exporter or name)
            elif looks_like_xml(self.buffer):
                self._inner = XmlFramer(self.origin, self._options.exporter or name)
            else:
                raise Corrupt(
                    "expected an IPDR/SP stream or an IPDR document (XML, or XDR version 3 or 4), and this is neither"
                )
        inner = self._inner
        inner.buffer, inner.offset = self.buffer, self.offset
        try:
            yield from inner.split(final)
        finally:
            self.buffer, self.offset = inner.buffer, inner.offset
            self.effort, inner.effort = self.effort + inner.effort, 0

    def closing(self) -> Iterator[Piece]:
        if self._inner:
            self._inner.broken = self.broken
            yield from self._inner.closing()


def is_exporters(start: bytes) -> bool:
    """Either side may dial, so it takes a message that only an exporter sends."""
    at = 0
    while at + HEADER.size <= len(start):
        version, id, _, _, size = HEADER.unpack_from(start, at)
        if version != VERSION or size < HEADER.size:
            break
        if id in (Id.GET_SESSIONS_RESPONSE, Id.TEMPLATE_DATA, Id.SESSION_START, Id.DATA):
            return True
        at += size
    return False
