"""The operator's XML files, and the choice among them."""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from ropewalk.api import Int, Layout, Namer, Pad, RopewalkError, definition_files, read_xml
from ropewalk_ebm.causes import CauseFile, Causes, causes_for, causes_in
from ropewalk_ebm.events import HEAD_BITS, Event
from ropewalk_ebm.headers import DefinedHeader, FileName, Header, read_header, version_of
from ropewalk_ebm.layout import Members, Types
from ropewalk_ebm.options import EbmOptions
from ropewalk_ebm.parameters import Invalid, Version, number_of, text_of, version_in
from ropewalk_ebm.records import STREAM_HEADER, TABLES
from ropewalk_ebm.views import VIEWS

log = logging.getLogger("ropewalk.ebm")

MAX_EVENTS = 1024
MAX_LEAVES = 200_000

# After the event's id and result. All three kinds of node are known to have it here.
USUAL_CLOCK = Layout(Pad(bits=HEAD_BITS + 10), Int("hour", 5), Int("minute", 6), Int("second", 6))


def named(version: Version | None) -> str:
    return f"FFV {version[0]} FIV {version[1]}" if version else "no known version"


class Definition:
    def __init__(self, path: Path, root: Element, cause_files: Sequence[CauseFile], paths: Collection[Path]) -> None:
        self.path = path
        with self._at("<general>"):
            self.version = version_in(root)
        causes: Causes = causes_for(path, self.version, cause_files, paths) | causes_in(root)
        self.events: dict[int, Event] = {}
        self.stream_header: DefinedHeader | None = None
        types, namer, leaves = Types(root), Namer([*(table.name for table in TABLES.values()), *VIEWS]), 0
        for element in root.iterfind("events/event"):
            name = text_of(element, "name")
            with self._at(f"<event> {name}"):
                id = number_of(element, "id")
                if id is None or id in self.events:
                    raise Invalid("it has no <id>" if id is None else f"its <id> is that of {self.events[id].name}")
                self.events[id] = Event(types, element, namer(f"ebm_{name or id}"), causes)
                leaves += len(self.events[id].members.leaves)
                if len(self.events) > MAX_EVENTS or leaves > MAX_LEAVES:
                    raise Invalid(f"there are more than {MAX_EVENTS} events, or {MAX_LEAVES} members in all")
        for element in root.iterfind("records/record"):
            with self._at(f"<record> {text_of(element, 'name')}"):
                if text_of(element, "type") == str(STREAM_HEADER):
                    members = Members(types, element)
                    whole = members.first("RECORD_?LENGTH")
                    self.stream_header = DefinedHeader(members if whole else Members(types, element, HEAD_BITS))
        first = next(iter(self.events.values()))
        with self._at(f"<event> {first.name}"):
            leaf = next(iter(first.members.leaves), None)
            if not (leaf and leaf.parameter.is_number and leaf.parameter.bits):
                raise Invalid("its first member must be the event's id")
        self.event_id = Layout(
            Pad(bits=HEAD_BITS + leaf.field.optional + leaf.field.valid), Int("id", leaf.parameter.bits)
        )
        self.clock = _clock_of(first)
        """Reads an event's time of day and no more."""

    @contextmanager
    def _at(self, element: str) -> Iterator[None]:
        try:
            yield
        except Invalid as error:
            raise RopewalkError(f"{self.path}: {element}: {error}") from None


def _clock_of(event: Event) -> Layout:
    names = {id(leaf): name for leaf, name in zip(event.clock, ("hour", "minute", "second"), strict=False) if leaf}
    fields: list[Int | Pad] = [Pad(bits=HEAD_BITS)]
    for leaf in event.members.leaves:
        bits = leaf.field.bits_on_wire()
        if bits is None or leaf.lists:
            break
        name = names.pop(id(leaf), None)
        fields.append(Int(name, bits - leaf.field.valid, valid=leaf.field.valid) if name else Pad(bits=bits))
        if not names:
            break
    return Layout(*fields) if sum(isinstance(each, Int) for each in fields) == 3 else USUAL_CLOCK


class Definitions:
    def __init__(self, options: EbmOptions) -> None:
        self._options, path = options, options.definitions
        self._single = bool(path and path.is_file())
        roots = {file: read_xml(file) for file in definition_files(path)}
        if path and self._single and not options.cause_codes:
            beside = (each for each in sorted(path.parent.iterdir()) if each.suffix.lower() == ".xml" and each != path)
            extra = [each for each in beside if "cause" in each.name.lower()]
        else:
            extra = list(options.cause_codes)
        eventless = {file: root for file, root in roots.items() if root.find("events/event") is None}
        eventless |= {file: read_xml(file) for file in extra}
        cause_files = [CauseFile.of(file, root, named=file in options.cause_codes) for file, root in eventless.items()]
        cause_files = [each for each in cause_files if each.causes]
        paths = [file for file in roots if file not in eventless]
        self.all: list[Definition] = []
        for file, root in roots.items():
            if file not in eventless:
                self._add(Definition(file, root, cause_files, paths), roots)
            elif self._single or not causes_in(root):
                kind = (
                    "a GPEH definition" if root.find("internalevents") is not None else f"a <{root.tag}> with no events"
                )
                if self._single:
                    raise RopewalkError(f"{file}: expected an EBM <eventspecification>, and this is {kind}")
                log.warning("%s is %s, and is not used", file, kind)

    def _add(self, definition: Definition, roots: dict[Path, Element]) -> None:
        if definition.version is None and not self._single:
            raise RopewalkError(f"{definition.path}: <general>: in a folder of definitions it needs <ffv> and <fiv>")
        twin = next((each for each in self.all if each.version == definition.version), None)
        if twin is None:
            self.all.append(definition)
        elif tostring(roots[twin.path]) != tostring(roots[definition.path]):
            raise RopewalkError(
                f"{definition.path} and {twin.path} differ, yet both are {named(twin.version)}; remove one"
            )

    def header(self, data: bytes, name: FileName) -> Header:
        """Reads a header, by the definition of its version if there is one."""
        definition = self.choose(version_of(data))
        return read_header(data, definition.stream_header if definition else None, self._options, name)

    def choose(self, version: Version | None) -> Definition | None:
        """That version's, or the nearest lower FIV's. A file that was given by name serves any."""
        if self._single or (version is None and len(self.all) == 1):
            return self.all[0]
        lower = [each for each in self.all if version and each.version and (version[0], 0) <= each.version <= version]
        return max(lower, key=lambda each: each.version or (), default=None)
