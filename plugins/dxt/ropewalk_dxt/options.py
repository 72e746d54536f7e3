"""The options of the `dxt` source. Those of the feeders are its keys too."""

import re
from ipaddress import IPv4Address
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from ropewalk.api import Address, Count, Integer, Many, NetOptions, Networks, Options, Period, TlsOptions
from ropewalk_dxt.control import ByteOrder


def _span(value: Any) -> range:
    found = re.fullmatch(r"(\d+)(?:\s*-\s*(\d+))?", str(value).strip())
    if not found or not int(found[1]) <= int(found[2] or found[1]) <= 65535:
        raise ValueError(f"{value!r} is not a number or a range up to 65535; write it like 7 or 7001-7100")
    return range(int(found[1]), int(found[2] or found[1]) + 1)


Span = Annotated[range, PlainValidator(_span)]
Version = Annotated[Integer, Field(ge=1, le=65535)]


class Route(Options):
    links: Many[Span]
    """Link ids, or ranges of them."""
    to: Address
    """The control port of the collector that takes them."""
    tls: TlsOptions | None = None
    """Speak TLS to it."""


class DxtOptions(NetOptions):
    listen: Address
    """The control port. Data ports are opened on the same address."""
    data_ports: Many[Span] = ()
    """The ports to use for data, such as 7001-7100. Default: any that are free."""
    max_data_ports: Count = 1024
    """Data ports that are open at once."""
    advertise: IPv4Address | None = None
    """The address that feeders are sent to for data. Default: the one that they reached."""
    address_order: ByteOrder = "network"
    """The byte order of that address in the response."""
    versions: dict[Version, Version] = Field(default_factory=dict)
    """Further version numbers, each with the known one whose layout it has."""
    protocols: Many[Annotated[Integer, Field(ge=0, le=255)]] = ()
    """The protocol ids to accept. Default: any."""
    maintenance: Literal["database", "offline"] | None = None
    """Refuse feeders that are not routed on, with reason 0x2000 or 0x3000: they keep away for three or six hours."""
    request_timeout: Period = 30
    """How long a control connection may take for its request, and then to close."""
    handshake_timeout: Period = 60
    """How long a granted handshake waits for its data connection."""
    idle_timeout: Period | None = 3600
    """Close a data connection that sends nothing for this long."""
    routes: tuple[Route, ...] = ()
    """Links whose requests are relayed to other collectors. The first route that has a link counts."""
    relays: Networks = ()
    """The collectors that relay requests to this one."""
    relayed_feeders: Networks = ()
    """The addresses that may bring the data of a relayed request."""

    @model_validator(mode="after")
    def _relays_have_feeders(self) -> Self:
        if bool(self.relays) != bool(self.relayed_feeders):
            raise ValueError("relays and relayed_feeders go together")
        return self
