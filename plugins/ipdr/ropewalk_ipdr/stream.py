"""Follows an exporter's messages: templates, sessions, and DATA without its duplicates. It never answers."""

import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ropewalk.api import Corrupt, Framer, Origin, Piece, Table
from ropewalk_ipdr import tables
from ropewalk_ipdr.hostnames import host_name
from ropewalk_ipdr.identity import id_context
from ropewalk_ipdr.layout import is_dated
from ropewalk_ipdr.messages import (
    DATA_HEAD,
    HEADER,
    SESSION_ONLY,
    VERSION,
    Dialect,
    Error,
    Greeting,
    Id,
    SessionStart,
    Stop,
    TemplateSet,
    name_of,
)
from ropewalk_ipdr.options import IpdrOptions
from ropewalk_ipdr.resends import Sieve, Verdict
from ropewalk_ipdr.sessions import MAX_CONNECTION_BYTES, MAX_SESSION_BYTES, Config, Session
from ropewalk_ipdr.templates import Template, with_tables
from ropewalk_ipdr.wire import Malformed, Reader

_MAX_REPEATED = 32 << 20
"""Bytes of templates in the pieces of one read. Each piece has its own, and a few bytes of DATA can start one."""
_TEMPLATE_MESSAGES = (Id.TEMPLATE_DATA, Id.MODIFY_TEMPLATE_RESPONSE, Id.GET_TEMPLATES_RESPONSE)
_IDS = set(Id)
_Key = tuple[int | None, ...]
_DATA_START = {dialect: struct.Struct(f">3sxI{head.size - 9}sxQI") for dialect, head in DATA_HEAD.items()}
"""A DATA message up to its record: version, id and session; size; template and configuration; number; length."""


class Violation(Exception):
    """A message that the protocol does not allow."""

    def __init__(self, code: Error, text: str) -> None:
        super().__init__(text)
        self.code = code


@dataclass
class _Run:
    """DATA messages that follow each other in the buffer and in number, with one template."""

    session: int
    config: int
    template: int
    first: int
    at: int
    sizes: list[int] = field(default_factory=list)
    checksums: list[int] = field(default_factory=list)

    def parts(self, ranges: Sequence[tuple[int, int]]) -> list[tuple[int, list[int]]]:
        """Where the records with these numbers lie in the buffer, and their sizes."""
        places = [(low - self.first, high - self.first + 1) for low, high in ranges]
        return [(self.at + sum(self.sizes[:start]), self.sizes[start:end]) for start, end in places]


class StreamFramer(Framer):
    def __init__(self, origin: Origin, options: IpdrOptions, exporter: str, remember: float | None = None) -> None:
        super().__init__(origin)
        self.exporter = options.exporter or exporter
        origin.node = options.exporter
        self.pinned = options.dialect
        self.dialect: Dialect = options.dialect or "2.1"
        self.greeting: Greeting | None = None
        self.sessions: dict[int, Session] = {}
        self.closed: str | None = None
        """Why nothing further is read."""
        self._remember = remember
        self._ids_by_content = options.record_ids == "content"
        self._pieces: list[Piece] = []
        self._unsaved: set[int] = set()
        """The sessions whose templates have come in this read."""
        self._repeated = 0

    # What a collector adds.

    def admit(self, id: int) -> None:
        """Raises `Violation` for a message that may not come now."""

    def heard(self, id: int, session: int, content: Any) -> None:
        """A control message has been taken in."""

    def took(self, session: Session, config: int, sequence: int) -> None:
        """All DATA up to this one is in the pieces, or in earlier ones."""

    def reused(self, session: Session) -> None:
        """The exporter has begun another document under an id, other than zero, that it had used before."""

    def violated(self, violation: Violation, session: Session | None) -> None:
        """The message is kept as a reject. `session` is given if the fault concerns no other."""

    # Messages.

    def split(self, final: bool) -> Iterator[Piece]:
        buffer, at, fault = self.buffer, 0, None
        runs: list[_Run] = []
        self._repeated = 0
        largest, last = self.origin.max_frame, len(buffer) - HEADER.size
        while at <= last and not self.closed:
            version, id, session, _, size = HEADER.unpack_from(buffer, at)
            if version != VERSION or not HEADER.size <= size <= largest:
                what = f"version {version}, not 2" if version != VERSION else f"length {size}, outside 8 to {largest}"
                fault = f"the message at offset {self.offset + at} has {what}"
                break
            if at + size > len(buffer):
                break
            self.effort += 1 if id == Id.KEEP_ALIVE else 4
            if id == Id.DATA and size >= _DATA_START[self.dialect].size:
                at = self._gather(at, runs)
                continue
            if id != Id.KEEP_ALIVE:
                self._take_data(runs)
                runs = []
            if not self.closed:
                self._take_control(id, session, at, size)
            at += size
        self._take_data(runs)
        self.take(at)
        while self._unsaved:
            id = self._unsaved.pop()
            self.origin.memory.put(self._templates_key(id), self.sessions[id].stored(), keep=self._remember)
        yield from self.take_pieces()
        if fault:
            raise Corrupt(fault)

    def _gather(self, at: int, runs: list[_Run]) -> int:
        """Adds the run that starts with the whole DATA message at `at`, and returns where it ends.

        This loop is all the work that is done for each record.
        """
        buffer, start, crc32 = self.buffer, _DATA_START[self.dialect], zlib.crc32
        template, config, _, following = DATA_HEAD[self.dialect].unpack_from(buffer, at + HEADER.size)
        runs.append(run := _Run(buffer[at + 2], config, template, following, at))
        sizes, checksums, unpack = run.sizes, run.checksums, start.unpack_from
        smallest, largest, available = start.size, self.origin.max_frame, len(buffer)
        own_header, _, own_template, _, _ = unpack(buffer, at)
        last, skip = available - smallest, smallest - 4
        while at <= last:
            header, size, template, sequence, length = unpack(buffer, at)
            end = at + size
            if sequence != following or header != own_header or template != own_template:
                break
            if size < smallest or size > largest or end > available:
                break
            # The checksum leaves out the flags and any stray bytes after the record, since a resend may change those.
            checksums.append(crc32(buffer[at + skip : end if smallest + length >= size else at + smallest + length]))
            sizes.append(size)
            at, following = end, following + 1
        return at

    def take_pieces(self) -> list[Piece]:
        pieces, self._pieces = self._pieces, []
        return pieces

    def note(self, table: Table, session: int, **row: Any) -> None:
        self._pieces.append(Piece.note(table, exporter=self.exporter, ipdr_session=session, **row))

    def session(self, id: int) -> Session:
        if id not in self.sessions:
            self.sessions[id] = session = Session(id)
            if stored := self.origin.memory.get(self._templates_key(id)):
                session.restore(stored, self._room_for(session))
        return self.sessions[id]

    def _room_for(self, session: Session) -> int:
        """Where it is short, the other sessions keep only their newest sets."""
        others = [each for each in self.sessions.values() if each is not session]
        if sum(each.size for each in others) + MAX_SESSION_BYTES > MAX_CONNECTION_BYTES:
            for each in others:
                each.forget_old_sets(keep=1)
        return MAX_CONNECTION_BYTES - sum(each.size for each in others)

    def _templates_key(self, session: int) -> str:
        return f"templates {self.exporter} {session}"

    def _take_control(self, id: int, session: int, at: int, size: int) -> None:
        body = Reader(self.buffer[at + HEADER.size : at + size])
        try:
            if id not in _IDS:
                raise Violation(Error.DECODE_ERROR, f"message id {id:#04x} is not known")
            self.admit(id)
            try:
                self.heard(id, session, self._read_control(id, session, body))
            except Malformed as error:
                raise Violation(Error.DECODE_ERROR, f"{Id(id).name} is malformed: {error}") from None
        except Violation as violation:
            self._pieces.append(Piece(self.buffer[at : at + size], offset=self.offset + at, reject=str(violation)))
            self.violated(violation, None)
        else:
            self.origin.stats.count("untidy_messages", bool(body.left or body.quirks))

    def _read_control(self, id: int, session: int, body: Reader) -> Any:
        if id in (Id.CONNECT, Id.CONNECT_RESPONSE):
            self.greeting = Greeting.read(id, body)
            self.dialect = self.pinned or self.greeting.dialect
            return self.greeting
        if id in _TEMPLATE_MESSAGES:
            return self._take_templates(self.session(session), self._read_templates(id, body))
        if id == Id.SESSION_START:
            return self._start(self.session(session), SessionStart.read(body))
        if id == Id.SESSION_STOP:
            return self._stop(self.session(session), body.unpack("H")[0], body.string())
        if id == Id.ERROR:
            (time, code), text = body.unpack("IH"), body.string()
            self.note_error("exporter", session, code, text, time)
            return code, text
        if id == Id.DATA:
            raise Malformed("it is shorter than its own header")
        return body

    def is_session_only(self, code: int) -> bool:
        return self.dialect == "2.1" and bool(code & SESSION_ONLY)

    def note_error(self, sender: str, session: int, code: int, text: str, time: float) -> None:
        only = self.is_session_only(code)
        name = name_of(Error, code & ~SESSION_ONLY if only else code)
        self.note(
            tables.ERROR, session, sender=sender, code=name, session_only=only, text=text, stated_time=int(time) * 1000
        )
        self.origin.stats.count(f"{sender}_errors")

    def _read_templates(self, id: int, body: Reader) -> TemplateSet:
        if not (self.greeting or self.pinned):
            # A recording that starts after the greeting: its dialect is the one whose templates fill the message.
            trial = Reader(body.data)
            try:
                self.dialect = "2.0" if TemplateSet.read(id, trial, "2.0").templates and trial.left < 4 else "2.1"
            except Malformed:
                self.dialect = "2.1"
        return TemplateSet.read(id, body, self.dialect)

    def _take_templates(self, session: Session, announced: TemplateSet) -> TemplateSet:
        new, known = Config(with_tables(announced.templates)), session.configs.get(announced.config) or Config(())
        changed = [each for each in new.values() if known.get(each.id) != each]
        if not session.learn(announced.config, new, self._room_for(session)):
            limits = f"{MAX_SESSION_BYTES >> 20} MiB in a session, or {MAX_CONNECTION_BYTES >> 20} MiB in a connection"
            raise Violation(Error.DECODE_ERROR, f"its templates are beyond the limit of {limits}")
        self._unsaved.add(session.id)
        for template in changed:
            self.note(
                tables.TEMPLATE,
                session.id,
                config_id=announced.config,
                template_id=template.id,
                schema_name=template.schema,
                type_name=template.type_name,
                table_name=template.table,
                fields=[each._asdict() for each in template.fields],
            )
        return announced

    def _start(self, session: Session, start: SessionStart) -> SessionStart:
        identity = start.document.hex() if any(start.document) else f"boot {start.boot_time}"
        document = f"document {self.exporter} {session.id} {identity}"
        same_boot = session.start is not None and session.start.boot_time == start.boot_time
        session.era += not (document == session.document and any(start.document) and same_boot and start.first_sequence)
        session.start, session.document, session.active, session.fault = start, document, True, None
        session.resending = False
        if start.dropped:
            sieve, stated = Sieve(self.origin, self.exporter, session), [start.first_sequence, start.dropped]
            if list(sieve.progress.dropped) != stated:
                self.origin.stats.count("dropped_by_sender", start.dropped)
                sieve.progress.dropped = stated
                sieve.save(self._remember)
        self._note_session(
            session,
            event="start",
            boot_time=start.boot_time * 1000,
            first_sequence=start.first_sequence,
            dropped=start.dropped,
            is_primary=start.primary,
            ack_time=start.ack_time,
            ack_sequence=start.ack_sequence,
        )
        return start

    def _stop(self, session: Session, reason: int, text: str) -> int:
        session.active = False
        self._note_session(session, event="stop", reason=name_of(Stop, reason), text=text)
        return reason

    def _note_session(self, session: Session, **row: Any) -> None:
        vendor = self.greeting.vendor if self.greeting else None
        self.note(
            tables.SESSION, session.id, ipdr_document=session.document_id, vendor=vendor, dialect=self.dialect, **row
        )

    # DATA.

    def _template_for(self, session: Session, run: _Run) -> Template:
        self.admit(Id.DATA)
        if session.fault:
            raise Violation(Error.INVALID_FOR_STATE, session.fault)
        if not session.active:
            raise Violation(Error.INVALID_FOR_STATE, f"DATA came in session {session.id}, which is not started")
        if self._repeated > _MAX_REPEATED:
            text = f"the records of one read need more than {_MAX_REPEATED >> 20} MiB of templates, which is the limit"
            raise Violation(Error.DECODE_ERROR, text)
        template = session.template(run.config, run.template)
        if template is None:
            text = f"session {session.id} has no template {run.template} in configuration {run.config}"
            raise Violation(Error.DECODE_ERROR, text)
        return template

    def _take_data(self, runs: list[_Run]) -> None:
        sieves: dict[int, Sieve] = {}
        dated_by: dict[_Key, bool] = {}
        key: _Key
        kept: dict[_Key, list[tuple[int, list[int]]]] = defaultdict(list)
        contexts: dict[_Key, dict[str, Any]] = {}
        refused: dict[str, list[tuple[int, list[int]]]] = defaultdict(list)
        for run in runs:
            session = self.session(run.session)
            try:
                template = self._template_for(session, run)
            except Violation as violation:
                refused[str(violation)].append((run.at, run.sizes))
                if not session.fault:
                    self.violated(violation, session)
                continue
            if not self.origin.node:
                start = run.at + _DATA_START[self.dialect].size
                self.origin.node = host_name(template, self.buffer[start : run.at + run.sizes[0]])
            if session.id not in sieves:
                sieves[session.id] = Sieve(self.origin, self.exporter, session)
            sieve, dated = sieves[session.id], dated_by.get(key := (run.session, run.config, run.template))
            if dated is None:
                dated = dated_by[key] = is_dated(template)
            verdict = sieve.sift(run.first, run.checksums, dated=dated)
            self._report(session, run, verdict)
            # A recording has one reader, whose count of editions is enough to keep its records apart.
            by_content = self._ids_by_content or (self.origin.live and sieve.id_is_reused)
            edition = None if by_content and dated and not verdict.repeats else sieve.progress.edition
            key = (*key, edition, by_content)
            kept[key] += run.parts(verdict.new)
            if key not in contexts:
                self._repeated += template.size
                contexts[key] = {
                    "dialect": self.dialect,
                    "template": template,
                    "exporter": self.exporter,
                    "session": session.id,
                    "document": session.document_id,
                    **id_context(session.document, edition, by_content=by_content),
                }
            self.took(session, run.config, run.first + len(run.sizes) - 1)
        for sieve in sieves.values():
            sieve.save(self._remember)
        self._pieces += [self._joined(parts, context=contexts[key]) for key, parts in kept.items() if parts]
        self._pieces += [self._joined(parts, reject=reason) for reason, parts in refused.items()]

    def _report(self, session: Session, run: _Run, verdict: Verdict) -> None:
        assert session.start
        self.origin.drop_duplicates(len(run.sizes) - sum(high - low + 1 for low, high in verdict.new))
        if verdict.renewed:
            session.era += 1
            self.origin.stats.count("reused_document_ids")
            if any(session.start.document):
                self.reused(session)
        if (expected := verdict.expected) is not None:
            self.origin.stats.count("missing_records", run.first - expected)
            self.origin.stats.count("gaps")
            self.note(
                tables.GAP,
                session.id,
                ipdr_document=session.document_id,
                first_sequence=expected,
                last_sequence=run.first - 1,
                missing=run.first - expected,
                announced=run.first <= session.start.first_sequence,
            )

    def _joined(self, parts: list[tuple[int, list[int]]], **rest: Any) -> Piece:
        data = b"".join(self.buffer[at : at + sum(sizes)] for at, sizes in parts)
        sizes = np.array([size for _, own in parts for size in own])
        offsets = None
        if len(parts) > 1:
            counts = np.array([len(own) for _, own in parts])
            packed = sizes.cumsum() - sizes
            shifts = np.array([at for at, _ in parts]) - packed[counts.cumsum() - counts]
            offsets = self.offset + packed + np.repeat(shifts, counts)
        return Piece(data, sizes, offset=self.offset + parts[0][0], offsets=offsets, **rest)
