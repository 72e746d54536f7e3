"""What a file's name says: its period, its node, and its part in the period."""

import re
from dataclasses import dataclass

from ropewalk.api import bare_name, utc_seconds

_PERIOD = re.compile(
    r"A(\d{4})(\d\d)(\d\d)\.(\d\d)(\d\d)(?:([-+])(\d\d)(\d\d))?-(?:\d{8}\.)?\d{4}(?:[-+]\d{4})?(?=[_.])"
)
_PART = re.compile(r"_Mp\d+(?!.*_Mp\d).*|_(gpehfile(.\d+)?|GPEH)\.lnk|\.bin|\.gz|\.bz2|\.xz|\.zst", re.IGNORECASE)
"""What differs between the names of one period's files."""
_ARCHIVE = re.compile(r"(^|/)[^/]*\.(zip|tar|tgz|tbz2?|txz|tzst)(\.(gz|bz2|xz|zst))?(?=/|$)", re.IGNORECASE)


@dataclass(frozen=True)
class FileName:
    period: str
    """The node or its folder, and the times."""
    file_set: str
    """The same for a main file and its subfiles, and for no other file of their source."""
    part: str
    is_main: bool
    local_start: int | None
    utc_offset: int | None
    node: str | None

    @classmethod
    def of(cls, path: str) -> "FileName":
        folder, _, name = path.rpartition("/")
        found = _PERIOD.search(name)
        node = re.search(r"(?:MeContext|ManagedElement)=(.+?)(?:,|_rnc_|_gpeh|_uetr|_ctr|$)", name) or re.search(
            r"SubNetwork=([^,]+?)_rnc_", name
        )
        number = re.search(r".*_Mp(\d+)", name, re.IGNORECASE)
        # On the node, each module keeps its subfile in a folder of its own, such as p001400.
        folder = re.sub(r"(^|/)p\d{6}(/.*)?$", "", folder)
        # A main file and its subfiles may come in different archives. With no node in their names, an archive may be
        # all that tells two RNCs apart, so it is left out only if it is named after one part of a period.
        folder = _ARCHIVE.sub(lambda each: "" if node or "_mp" in each[0].lower() else each[0], folder)
        folder = folder if path.startswith("/") else folder.removeprefix("/")
        owner = node[1] if node else folder
        return cls(
            period=f"{owner} {found[0] if found else ''}".strip(),
            file_set=f"{folder}/{_PART.sub('', name) if found else ''}".removeprefix("/"),
            part=f"Mp{int(number[1])}" if number else bare_name(path),
            is_main=not int(number[1]) if number else not re.search(r"_GPEH\.lnk", name),
            local_start=utc_seconds(*map(int, [*found.groups()[:5], 0])) if found else None,
            utc_offset=int(found[6] + "1") * (3600 * int(found[7]) + 60 * int(found[8]))
            if found and found[6]
            else None,
            node=node[1] if node else None,
        )
