"""From a `parametertype` to a field of the layout engine."""

import re
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from ropewalk.api import Blob, Field, Int, identity_by_name, kinds
from ropewalk_ebm.texts import DnsName, FixedBytes

ALIGNMENTS = {"wordalign": 32, "shortalign": 16, "bytealign": 8}
_MAX_BITS = 8 * 65535
_LONG_NUMBER_BITS = 32
"""Eight digits. Shorter BCD members are codes of countries and networks."""
_SIGNAL_LEVEL = r"RSCP|RSRP|RSRQ|EC_?N[O0]|RX_?LEV|SINR"

Version = tuple[int, int]
"""FFV and FIV."""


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


def version_in(root: Element) -> Version | None:
    general = root.find("general")
    ffv, fiv = (None if general is None else number_of(general, tag) for tag in ("ffv", "fiv"))
    return None if ffv is None or fiv is None else (ffv, fiv)


def unit_of(element: Element) -> str:
    """What the stored number counts. With a resolution other than 1, that is steps, and not the unit itself."""
    unit, resolution = text_of(element, "unit"), text_of(element, "resolution")
    step = resolution.removesuffix(unit).strip()
    if not re.search(r"[1-9]", step) or re.fullmatch(r"1([.,]0+)?", step):
        return unit
    # A resolution such as "10 ms" brings its own unit.
    return f"steps of {resolution}" if resolution[-1].isalpha() else f"steps of {step} {unit}".strip()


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
        self.unit = unit_of(element)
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

    @property
    def most_bytes(self) -> int:
        return (1 << self.prefix) - 1 if self.prefix else (self.bits or 0) // 8

    def _identity(self, member: str, inherited: str) -> str:
        """The kind of identity that it holds, by its type, its names, or the name of the structure that it is in."""
        if self.type == "ENUM":
            return ""
        if self.type.startswith("IPADDRESS"):
            return "address"
        if named := [kind for kind in map(identity_by_name, (member, self.name)) if kind]:
            return min(named, key=lambda kind: kind == "other")
        if self.type in ("TBCD", "IBCD"):
            # So many digits are a telephone number or the like, whatever they are called.
            return "other" if self.bits is None or self.bits >= _LONG_NUMBER_BITS else ""
        return inherited

    def field(self, column: str, member: str, flags: Flags, inherited: str) -> Field:
        """`inherited` is the kind of identity that the structure around the member holds, if any."""
        unit, identity = self.unit, self._identity(member, inherited)
        if unit.lower() in ("db", "dbm") and not self.signed and re.search(_SIGNAL_LEVEL, f"{member} {self.name}"):
            # These levels can be below zero, so a number without a sign is a place on a scale.
            unit = f"coded level, not {unit}"
        notes = {"unit": unit, "identity": identity}
        field = self._bare(column)
        if isinstance(field, Blob) and isinstance(field.kind, FixedBytes) and identity in ("imsi", "imei", "msisdn"):
            # Nothing but filling must not look like one subscriber whom many events share.
            field.null = field.null or bytes(self.most_bytes)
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
            "BYTEARRAY": kinds.Text() if self.prefix else FixedBytes(),
        }.get(self.type, kinds.Raw())
        null = None if invalid is None or not bits else (invalid % (1 << bits) << -bits % 8).to_bytes(-(-bits // 8))
        return Blob(column, meaning, bits=bits, prefix=self.prefix, null=null)
