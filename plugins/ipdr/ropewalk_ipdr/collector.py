"""The collector's side of one connection, as a state machine: bytes in, bytes out, and no socket."""

import logging
import struct
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ropewalk.api import Endpoint, Origin, Piece
from ropewalk_ipdr import messages
from ropewalk_ipdr.choices import changed_templates, sessions_named, unmatched_fields
from ropewalk_ipdr.messages import (
    Capability,
    Dialect,
    Error,
    FlowStop,
    Greeting,
    Id,
    SessionBlock,
    TemplateSet,
    message,
)
from ropewalk_ipdr.options import CollectorOptions, IpdrOptions
from ropewalk_ipdr.sessions import Session
from ropewalk_ipdr.stream import StreamFramer, Violation
from ropewalk_ipdr.templates import Template

VENDOR = "ropewalk"

_GREETINGS = (Id.CONNECT, Id.CONNECT_RESPONSE)
_REFUSALS = (Error.INVALID_FOR_CAPABILITIES, Error.INVALID_FOR_STATE, Error.DECODE_ERROR)
_NEVER_TO_A_COLLECTOR = (
    Id.FLOW_START,
    Id.FLOW_STOP,
    Id.DATA_ACK,
    Id.GET_SESSIONS,
    Id.GET_TEMPLATES,
    Id.MODIFY_TEMPLATE,
    Id.FINISH_NEGOTIATION,
    Id.FINAL_TEMPLATE_DATA_ACK,
    Id.START_NEGOTIATION,
)


class Mark(NamedTuple):
    """What may be acknowledged once it is durable."""

    era: int
    config: int
    sequence: int


class Collector(StreamFramer):
    def __init__(
        self, origin: Origin, format: IpdrOptions, options: CollectorOptions, exporter: str, log: logging.Logger
    ) -> None:
        super().__init__(origin, format, exporter, options.remember)
        self.outbox = bytearray()
        self.asks_sessions = self.asks_again = True
        self.query_refused = False
        """The exporter has answered the first GET_SESSIONS with an error."""
        self.repeat_refused = False
        """It has answered the first, but a later one with an error."""
        self._options = options
        self._log = log
        self._clock = origin.clock
        self._offered = Capability.MULTISESSION | (Capability.TEMPLATE_NEGOTIATION if options.fields else 0)
        self._negotiates = self._held = self._asked_again = False
        self._early_negotiation = False
        """Version 2.0 negotiates once, before the first flow, and that is not over yet."""
        self._has_all_named = False
        """The option `sessions` is set, and the last list had a session for each of its words."""
        self._state = ""
        self._warned: set[str] = set()
        self._listed_ids: set[int] | None = None
        self._flows: list[int] = []
        """The sessions that we want, once the queries are over."""
        self._chosen: list[int] = []
        self._queue: list[int] = []
        """The chosen sessions whose templates are yet to be asked for."""
        self._parting = b""
        self._marks: dict[int, Mark] = {}
        self._timers: dict[tuple[str, int], tuple[float, Callable[[], None]]] = {}
        self._offers: dict[int, TemplateSet] = {}
        self._proposed: set[int] = set()
        self._requests = 0
        self._last_sent = self._last_heard = self._clock.monotonic()

    # Called from outside.

    def dial(self, dialect: Dialect, local: Endpoint) -> None:
        self.dialect = self.pinned or dialect
        self._send(self._own_greeting(self._offered).connect(*local))

    def receive(self, data: bytes) -> list[Piece]:
        self._last_heard = self._clock.monotonic()
        pieces = self.feed(data)
        if self.broken:
            self._fail(Error.DECODE_ERROR, self.broken)
        return pieces + self.take_pieces()

    def take_marks(self) -> Mapping[int, Mark]:
        marks, self._marks = self._marks, {}
        return marks

    def acknowledge(self, marks: Mapping[int, Mark]) -> None:
        """At once, which is the only way to be within both of the exporter's limits whatever they are."""
        for id, mark in marks.items():
            # In another document, the same number would acknowledge records that we have not seen.
            if self.sessions[id].era == mark.era:
                body = struct.pack(f">{messages.CONFIG[self.dialect]}Q", mark.config, mark.sequence)
                self._send(message(Id.DATA_ACK, id, body))

    def hold(self, held: bool) -> None:
        """While there is no room, flows are stopped, so that the exporter can turn to another collector."""
        if held != self._held:
            self._held = held
            for id in self._flows:
                stop = messages.stop(Id.FLOW_STOP, id, FlowStop.PROCESS_ERROR, "no room to store records")
                self._send(stop if held else message(Id.FLOW_START, id))

    def excuse(self) -> None:
        """We have not been reading, so the exporter's silence is our own doing."""
        self._last_heard = now = self._clock.monotonic()
        soonest = now + self._options.query_timeout
        self._timers = {key: (max(due, soonest), action) for key, (due, action) in self._timers.items()}

    def leave(self) -> None:
        """Our last words, after the last acknowledgement."""
        if self._parting:
            self._send(self._parting)
        elif self.greeting and not self.closed:
            for id in () if self._held else self._flows:
                self._send(messages.stop(Id.FLOW_STOP, id, FlowStop.NORMAL, "the collector stops"))
            self._send(message(Id.DISCONNECT))

    def tick(self) -> float:
        """Does what is due, and returns the seconds until it should be called again."""
        now = self._clock.monotonic()
        expiry = self._last_heard + 2 * self._options.keepalive
        if now >= expiry:
            self._fail(Error.KEEPALIVE_EXPIRED, f"nothing came for {2 * self._options.keepalive:g} seconds")
        for key, (due, _) in list(self._timers.items()):
            if now >= due and not self.closed:
                self._fire(*key)
        dues = [expiry, *(due for due, _ in self._timers.values())]
        if self.greeting and not self.closed:
            every = min(self.greeting.keepalive or self._options.keepalive, self._options.keepalive) / 2
            if now >= self._last_sent + every:
                self._send(message(Id.KEEP_ALIVE))
            dues.append(self._last_sent + every)
        return max(min(dues) - now, 0.001)

    # Called by the framer.

    def admit(self, id: int) -> None:
        name = Id(id).name
        if self.closed:
            raise Violation(Error.INVALID_FOR_STATE, f"{name} came after the connection had failed")
        if id in (Id.ERROR, Id.DISCONNECT, Id.KEEP_ALIVE):
            return
        if (id in _GREETINGS) == bool(self.greeting):
            raise Violation(Error.INVALID_FOR_STATE, f"{name} came {'again' if self.greeting else 'before CONNECT'}")
        if id in _NEVER_TO_A_COLLECTOR:
            raise Violation(Error.INVALID_FOR_STATE, f"{name} is for an exporter, and this is a collector")
        negotiating = id in (Id.MODIFY_TEMPLATE_RESPONSE, Id.START_NEGOTIATION_REJECT)
        if id in (Id.REQUEST, Id.RESPONSE) or (negotiating and not self._negotiates):
            raise Violation(Error.INVALID_FOR_CAPABILITIES, f"{name} needs a capability that was not agreed")

    def took(self, session: Session, config: int, sequence: int) -> None:
        self._marks[session.id] = Mark(session.era, config, sequence)

    def reused(self, session: Session) -> None:
        if not self._ids_by_content:
            self._warn_once(
                "reuse",
                f"the exporter has used document id {session.document_id} again, for new records. They are stored."
                " If several collectors share a database, set `record_ids: content` on each, or it can drop some",
            )

    def violated(self, violation: Violation, session: Session | None) -> None:
        if session and self.greeting and self.dialect == "2.1" and not self.closed:
            session.fault = str(violation)
            self._send(self._error(violation.code | messages.SESSION_ONLY, str(violation), session.id))
            self._retry_later(session.id)
        else:
            self._fail(violation.code, str(violation))

    def heard(self, id: int, session: int, content: Any) -> None:
        if isinstance(content, TemplateSet):
            self._check_fields_soon()
        if id in _GREETINGS:
            self._greeted(id, content)
        elif id == Id.GET_SESSIONS_RESPONSE:
            self._listed(messages.read_sessions(content, self.dialect))
        elif id == Id.GET_TEMPLATES_RESPONSE:
            self._templates_told(session, content)
        elif id == Id.TEMPLATE_DATA and self.dialect == "2.1":
            self._templates_offered(session, content)
        elif id == Id.MODIFY_TEMPLATE_RESPONSE:
            self._fire("answer", session)
        elif id == Id.SESSION_START:
            self._session_started(session)
        elif id == Id.DISCONNECT:
            self.closed = "the exporter disconnected"
        elif id == Id.ERROR:
            code, text = content
            self._log.warning("%s reports error %#x in session %d: %s", self.exporter, code, session, text)
            if not self.is_session_only(code):
                self.query_refused = ("sessions", 0) in self._timers and code in _REFUSALS
                self.repeat_refused = self._asked_again and code in _REFUSALS
                self.closed = f"the exporter reported an error: {text}"
            elif not self._fire("answer", session):
                self._retry_later(session)

    # The rest.

    def _send(self, data: bytes) -> None:
        self.outbox += data
        self._last_sent = self._clock.monotonic()

    def _error(self, code: int, text: str, session: int = 0) -> bytes:
        self.note_error("collector", session, code, text, self._clock.time())
        self._log.warning("%s: %s", self.exporter, text)
        return messages.error(self._clock.time(), code, text, session)

    def _fail(self, code: Error, text: str) -> None:
        if not self.closed:
            self.closed, self._parting = text, self._error(code, text)

    def _after(self, seconds: float, what: str, session: int, action: Callable[[], None]) -> None:
        self._timers[what, session] = self._clock.monotonic() + seconds, action

    def _fire(self, what: str, session: int) -> bool:
        """What was waited for has come, so the step that its timeout would have taken is taken now."""
        timer = self._timers.pop((what, session), None)
        if timer:
            timer[1]()
        return timer is not None

    def _retry_later(self, session: int) -> None:
        """Starts a flow of ours again. If that does not start a refused session anew, a new connection has to."""

        def retry() -> None:
            if session not in self._flows:
                return
            if self.session(session).fault:
                self._send(messages.stop(Id.FLOW_STOP, session, FlowStop.PROCESS_ERROR, "to start again"))
                self._after(self._options.session_retry, "retry", session, give_up)
            self._start_flow(session, again=True)

        def give_up() -> None:
            self._fail(Error.INVALID_FOR_STATE, f"session {session} did not start again after its error")

        self._after(self._options.session_retry, "retry", session, retry)

    def _own_greeting(self, capabilities: int) -> Greeting:
        return Greeting(self.dialect, capabilities, int(self._options.keepalive), VENDOR)

    def _request(self, id: Id, session: int = 0) -> None:
        self._requests = (self._requests + 1) % 65536
        self._send(message(id, session, struct.pack(">H", self._requests)))

    def _greeted(self, id: int, greeting: Greeting) -> None:
        agreed = greeting.capabilities & self._offered
        self._negotiates = bool(agreed & Capability.TEMPLATE_NEGOTIATION)
        self._early_negotiation = self._negotiates and self.dialect == "2.0"
        self.origin.stats.state = self._state = f"{greeting.vendor or 'IPDR/SP'} ({self.dialect})"
        if id == Id.CONNECT:
            self._send(self._own_greeting(agreed).response())
        if self.asks_sessions:
            self._request(Id.GET_SESSIONS)
            self._after(self._options.query_timeout, "sessions", 0, self._guess)
        else:
            self._guess()

    def _guess(self) -> None:
        """With no list to go by, the sessions that are given by id are started, or else session 0."""
        self._choose([id for word in self._options.sessions for id in sessions_named(word, [])] or [0])

    def _listed(self, listed: list[SessionBlock]) -> None:
        self._timers.pop(("sessions", 0), None)
        ids, before = {each.id for each in listed}, self._listed_ids
        self._listed_ids, self._asked_again = ids, False
        wanted = self._wanted(listed)
        # A flow that has just entered or left the list is forgotten unless it runs, so that it can be started anew.
        # So is a guess that came to nothing.
        moved = ids ^ before if before is not None else set(self._flows) - set(wanted) - self.sessions.keys()
        self._flows = [
            id for id in self._flows if id not in moved or (id in self.sessions and self.sessions[id].active)
        ]
        self._choose(wanted)
        if self.asks_again:
            self._after(self._options.session_retry, "list", 0, self._ask_again)

    def _ask_again(self) -> None:
        """A connection can last for months, and a session may be set up on the exporter at any time."""
        running = {id for id, session in self.sessions.items() if session.active}
        if not (self._has_all_named and running.issuperset(self._chosen)):
            self._asked_again = True
            self._request(Id.GET_SESSIONS)
        self._after(self._options.session_retry, "list", 0, self._ask_again)

    def _wanted(self, listed: list[SessionBlock]) -> list[int]:
        ids = [] if self._options.sessions else [each.id for each in listed]
        names = ", ".join(f"{each.id} ({each.name})" for each in listed) or "none"
        self._has_all_named = bool(self._options.sessions)
        for word in self._options.sessions:
            ids += (found := sessions_named(word, listed))
            if not found:
                self._has_all_named = False
                self._warn_once(f"session {word}", f"the exporter has no session {word}; it has: {names}")
        if not listed:
            self._warn_once("no sessions", "the exporter lists no session for this collector")
        self.origin.stats.state = self._state + ", no session to start" * (not ids and not self._flows)
        return ids

    def _choose(self, ids: list[int]) -> None:
        self._chosen = list(dict.fromkeys(ids))
        if not self._queue:
            if self._early_negotiation or self._options.ask_templates:
                self._queue = [id for id in self._chosen if id not in self._flows]
            self._ask_next()

    def _ask_next(self) -> None:
        """Asks for one session's templates after the other, and then starts the flows."""
        if self._queue:
            self._request(Id.GET_TEMPLATES, self._queue[0])
            self._after(self._options.query_timeout, "answer", self._queue[0], self._asked)
            return
        if self._early_negotiation:
            self._early_negotiation = False
            self._send(message(Id.FINISH_NEGOTIATION))
        for id in self._chosen:
            self._start_flow(id)

    def _asked(self) -> None:
        del self._queue[0]
        self._ask_next()

    def _start_flow(self, id: int, *, again: bool = False) -> None:
        if id not in self._flows:
            self._flows.append(id)
        elif not again:
            return
        if not self._held:
            self._send(message(Id.FLOW_START, id))

    def _templates_told(self, session: int, told: TemplateSet) -> None:
        if self._queue[:1] == [session] and not (self._early_negotiation and self._propose(session, told, self._asked)):
            self._fire("answer", session)

    def _templates_offered(self, session: int, offered: TemplateSet) -> None:
        def accept() -> None:
            self._send(message(Id.FINAL_TEMPLATE_DATA_ACK, session))

        self._offers[session] = offered
        if self._queue[:1] != [session]:
            self._timers.pop(("answer", session), None)
            if offered.flags & messages.NEGOTIABLE and self._propose(session, offered, accept):
                return
        accept()

    def _session_started(self, session: int) -> None:
        self._timers.pop(("retry", session), None)
        # Version 2.1 can be asked to open a negotiation that it did not offer.
        offered = self._offers.pop(session, None)
        if offered and self._negotiates and session not in self._proposed and self._changes(offered):
            self._proposed.add(session)
            self._send(message(Id.START_NEGOTIATION, session))

    def _propose(self, session: int, offered: TemplateSet, then: Callable[[], None]) -> bool:
        changes = self._changes(offered) if self._negotiates else []
        if changes:
            self._proposed.add(session)
            self._send(replace(offered, flags=0, templates=changes).message(Id.MODIFY_TEMPLATE, session, self.dialect))
            self._after(self._options.query_timeout, "answer", session, then)
        return bool(changes)

    def _changes(self, offered: TemplateSet) -> list[Template]:
        return list(changed_templates(offered.templates, self._options.fields))

    def _check_fields_soon(self) -> None:
        """A name in `fields` may be meant for another session, so the check waits a little for all their templates."""
        if self._options.fields and ("fields", 0) not in self._timers:
            self._after(self._options.query_timeout, "fields", 0, self._check_fields)
        if all(id in self.sessions and self.sessions[id].configs for id in self._chosen):
            self._fire("fields", 0)

    def _check_fields(self) -> None:
        sets = [each for session in self.sessions.values() for each in session.configs.values()]
        templates = [template for each in sets for template in each.values()]
        for name, text in unmatched_fields(templates, self._options.fields) if templates else ():
            if self._warn_once(f"field {name}", text):
                self.origin.stats.count("unmatched_fields")

    def _warn_once(self, subject: str, text: str) -> bool:
        if subject in self._warned:
            return False
        self._warned.add(subject)
        self._log.warning("%s: %s", self.exporter, text)
        return True
