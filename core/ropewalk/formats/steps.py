"""How a stored row looks in a subscriber's trace."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

Row = Mapping[str, Any]


class Lane(NamedTuple):
    """A party in the ladder. Lanes stand in the order of their ranks: the handset is 0, the core network 50."""

    name: str
    rank: int = 100


@dataclass(frozen=True)
class Step:
    title: str
    lane: Lane
    to: Lane | None = None
    """For a message, its receiver."""
    details: Row = field(default_factory=dict)
    """A few values to show beside the title."""
    tree: Any = None
    """The decoded message."""
    packet: Row | None = None
    """Its row for the `pcapng` sink, if Wireshark knows its protocol."""
