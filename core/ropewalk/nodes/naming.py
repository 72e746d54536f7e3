"""Where a node sends from. That is also its name, if its format gives it none."""

import re

from ropewalk.formats.framing import Origin
from ropewalk.ground.logs import printable

_LONGEST = 200
_ARCHIVE = re.compile(r"[^/]*\.(tar|tgz|tbz2?|txz|zip)(\.\w+)?[/!:].*", re.IGNORECASE | re.DOTALL)
_DATE = re.compile(
    r"""(?<![^/]) (\w+=)? 20\d\d (/(\w+=)?\d\d?)+ (?![^/])
    | [-_.]? (?<!\d) 20\d\d [-_.]? (0[1-9]|1[0-2]) ([-_.T]?\d\d){0,4} (/\d\d)* (?!\d)""",
    re.VERBOSE,
)
"""As folders within each other, such as 2026/03/14, or in one name, such as 20260314."""


def tidy(name: str) -> str:
    """A name from the wire, made fit to be shown and typed."""
    return printable(name.strip()[:_LONGEST])


def place_of(origin: Origin) -> str:
    """The peer's address, or the file's folder, which is empty for the top one.

    Dates and archives are left out of a folder, since a node that makes a folder each day is still one node.
    """
    if origin.stats.name:
        return origin.stats.name
    if origin.live:
        return re.sub(r"^\[(.*)\]:\d+$|^([^:]*):\d+$", r"\1\2", origin.name)
    folder = _DATE.sub("", _ARCHIVE.sub("", origin.name).rpartition("/")[0])
    return re.sub("/+", "/", folder).strip("/")
