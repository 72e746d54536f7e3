"""A plausible call for the simulators. Its messages are valid, with little more than their mandatory parts."""

from collections.abc import Iterator
from typing import NamedTuple

from ropewalk.api import kinds

PROTOCOLS = {0: "RRC", 1: "NBAP", 2: "RANAP", 4: "RNSAP", 6: "PCAP", 7: "SABP"}


class Message(NamedTuple):
    after: int
    """Milliseconds since the call began."""
    protocol: str
    pdu_type: str | None
    from_rnc: bool
    payload: bytes


def _message(after: int, what: str, from_rnc: bool, payload: str) -> Message:
    protocol, _, pdu_type = what.partition(" ")
    return Message(after, protocol, pdu_type or None, from_rnc, bytes.fromhex(payload))


_NAS = "052401035758a605f412345678"
IDENTIFIED = 420
"""When the RNC learns the IMSI."""
RELEASED = 150
"""When it is done with the call, after its end."""

UNRELATED = [
    _message(0, "RRC PCCH", True, "00"),
    _message(10, "RRC BCCH-BCH", True, "0000"),
    _message(20, "RRC BCCH-FACH", True, "40"),
    _message(30, "SABP", False, "00044010000001000f4009000000f11000000000"),
]
"""Messages that concern no one handset."""


def call(imsi: str, length: int, *, dropped: bool, located: bool) -> Iterator[Message]:
    """From the connection request to the release, `length` milliseconds later. It must be two seconds or more."""
    setup = "001b200052000004002c000200000127000b" + "00" * 11 + "0038001b" + "00" * 27 + "00d880170000d38012"
    yield _message(0, "RRC UL-CCCH", False, "211234567800100800b000")
    yield _message(15, "NBAP", True, setup + "00" * 18)
    yield _message(
        45, "NBAP", False, "201b200024000004002c40020000008f4002000000284002000000e0400b0000dc4006000000000000"
    )
    yield _message(60, "RRC DL-CCCH", True, "300022468acf00020100160004000040" + "00" * 17)
    yield _message(170, "NBAP", False, "001a4c0013000002002c4002000000c840060000d2400100")
    yield _message(230, "RRC UL-DCCH", False, "4800000040")
    yield _message(310, "RRC UL-DCCH", False, "14000100602920081abac5302fa091a2b3c0")
    areas = "000f40060000f1100016003a40080000f11000160065"
    yield _message(
        315, "RANAP", True, f"001340400000060003400100{areas}0010400e0d{_NAS}004f40030000010056400500f1100000"
    )
    yield _message(
        IDENTIFIED - 5, "RANAP", False, "000f40100000010017400950" + kinds.Digits("swapped", 16).wire(imsi).hex()
    )
    yield _message(length // 2, "RRC UL-DCCH", False, "2000")
    if located:
        yield _message(length // 2 + 40, "RNSAP", False, "001248000d000001009a4006000075400100")
        yield _message(length // 2 + 90, "PCAP", True, "0009000017000003001c000100001d00020000001e00050000000000")
    if dropped:
        yield _message(length - 300, "NBAP", False, "00194c0014000002002c4002000000c740070000cf40020000")
        yield _message(length - 40, "RANAP", True, "000b4009000001000440020b40")
    yield _message(length, "RANAP", False, "000100080000010004400122")
    if not dropped:
        yield _message(length + 10, "RRC DL-DCCH", True, "3c00")
        yield _message(length + 70, "RRC UL-DCCH", False, "4400")
    yield _message(length + 80, "NBAP", True, "0018440019000003008f00020000002c0002000000d580060000ce800100")
    yield _message(length + 110, "NBAP", False, "2018440009000001002c40020000")
    yield _message(length + 120, "RANAP", True, "20010003000000")
