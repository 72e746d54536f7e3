"""Turns names from the wire into names of tables, columns and files."""

import hashlib
import re
from collections.abc import Iterable

MAX_NAME = 200
"""With room for a suffix, it still makes a file name."""

COMMON_COLUMNS = ("time", "source", "record_id", "table")
"""Every row has these, the last only in JSON."""


def fingerprint(text: str, digits: int = 8) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:digits]


def safe_name(text: str, *, split_words: bool = False, limit: int = MAX_NAME) -> str:
    """Lower-case letters, digits and `_`. A name that loses more than case and punctuation gains a hash."""
    words = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", text) if split_words else text
    name = re.sub(r"[^a-z0-9]+", "_", words.lower()).strip("_")
    if name and text.isascii() and len(name) <= limit:
        return name
    return f"{name[: limit - 9].rstrip('_') or 'x'}_{fingerprint(text)}"


class Namer:
    """Gives out safe names, each once: a name that is taken gains `_2`, `_3` and so on."""

    def __init__(self, reserved: Iterable[str] = COMMON_COLUMNS, *, split_words: bool = False) -> None:
        self._taken = set(reserved)
        self._split_words = split_words

    def __call__(self, text: str) -> str:
        name = first = safe_name(text, split_words=self._split_words)
        number = 1
        while name in self._taken:
            number += 1
            name = safe_name(f"{first}_{number}")
        self._taken.add(name)
        return name


def quoted(name: str) -> str:
    """As an SQL identifier."""
    return '"' + name.replace('"', '""') + '"'


_IDENTITIES = {
    "imsi": r"imsi",
    "imei": r"imei_?(sv)?",
    "msisdn": r"msisdn|ani|(calling|called)_(party_)?(number|id)",
    "mac": r"mac(_addr(ess)?)?",
    "address": r"ip_?(v[46]_?)?(addr(ess)?)?|pdp_addr(ess)?",
    "temporary": r"[pms]?_?tmsi|tlli|guti",
    "other": r"subscri(ber|ption)_id|user_?(name|id)|nai|session_id|fqdn",
}
_SUSPECT = (
    r"imsi|msin$|imei|msisdn|macaddr|ip(v[46])?(addr|prefix)|subscri(ber|ption)id|username"
    r"|(calling|called)(party|station|num)|(destination|call)id"
)
"""Anywhere in a name. Hiding too much is the lesser harm."""

_TELLING = {
    "position": (
        r"latitude|longitude|altitude|geohash|(^|_)(lat|lon|lng|(gps|geo|pos)_long|coord(inate)?s?|position)(_\d+)?$"
        r"|(^|_)(geo(graphic(al)?|detic)?|gps|gnss)_?(loc|pos|coord|area|info)|location_?estimate|civic_?(addr|loc)"
    ),
    "uri": (
        r"(^|_)(ur[il]s?|refer+er|http_?(host|path)|sni|(dns_)?query_name)"
        r"(_?(name|host|path|query|string|text|value|list|address))?(_\d+)?$|(request|sip|tel|redirect)ur[il]$"
    ),
    "temporary": (
        r"(s1|ng|x2|xn|f1|e1)_?ap_?(ue_?)?id|tunnel_?(endpoint_?)?id"
        r"|(^|_)(f|s\d*[uc]?|[ud]l|gtp[cu]?|[sp]gw|[sg]gsn|mme|enb)?teids?[cud]?(_|\d|$)"
        r"|(^|_)([a-z]{1,2}|5g_?s?_?)?(rnti|tmsi|guti|tlli)(_|\d|$)|(^|_)(f_?)?seid(_|$)"
    ),
    "other": (
        r"(^|_)(supi|suci|pei|gpsi|imp[iu]|iccid|meid|esn|mdn|stn_?sr|icid|csg)"
        r"(_?(id(entity)?|value|digits|list))?(_\d+)?$"
        r"|(^|_)(pdn|pdn_?connection|charging|home_?zone|csg|correlation|external)_?id(entity|entifier)?s?(_|$)"
        r"|(^|_)(supi|suci|gpsi|stn_?sr)_|(^|_)e_?mail(_?addr(ess)?)?$"
    ),
}
"""What tells about a subscriber without naming one. These come last, because a hash depends on the kind, and a
column that sinks already hash must keep its kind."""
_ABOUT_A_FIELD = r"_(type|present|presence|flag|ind|indicator|indication|length|len|count|status|result|cause)$"


def telling_by_name(name: str) -> str:
    """Like `identity_by_name`, but only for positions, URIs, and the ids of a subscriber's sessions and tunnels."""
    words = safe_name(name, split_words=True)
    if re.search(_ABOUT_A_FIELD, words):
        return ""
    return next((kind for kind, pattern in _TELLING.items() if re.search(pattern, words)), "")


def identity_by_name(name: str) -> str:
    """The `identity` note for a field of this name, for formats whose fields are not known beforehand.

    It is one of imsi, imei, msisdn, mac, address, temporary, other, position and uri, or empty.
    """
    words = safe_name(name, split_words=True)
    for kind, pattern in _IDENTITIES.items():
        if re.search(rf"(^|_)({pattern})(_\d+|_value)?$", words):
            return kind
    return "other" if re.search(_SUSPECT, words.replace("_", "")) else telling_by_name(name)
