"""The lists of cause codes in the operator's XML files, and which of them go with a definition."""

import logging
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from xml.etree.ElementTree import Element

from ropewalk_ebm.parameters import Invalid, Version, integer, plain, symbols_of, text_of, version_in

log = logging.getLogger("ropewalk.ebm")

Causes = dict[str, dict[int, str]]
"""Names by `protocol_key` and code."""

SUB, BEARER = "SUB", "BEARER"
"""The keys of the two lists that belong to no protocol."""


def protocol_key(name: str) -> str:
    """One spelling for a protocol: GTPV2, GTPV2_CAUSE and GTPV2_CAUSE_CODE are one, as are RIL3_CAUSE2 and RIL3_2."""
    return re.sub(r"CAUSE(_?CODE)?S?|[^A-Z0-9]", "", re.sub(r"^[LN]_(?=SUB|BEARER)", "", plain(name)))


def causes_in(root: Element) -> Causes:
    causes: Causes = {}
    for element in root.iterfind("parametertypes/parametertype"):
        name = plain(text_of(element, "name"))
        if re.search(r"(._|SUB)CAUSE_?CODES?_?\d*$", name) and (symbols := symbols_of(element)):
            causes[protocol_key(name)] = symbols
    lists = [(protocol_key(each.get("name", "")), each.iter("cc")) for each in root.iterfind("causecodes/protocol")]
    lists += [(SUB, each.iter("scc")) for each in root.iter("subcausecodes")]
    lists += [(BEARER, each.iter("bcc")) for each in root.iter("bearercausecodes")]
    for key, entries in lists:
        codes = ((integer(each.get("value", "")), text_of(each, "name")) for each in entries)
        causes.setdefault(key, {}).update({code: name for code, name in codes if code is not None and name})
    return causes


@dataclass(frozen=True)
class CauseFile:
    path: Path
    version: Version | None
    causes: Causes
    named: bool
    """The option `cause_codes` names it."""

    @classmethod
    def of(cls, path: Path, root: Element, *, named: bool) -> "CauseFile":
        version = None
        with suppress(Invalid):
            version = version_in(root)
        return cls(path, version, causes_in(root), named)


def causes_for(path: Path, version: Version | None, files: Sequence[CauseFile], paths: Collection[Path]) -> Causes:
    """The names for one definition. Meanings change between releases, so another release's file is a last resort.

    `paths` are those of all the definitions.
    """
    other_folders = {each.parent for each in paths} - {path.parent}
    if any(each.path.parent == path.parent for each in files):
        files = [each for each in files if each.named or each.path.parent not in other_folders]
    if version and any(each.version == version for each in files):
        files = [each for each in files if each.version in (version, None)]

    def rank(file: CauseFile) -> tuple[bool, bool, Version]:
        earlier = file.version if file.version and version and file.version <= version else (-1, -1)
        return file.named, file.path.parent == path.parent, earlier

    files = sorted(files, key=rank)
    for first, second in combinations(files, 2):
        shared = first.causes.keys() & second.causes.keys()
        if rank(first) == rank(second) and any(first.causes[key] != second.causes[key] for key in shared):
            message = (
                "%s and %s name cause codes differently, and %s takes the second; give each release its own folder"
            )
            log.warning(message, first.path, second.path, path.name)
    chosen = {key: file for file in files for key in file.causes}
    for file in files:
        other_version = len(paths) > 1 and file.version not in (version, None)
        if file in chosen.values() and not file.named and (other_version or file.path.parent in other_folders):
            message = "%s takes its names of causes from %s, which is another release's; add its own file of causes"
            log.warning(message, path, file.path)
    return {key: file.causes[key] for key, file in chosen.items()}
