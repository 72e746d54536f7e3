"""Decides what a typed value is, by looking for each thing that it may be in the store."""

import ipaddress
import re

from ropewalk.ground.errors import RopewalkError
from ropewalk.model.names import quoted
from ropewalk.query.search import Identity, Parameters, Search, listing
from ropewalk.query.spellings import (
    LABELS,
    Guess,
    guesses,
    has_wrong_check_digit,
    is_hash,
    stored_forms,
    with_country_codes,
)

_MAX_ADDRESSES = 100


def recognise(search: Search, typed: str, notes: list[str]) -> Identity | None:
    """The first thing that the value may be and that is stored. What the user should know is added to `notes`."""
    possible = guesses(typed)
    for guess in possible:
        if found := _stored(search, guess, typed, notes):
            notes.insert(0, f"took {typed} for the {found}")
            if found.kind == "imei" and not is_hash(found.text) and has_wrong_check_digit(re.sub(r"\D", "", typed)):
                notes.append(f"the check digit of {typed} is wrong, so make sure that it is typed correctly")
            return found
    tried = ", ".join(dict.fromkeys(LABELS[guess.kind] for guess in possible))
    unknown = f"{typed} does not look like an IMSI, a phone number, an IMEI, an IP address or a MAC address"
    notes.insert(0, f"looked for {typed} as: {tried}" if tried else unknown)
    for guess in possible:
        if "/" not in guess.text and (place := next(search.places(search.identity(*guess[:2]), own=False), None)):
            notes.append(f"{typed} is stored in {place}, but that column does not identify the row's subscriber")
            break
    if possible and not is_hash(possible[0].text) and _needs_a_key(search):
        notes.append("this store holds hashes; name the configuration with -c, and the hashing sink with --sink")
    return None


def _stored(search: Search, guess: Guess, typed: str, notes: list[str]) -> Identity | None:
    if guess.national:
        return _national(search, guess.text, typed)
    if guess.kind == "address" and "/" in guess.text:
        return _prefix(search, ipaddress.IPv6Network(guess.text))
    # An address is stored with its zone, as in `fe80::7%1`.
    as_typed = guess.kind == "msisdn" or (guess.kind == "address" and "%" in typed)
    identity = search.identity(guess.kind, guess.text, [typed] if as_typed else [])
    if any(search.places(identity)):
        return identity
    return _by_its_prefix(search, guess.text, notes) if guess.kind == "address" and ":" in guess.text else None


def _national(search: Search, number: str, typed: str) -> Identity | None:
    """Tries every country code, which works on hashes too."""
    candidates = [search.identity("msisdn", each) for each in with_country_codes(number)]
    found: set[str] = set()
    for table in search.tables:
        for column in table.of_kind("msisdn"):
            if column.member is None:
                values = Parameters()
                rows = search.select(
                    f"DISTINCT {listing([column])}", table, values.holding([column], candidates), values
                )
                found |= {value for row in rows for value in column.values(row)}
    matching = [each for each in candidates if each.forms & found]
    if len(matching) > 1:
        numbers = " or ".join(sorted(f"+{each.text}" for each in matching))
        raise RopewalkError(f"{typed} may be {numbers}; give it with its country code")
    return matching[0] if matching else None


def _addresses_in(search: Search, network: ipaddress.IPv6Network, *, mobile: bool = False) -> set[str]:
    """The clear addresses in a prefix that subscribers have had; with `mobile`, only those that have an IMSI."""
    groups = network.network_address.exploded.split(":")[: network.prefixlen // 16]
    pattern = "%" + "%".join(group.lstrip("0") for group in groups) + "%"
    found: set[str] = set()
    for table in search.tables:
        for column in table.of_kind("address") if table.of_kind("imsi") or not mobile else ():
            values = Parameters()
            where = f"lower({quoted(column.name)}) LIKE {values.mark(pattern)}"
            for row in search.select(f"DISTINCT {listing([column])}", table, where, values):
                texts = (each.text for each in search.identities(row, [column]) if ":" in each.text)
                found |= {text for text in texts if ipaddress.IPv6Address(text) in network}
    return found


def _prefix(search: Search, network: ipaddress.IPv6Network) -> Identity | None:
    inside = _addresses_in(search, network)
    if len(inside) > _MAX_ADDRESSES:
        raise RopewalkError(f"{network} holds {len(inside)} stored addresses, so it is not one subscriber's prefix")
    # A hash does not show which prefix an address is in, so only the usual first addresses can be tried.
    inside |= {str(network[0]), str(network[1])}
    forms = {form for each in inside for form in stored_forms("address", each)} | {str(network)}
    found = search.identity("address", str(network[0]), forms)
    return Identity("address", found.key, str(network), found.forms) if any(search.places(found)) else None


def _by_its_prefix(search: Search, address: str, notes: list[str]) -> Identity | None:
    """A subscriber gets a prefix and picks addresses in it, while a node records the prefix, or one address of it."""
    for bits in (64, 60, 56, 48):
        network = ipaddress.IPv6Network((address, bits), strict=False)
        # Only a stored length shows that a prefix is wider than a /64.
        forms = {str(network), search.reader.stored_identity("address", str(network))}
        whole = search.identity("address", str(network[0])) if bits == 64 else None
        prefix = Identity("address", str(network), str(network), whole.forms if whole else frozenset(forms))
        if any(search.places(prefix)):
            return prefix
    # Cable modems share a /64, but in a mobile network each connection has one of its own.
    network = ipaddress.IPv6Network((address, 64), strict=False)
    inside = _addresses_in(search, network, mobile=True)
    if len(inside) == 1:
        notes.append(f"{address} itself is not stored, but one mobile subscriber's address in {network} is")
        return search.identity("address", inside.pop())
    if inside:
        notes.append(f"{len(inside)} other addresses in {network} are stored; trace that prefix to see who had them")
    return None


def _needs_a_key(search: Search) -> bool:
    """The store has hashes, and the reader cannot make them."""
    if search.reader.stored_imsi("1") != "1":
        return False
    for table in search.tables:
        for row in search.reader.latest(table.name, 10) if table.columns else ():
            if any(is_hash(value) for column in table.columns for value in column.values(row)):
                return True
    return False
