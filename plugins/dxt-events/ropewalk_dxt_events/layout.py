"""The event of section 4.4, and the fields of 4.5 by their type."""

from collections.abc import Callable, Sequence

from ropewalk.api import Blob, Field, Int, Layout, Pad, kinds
from ropewalk_dxt import RAT, imsi_fields, little

VERSION = 0x8000
HEAD_SIZE = 12
APN = 7
LINK = 10

GROUP_NAMES = {255: "PDP Context Information"}
TYPE_NAMES = {255: {1: "Activation"}}

HEAD = Layout(
    Pad(bits=16),
    Int("event_group", 8, doc="The feeder's protocol id"),
    Int("event_type", 8, doc="The kind of event in that group"),
    little("timestamp", 64, doc="The time as it was sent"),
)

_Fields = Callable[[str], Sequence[Field]]


def _area(*parts: str) -> _Fields:
    return lambda name: [little(f"{name}_{part}", 8 if part == "rac" else 16) for part in ("mcc", "mnc", *parts)]


def _number(bits: int, *, signed: bool = False, identity: str = "") -> _Fields:
    return lambda name: [little(name, bits, signed=signed, notes={"identity": identity})]


def _imei(name: str) -> Sequence[Field]:
    return [little(f"{name}_{part}", 32, notes={"identity": "imei_part"}) for part in ("tac", "sn")]


def _ipv4(name: str) -> Sequence[Field]:
    return [Int(name, 32, kinds.Ipv4(), notes={"identity": "address"})]


_ONE, _ALT, _ABC = ("",), ("", "_alt"), ("_a", "_b", "_c")
_TABLE: list[tuple[int, str, Sequence[str], _Fields]] = [
    (3, "ipv4", ("_a", "_b"), _ipv4),
    (5, "nsapi", _ONE, _number(8)),
    (6, "cause", _ONE, _number(8)),
    (APN, "apn", _ONE, lambda name: [Blob(name, kinds.Text())]),
    (8, "local_device_id", _ONE, _number(16)),
    (9, "remote_device_id", _ONE, _number(16)),
    (LINK, "link_id", _ONE, _number(16)),
    (11, "tap_group_id", _ONE, _number(16)),
    (12, "cell_cs", _ALT, _area("lac", "ci")),
    (14, "cell_ps", _ALT, _area("lac", "rac", "ci")),
    (16, "location_area", _ALT, _area("lac")),
    (18, "routing_area", _ALT, _area("lac", "rac")),
    (20, "service_area", _ALT, _area("lac", "sac")),
    (22, "plmn", _ALT, _area()),
    (24, "imsi", _ALT, imsi_fields),
    (26, "imei", _ALT, _imei),
    (28, "tlli", _ALT, _number(32, identity="temporary")),
    (30, "teid", _ALT, _number(32, identity="temporary")),
    (34, "ptmsi", _ALT, _number(32, identity="temporary")),
    (36, "tmsi", _ALT, _number(32, identity="temporary")),
    (40, "rat", _ONE, lambda name: [Int(name, 8, RAT)]),
    (100, "counter16", _ABC, _number(16, signed=True)),
    (120, "counter32", _ABC, _number(32, signed=True)),
    (140, "counter64", _ABC, _number(64, signed=True)),
    (160, "ucounter16", _ABC, _number(16)),
    (180, "ucounter32", _ABC, _number(32)),
    (200, "ucounter64", _ABC, _number(64)),
    (220, "timestamp", _ABC, _number(64)),
    (240, "duration", _ABC, _number(64, signed=True)),
]

FIELDS = {
    first + index: Layout(*fields(name + suffix))
    for first, name, suffixes, fields in _TABLE
    for index, suffix in enumerate(suffixes)
}
"""What follows the type byte, and for the APN its length byte."""
IMSIS = {24: "imsi", 25: "imsi_alt"}
IMEIS = {26: "imei", 27: "imei_alt"}
