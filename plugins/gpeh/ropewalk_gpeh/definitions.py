"""The RNC's XML: the layouts of internal events, and the names of all."""

import logging
import re
from functools import cached_property
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from ropewalk.api import (
    COMMON_COLUMNS,
    Blob,
    Field,
    Int,
    Layout,
    Namer,
    Pad,
    RopewalkError,
    Table,
    definition_files,
    fingerprint,
    identity_by_name,
    kinds,
    read_xml,
)
from ropewalk_gpeh.layout import IMSI, TABLES
from ropewalk_gpeh.units import unit_of
from ropewalk_gpeh.views import VIEWS
from ropewalk_l3 import rop

log = logging.getLogger("ropewalk.gpeh")

MAX_FIELDS = 1900


class _Odd(Exception):
    """One event cannot be laid out. The rest of the file is still good."""


def _text(element: Element, tag: str) -> str:
    return " ".join((element.findtext(tag) or "").split())


def _number(text: str | None) -> int | None:
    return int(text) if text and re.fullmatch(r"\s*\d{1,9}\s*", text) else None


def _symbols(parameter: Element) -> dict[int, str]:
    def mode(enumeration: Element) -> str:
        return (enumeration.get("rncapplicationmode") or _text(enumeration, "rncapplicationmode")).strip().upper()

    chosen = sorted(parameter.iter("enumeration"), key=lambda each: (mode(each) != "FDD", bool(mode(each))))[:1]
    pairs = (
        (_number(each.get("value")), (each.text or "").strip()) for own in chosen for each in own.iter("enumValue")
    )
    return {value: name.removeprefix("EVENT_VALUE_") for value, name in pairs if value is not None}


def _field(parameter: Element, name: str, namer: Namer, *, variable: bool) -> Field:
    bits, type = _number(_text(parameter, "numberofbits")) or 0, _text(parameter, "paramtype").upper()
    if not (bits or variable) or (
        name.startswith("TIMESTAMP_") and name[10:] in ("HOUR", "MINUTE", "SECOND", "MILLISEC")
    ):
        return Pad(bits=bits)
    identity = "raw" if variable else "" if type == "ENUM" else identity_by_name(name)
    own, doc = namer(name), _text(parameter, "paramdescription") or _text(parameter, "description")
    unit = unit_of(name, _text(parameter, "paramunit"), _text(parameter, "paramresolution"), doc)
    notes = {"unit": unit, "identity": identity}
    if variable:
        return Blob(own, sized=True, doc=doc, notes=notes)
    if type == "STRING":
        return Blob(own, kinds.PaddedText(), bits=bits, doc=doc, notes=notes)
    if ("IMSI" in name and bits == 60) or ("IMEI" in name and bits == 64):
        notes["identity"] = "imsi" if "IMSI" in name else "imei"
        return Blob(own, kinds.Digits("plain", bits // 4), bits=bits, doc=doc, notes=notes)
    valid = _text(parameter, "usevalidbit").lower() in ("yes", "true", "1")
    if bits - valid > 64:
        return Blob(own, bits=bits - valid, valid=valid, doc=doc, notes=notes)
    kind = kinds.Names(_symbols(parameter)) if type == "ENUM" else None
    return Int(own, bits - valid, kind, valid=valid, doc=doc, notes=notes, is_size=name.endswith("MESSAGE_LENGTH"))


class Event:
    def __init__(self, element: Element, parameters: dict[str, Element], table: str) -> None:
        self.name = _text(element, "eventname")
        self._table_name = table
        self._doc = _text(element, "eventdescription") or _text(element, "triggerdescription")
        namer, members = Namer([*COMMON_COLUMNS, "node", "unread"]), element.findall("fileformat/param")
        if not 0 < len(members) <= MAX_FIELDS:
            raise _Odd(f"it has no <fileformat>, or more than {MAX_FIELDS} parameters")
        fields: list[Field] = [rop.HEAD]
        for member in members:
            name = (member.text or "").strip()
            if name not in parameters:
                raise _Odd(f"its parameter {name} is not defined")
            variable = member.get("variablelength", "").strip().lower() == "true"
            fields.append(_field(parameters[name], name.removeprefix("EVENT_PARAM_"), namer, variable=variable))
        self.layout = Layout(*fields)

    @cached_property
    def table(self) -> Table:
        own = self.layout.columns
        imsi = [] if any(each.name == "imsi" for each in own) else [IMSI]
        return Table(self._table_name, [rop.NODE, *imsi, *own], self._doc)


class Definition:
    def __init__(self, path: Path, root: Element) -> None:
        self.path = path
        self.revision = _text(root, "general/revision").upper()
        self.fingerprint = fingerprint(tostring(root, "unicode"), 32)
        self.names: dict[int, str] = {}
        self.events: dict[int, Event] = {}
        """The internal ones."""
        parameters = {_text(each, "paramname"): each for each in root.iterfind("parameters/parameter")}
        namer = Namer([*(table.name for table in TABLES), *VIEWS])
        for group in ("externalevents", "internalevents"):
            for element in root.iterfind(f"{group}/event"):
                name, id = _text(element, "eventname"), _number(_text(element, "eventid"))
                try:
                    if id is None or id > 1023 or id in self.names:
                        raise _Odd("its <eventid> is missing, too large, or another's")
                    self.names[id] = name
                    if group == "internalevents":
                        self.events[id] = Event(element, parameters, namer(f"gpeh_{name or id}"))
                except _Odd as error:
                    log.warning("%s: <event> %s stays undefined: %s", path, name, error)


class Definitions:
    def __init__(self, path: Path | None) -> None:
        self._single = bool(path and path.is_file())
        self.by_revision: dict[str, Definition] = {}
        for file in definition_files(path):
            root = read_xml(file)
            if root.find("internalevents") is None and root.find("externalevents") is None:
                kind = (
                    "an EBM definition" if root.find("events/event") is not None else f"a <{root.tag}> with no events"
                )
                if self._single:
                    raise RopewalkError(f"{file}: expected a GPEH <eventspecification>, and this is {kind}")
                log.warning("%s is %s, and is not used", file, kind)
                continue
            definition = Definition(file, root)
            twin = self.by_revision.setdefault(definition.revision, definition)
            if twin.fingerprint != definition.fingerprint:
                raise RopewalkError(f"{file} and {twin.path} differ, yet both are revision {twin.revision}; remove one")

    def choose(self, revision: str | None) -> Definition | None:
        """Revisions do not sort, so there is no nearest. A file that was given by name serves any."""
        if self._single or (revision is None and len(self.by_revision) == 1):
            return next(iter(self.by_revision.values()))
        return self.by_revision.get((revision or "").upper())
