"""The source for any format that a peer simply sends over TCP, with no answer."""

from collections.abc import Mapping
from typing import ClassVar, Self

from pydantic import model_validator

from ropewalk.ground.options import Address, Many
from ropewalk.sources.base import Source
from ropewalk.sources.net.connection import Closed, Connection
from ropewalk.sources.net.options import NetOptions

_MAX_LAST_READS = 64


class StreamOptions(NetOptions):
    listen: Address | None = None
    """Where peers connect."""
    connect: Many[Address] = ()
    """Peers to dial."""

    @model_validator(mode="after")
    def _has_peers(self) -> Self:
        if not (self.listen or self.connect):
            raise ValueError("it needs listen or connect")
        return self


class StreamSource(Source):
    """Takes the format from TCP connections."""

    Options = StreamOptions
    options: StreamOptions
    listen_keys: ClassVar[Mapping[str, str]] = {"listen": "tcp"}

    def start(self) -> None:
        if self.options.listen:
            self.context.listen(self.options.listen, self.options, self._collect)
        for address in self.options.connect:
            self.context.dial(address, self.options, self._collect)

    def _collect(self, connection: Connection) -> None:
        context = self.context
        origin = context.origin(connection, self.options.max_frame)
        framer = context.formats[self.name].framer(origin)
        orderly = False
        try:
            for data in context.reads(connection, reserve=True):
                context.append(self.name, origin, framer.feed(data))
                if framer.broken:
                    return
        except Closed as end:
            orderly = end.orderly
            raise
        finally:
            # The peer will not send again what the kernel has already taken.
            for _ in range(_MAX_LAST_READS):
                if not (data := connection.waiting()):
                    break
                context.append(self.name, origin, framer.feed(data))
            context.append(self.name, origin, framer.finish(orderly=orderly))
