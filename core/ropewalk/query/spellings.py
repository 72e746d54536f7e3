"""The ways in which people write an identity, and the ways in which formats store it."""

import ipaddress
import re
import unicodedata
from contextlib import suppress
from typing import NamedTuple

from ropewalk.ground.errors import RopewalkError

LABELS = {"imsi": "IMSI", "imei": "IMEI", "msisdn": "MSISDN", "mac": "MAC address", "address": "IP address"}
"""The kinds of identity that can be traced."""
IMEI_DIGITS = 14
"""What an IMEI and an IMEISV have in common."""

_PREFIXES = {kind: kind for kind in LABELS} | {"imeisv": "imei", "tel": "msisdn", "ip": "address"}
_SHORT_CODES = re.compile(r"1|7|2[07]|3[0-469]|4[013-9]|5[1-8]|6[0-6]|8[1246]|9[0-58]")
_COUNTRY_CODES = [
    code
    for code in map(str, range(1, 1000))
    if _SHORT_CODES.fullmatch(code) or (code[2:] and not _SHORT_CODES.match(code))
]
"""Every code that E.164 has room for. No code is the start of another."""
_SHORTEST_NUMBER = 6
_LONGEST_NATIONAL = 13

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class Guess(NamedTuple):
    """What a value may be."""

    kind: str
    text: str
    """In its plain spelling."""
    national: bool = False
    """It is a phone number that lacks its country code."""


def is_hash(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9a-f]{32}", text))


def network_of(text: str) -> Network | None:
    """An address or a prefix. Brackets, a zone, an IPv4 address's port and zeros before its parts are ignored."""
    text = re.sub(r"^\[(.*)\](:\d+)?$", r"\1", text).partition("%")[0]
    if dotted := re.fullmatch(r"(\d{1,3}(?:\.\d{1,3}){3})(?::\d+)?", text):
        text = ".".join(str(int(part)) for part in dotted[1].split("."))
    with suppress(ValueError):
        network = ipaddress.ip_network(text, strict=False)
        mapped = getattr(network.network_address, "ipv4_mapped", None)
        return ipaddress.ip_network(mapped) if mapped and network.num_addresses == 1 else network
    return None


def plain(kind: str, text: str) -> str | None:
    """The one spelling of a stored value. None for a value that stands for "not known", such as 0.0.0.0."""
    if kind == "address":
        # A format may keep only the first half of an IPv6 address, as hex.
        halved = ":".join(re.findall("....", text)) + "::" if re.fullmatch(r"[0-9a-f]{16}", text) else text
        network = network_of(halved)
        if not network or network.network_address.is_unspecified:
            return None
        return str(network.network_address)
    bare = re.sub(r"^(imsi|imei(sv)?|msisdn|tel)|[-+:. ]", "", text.lower())
    if not bare.strip("0") or not bare.strip("f"):
        return None
    if kind == "mac":
        return ":".join(re.findall("..", bare)) if len(bare) == 12 else bare
    return bare[:IMEI_DIGITS] if kind == "imei" else bare


def stored_forms(kind: str, text: str) -> set[str]:
    """How formats may have stored an identity, given its plain spelling."""
    forms = {text}
    if kind == "msisdn":
        forms |= {f"+{text}", f"00{text}", f"tel:+{text}", f"msisdn-{text}"}
    elif kind == "mac":
        bare = text.replace(":", "")
        forms |= {bare, text.replace(":", "-"), ".".join(re.findall("....", bare))}
        forms |= {each.upper() for each in forms}
    elif kind == "address" and ":" not in text:
        forms |= {f"::ffff:{text}", str(ipaddress.IPv6Address(f"::ffff:{text}"))}
    elif kind == "address":
        address = ipaddress.IPv6Address(text)
        forms |= {address.exploded, text.upper(), address.exploded.upper()}
        if not any(address.packed[8:]):
            forms |= {address.packed[:8].hex(), *(f"{text}/{bits}" for bits in (48, 56, 60, 64))}
    return forms


def fillers(kind: str) -> set[str]:
    """What nodes write where they do not know an identity."""
    if kind == "address":
        return {""} | stored_forms(kind, "0.0.0.0") | stored_forms(kind, "::")
    if kind == "mac":
        return {""} | stored_forms(kind, "00:00:00:00:00:00") | stored_forms(kind, "ff:ff:ff:ff:ff:ff")
    return {digit * count for digit in "0fF" for count in range(19)}


def with_country_codes(national: str) -> set[str]:
    """Every international number that a national one may stand for.

    Most countries leave out a first 0, some leave out a first 8, and some keep the whole number.
    """
    rests = {national, national.removeprefix("0")}
    numbers = {code + rest for code in _COUNTRY_CODES for rest in rests}
    return numbers | ({"7" + national[1:], "375" + national[2:], "370" + national[1:]} if national[0] == "8" else set())


def has_wrong_check_digit(digits: str) -> bool:
    """For an IMEI of 15 digits. A handset sends 0 in place of the check digit (3GPP TS 23.003, 6.2.1)."""
    total = sum(sum(divmod(int(digit) * (1 + at % 2), 10)) for at, digit in enumerate(digits))
    return len(digits) == IMEI_DIGITS + 1 and digits[-1] != "0" and total % 10 != 0


def _numbers(text: str) -> list[Guess]:
    if not re.fullmatch(r"\(?\+?[\d ()./-]+", text, re.ASCII):
        return []
    # In +46 (0)70…, the 0 is dialled only inside the country.
    digits = re.sub(r"\D", "", re.sub(r"(?<=\d)[ -]*\(0\)", "", text))
    if "+" in text:
        return [Guess("msisdn", digits)] if digits else []
    guesses = [Guess("imsi", digits)] if 5 < len(digits) <= 15 else []
    if IMEI_DIGITS <= len(digits) <= 16:
        guesses.append(Guess("imei", digits[:IMEI_DIGITS]))
    if len(digits) >= _SHORTEST_NUMBER:
        abroad = re.sub(r"^(00|011)", "", digits)
        guesses += [Guess("msisdn", each) for each in dict.fromkeys([abroad, digits])]
        guesses += (
            [Guess("msisdn", digits, national=True)] if len(digits) <= _LONGEST_NATIONAL and digits[:2] != "00" else []
        )
    return guesses


def guesses(typed: str) -> list[Guess]:
    """What a value that somebody typed may be, the likeliest first. `imei:…` and the like say what it is."""
    # A value that was copied from a mail may have typographic dashes and invisible marks.
    chars = (char for char in unicodedata.normalize("NFKC", typed) if unicodedata.category(char) != "Cf")
    text = "".join("-" if unicodedata.category(char) == "Pd" else char for char in chars).strip().lower()
    kinds = list(LABELS)
    if (prefix := re.match(r"([a-z]+)[-:= ] *", text)) and prefix[1] in _PREFIXES:
        kinds, text = [_PREFIXES[prefix[1]]], text[prefix.end() :]
    if is_hash(text):
        return [Guess(kind, text) for kind in kinds]
    if network := network_of(text):
        if network.version == 4 and network.num_addresses > 1:
            raise RopewalkError(f"{network} is a network of many subscribers; give one address")
        if network.prefixlen < 48 and network.version == 6:
            raise RopewalkError(f"{network} is wider than a subscriber's prefix; give a /48 or a narrower one")
        if network.network_address.is_unspecified:
            raise RopewalkError(f"{network.network_address} stands for no address, and belongs to no subscriber")
        found = [Guess("address", str(network if network.num_addresses > 1 else network.network_address))]
    else:
        found = _numbers(text)
        pairs = re.split("[-: .]", text)
        bare = "".join(pair.zfill(2) for pair in pairs) if len(pairs) == 6 else "".join(pairs).removeprefix("0x")
        if re.fullmatch("[0-9a-f]{12}", bare):
            found.insert(0 if len(pairs) == 6 else len(found), Guess("mac", ":".join(re.findall("..", bare))))
    return [guess for guess in found if guess.kind in kinds]
