"""The options of the format and of the source."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ropewalk.api import Address, Existing, Many, NetOptions, Options, Period
from ropewalk_ipdr.discovery import capable_exporter
from ropewalk_ipdr.messages import Dialect


class IpdrOptions(Options):
    dialect: Dialect | None = None
    """The wire format of streams; 2.1 stands for the later ones too. Default: told from the exporter's greeting."""
    ipv6: Literal["auto", "prefixed", "bare", "zero_length"] = "auto"
    """How a stream's IPv6 addresses are sent: after their length (prefixed), as 16 bytes with no length (bare), or as
    16 bytes after a length of 0 (zero_length). With auto, each record gets the reading that fits it."""
    record_ids: Literal["auto", "content"] = "auto"
    """With content, the `record_id` of every streamed record includes a digest of the record. Set it on all collectors
    that share a database, if an exporter uses a document id other than zero more than once."""
    exporter: str | None = None
    """The exporter's name in rows and record ids. Default: its address, or a recording's file name.
    Set it only where there is one exporter."""


def _for_every_type(value: Any) -> Any:
    return value if isinstance(value, dict) else {"*": value}


class CollectorOptions(NetOptions):
    listen: Address | None = None
    """Where exporters connect. The usual port is 4737."""
    connect: Many[Address] = ()
    """Exporters to dial."""
    discover: Many[Address] = ()
    """Exporters to ask over UDP for their TCP port, and then to dial."""
    capability_file: Many[Existing] = ()
    """Capability files, each naming an exporter to dial."""
    discovery_listen: Address | None = None
    """Where to answer UDP version requests with the port of `listen`."""
    sessions: Many[str] = ()
    """The sessions to start, by id or name. Default: all that the exporter lists."""
    fields: Annotated[dict[str, Many[str]], BeforeValidator(_for_every_type)] = Field(default_factory=dict)
    """The fields to ask for, where an exporter negotiates: one list, or lists by type name. Default: all."""
    ask_templates: bool = False
    """Ask for each session's templates before starting it."""
    keepalive: Annotated[Period, Field(ge=1, le=86400)] = 60
    """How often exporters are asked to show life. One that is silent for twice as long is dropped."""
    query_timeout: Period = 5
    """How long to wait for the answer to a query or to a proposal of fields."""
    session_retry: Period = 30
    """How often to ask for the list of sessions, and how long after an error in one session to start it again."""
    remember: Period = 30 * 86400
    """How long the sequence numbers of an idle document are kept, to know resent records. Those of a session's
    latest document are kept for at least five years, unless its id is zero."""

    @model_validator(mode="after")
    def _has_peers(self) -> Self:
        if not (self.listen or self.connect or self.discover or self.capability_file):
            raise ValueError("it needs listen, connect, discover or capability_file")
        if self.discovery_listen and not self.listen:
            raise ValueError("discovery_listen needs listen, whose port it tells")
        for path in self.capability_file:
            capable_exporter(path)
        return self
