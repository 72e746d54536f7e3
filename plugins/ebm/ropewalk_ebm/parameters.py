"""From a `parametertype` to a field of the layout engine."""

import re
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import pyarrow as pa

from ropewalk.api import Blob, Field, Int, identity_by_name, kinds, to_bytes, to_text

ALIGNMENTS = {"wordalign": 32, "shortalign": 16, "bytealign": 8}
_MAX_BITS = 8 * 65535


class Invalid(Exception):
    """Something in the XML that cannot be made into a layout."""


def plain(name: str | None) -> str:
    """The form in which names are compared."""
    return re.sub(r"\s+", "_", (name or "").strip()).upper()


def text_of(element: Element, tag: str) -> str:
    """A setting, as a child or as an attribute."""
    return " ".join((element.findtext(tag) or element.get(tag) or "").split())


def integer(text: str) -> int | None:
    text = text.strip()
    if re.fullmatch(r"[-+]?\d{1,200}", text):
        return int(text)
    return int(text, 16) if re.fullmatch(r"0[xX][0-9a-fA-F]{1,200}", text) else None


def number_of(element: Element, tag: str) -> int | None:
    text = text_of(element, tag)
    if text and (integer(text) is None or text.startswith("-")):
        raise Invalid(f"<{tag}> is {text!r}, which is not a number")
    return integer(text)


def is_set(element: Element, *tags: str) -> bool:
    """An empty tag says yes."""
    given = [tag for tag in tags if element.find(tag) is not None or element.get(tag) is not None]
    return any(text_of(element, tag).lower() not in ("false", "no", "0", "off") for tag in given)


@dataclass(frozen=True)
class Flags:
    optional: bool = False
    valid: bool = False
    align: int = 0

    @classmethod
    def of(cls, element: Element) -> "Flags":
        align = next((bits for tag, bits in ALIGNMENTS.items() if is_set(element, tag)), 0)
        return cls(is_set(element, "optional"), is_set(element, "usevalid", "usevalidbit"), align)

    def __or__(self, other: "Flags") -> "Flags":
        return Flags(self.optional or other.optional, self.valid or other.valid, max(self.align, other.align))


class DnsName(kinds.Repetitive):
    """Labels that each start with their length, or plain text where they do not add up."""

    def convert(self, raw: pa.Array) -> pa.Array:
        return pa.array([to_text(self._dotted(value)) for value in raw.to_pylist()], pa.string())

    def _dotted(self, value: bytes) -> bytes:
        labels, at, end = [], 0, len(value.rstrip(b"\0"))
        while at < end and 0 < value[at] < 64:
            labels.append(value[at + 1 : at + 1 + value[at]])
            at += 1 + value[at]
        return b".".join(labels) if at == end else value[:end]

    def wire(self, value: str) -> bytes:
        return b"".join(bytes([len(label)]) + label for label in to_bytes(value).split(b".") if label)


def symbols_of(element: Element) -> dict[int, str]:
    """A value can be empty, and then names nothing."""
    pairs = (
        (integer(each.get("value", "")), (each.get("internal") or each.text or "").strip())
        for each in element.iter("enum")
    )
    return {value: symbol for value, symbol in reversed(list(pairs)) if value is not None and symbol}


class Parameter:
    def __init__(self, element: Element) -> None:
        self.name = plain(text_of(element, "name"))
        self.type = plain(text_of(element, "type"))
        self.doc = text_of(element, "description")
        self.unit = text_of(element, "unit")
        self.flags = Flags.of(element)
        self.signed = self.type in ("SIGNED", "INT", "SINT") or is_set(element, "signed")
        self.symbols = symbols_of(element)
        self.invalid = integer(text_of(element, "invalidvalue"))
        self.high = integer(element.findtext("range/high") or "")
        self.prefix = number_of(element, "lengthbits") or 0
        self.bits = number_of(element, "numberofbits")
        if self.bits is None and (size := number_of(element, "numberofbytes")) is not None:
            self.bits = 8 * size
        if self.prefix:
            self.bits = None
        elif self.bits is None:
            self.bits = {"IPADDRESS": 32, "IPADDRESSV6": 128}.get(self.type)
            if self.bits is None:
                raise Invalid("it has no <numberofbits>, <numberofbytes> or <lengthbits>")
        if self.prefix > 32 or (self.bits or 0) > _MAX_BITS:
            raise Invalid("it is wider than a record can be")

    @property
    def is_number(self) -> bool:
        return (self.signed or self.type in ("UINT", "ENUM")) and self.bits is not None and self.bits <= 64

    def field(self, column: str, member: str, flags: Flags) -> Field:
        identity = identity_by_name(member) or identity_by_name(self.name) if self.type != "ENUM" else ""
        notes = {"unit": self.unit, "identity": "address" if self.type.startswith("IPADDRESS") else identity}
        field = self._bare(column)
        field.optional, field.valid, field.doc, field.notes = flags.optional, flags.valid, self.doc, notes
        if isinstance(field, Blob) and self.prefix:
            # The length is never aligned, and the content always.
            field.align_content = max(flags.align, 8)
        else:
            field.align = flags.align
        return field

    def _bare(self, column: str) -> Field:
        bits, invalid = self.bits, self.invalid
        if bits is not None and (self.is_number or (self.type, bits) == ("IPADDRESS", 32)):
            if invalid is not None and bits:
                invalid %= 1 << bits
                invalid -= (1 << bits) * (self.signed and invalid >> bits - 1)
            kind = kinds.Names(self.symbols) if self.type == "ENUM" else None if self.is_number else kinds.Ipv4()
            return Int(column, bits, kind, signed=self.signed, null=invalid)
        nibbles = None if bits is None else bits // 4
        meaning = {
            "TBCD": kinds.Digits("swapped", nibbles),
            "IBCD": kinds.Digits("reversed", nibbles),
            "IPADDRESS": kinds.IpAddress(),
            "IPADDRESSV6": kinds.IpAddress(),
            "DNSNAME": DnsName(),
            "STRING": kinds.Text(filled=not self.prefix),
            "BYTEARRAY": kinds.Text(filled=not self.prefix),
        }.get(self.type, kinds.Raw())
        null = None if invalid is None or not bits else (invalid % (1 << bits) << -bits % 8).to_bytes(-(-bits // 8))
        return Blob(column, meaning, bits=bits, prefix=self.prefix, null=null)
