"""An exporter: it answers its collectors, sends to the best that is ready, and resends what is not acknowledged."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from gevent.event import Event
from gevent.lock import Semaphore

from ropewalk.api import Closed, Connection, Network
from ropewalk_ipdr import messages
from ropewalk_ipdr.messages import (
    HEADER,
    Capability,
    Dialect,
    Error,
    Greeting,
    Id,
    SessionBlock,
    SessionStart,
    Stop,
    TemplateSet,
    message,
)
from ropewalk_ipdr.samis import Traffic
from ropewalk_ipdr.templates import Template
from ropewalk_ipdr.wire import Malformed, Reader

log = logging.getLogger("ropewalk.simulate.ipdr")

VENDOR = "ropewalk simulator"
_KEEPALIVE = 60
_AT_ONCE = 2048
_PRIMARY_GRACE = 1


def incoming(connection: Connection, timeout: float | None = None) -> Iterator[tuple[int, int, Reader]]:
    """Each message's id, session and body."""
    buffer = b""
    while True:
        buffer += connection.receive(timeout)
        while len(buffer) >= HEADER.size:
            version, id, session, _, size = HEADER.unpack_from(buffer)
            if version != messages.VERSION or not HEADER.size <= size <= 1 << 20:
                raise Closed("the peer does not speak IPDR/SP")
            if size > len(buffer):
                break
            yield id, session, Reader(buffer[HEADER.size : size])
            buffer = buffer[size:]


@dataclass
class Session:
    id: int
    traffic: Traffic
    template: Template
    total: int
    document: bytes
    config: int = 1
    acknowledged: int = 0
    sent: int = 0
    resent: int = 0

    def offer(self, negotiable: bool = False) -> TemplateSet:
        return TemplateSet(self.config, messages.NEGOTIABLE * negotiable, [self.template])


@dataclass(eq=False)
class Link:
    connection: Connection
    rank: int
    """0 is the primary collector."""
    dialect: Dialect
    negotiates: bool = False
    ready: dict[int, object] = field(default_factory=dict)
    """The sessions whose flow is started. A new token means that it was stopped in between."""
    lock: Semaphore = field(default_factory=Semaphore)

    def send(self, data: bytes) -> None:
        with self.lock:
            try:
                self.connection.send(data)
            except Closed as end:
                self.ready.clear()
                self.connection.interrupt(str(end))


class Exporter:
    def __init__(
        self,
        network: Network,
        sessions: Sequence[Session],
        dialect: Dialect,
        window: int,
        ack_time: int,
        boot_time: int,
    ) -> None:
        self.sessions = {session.id: session for session in sessions}
        self._network = network
        self._clock = network.clock
        self._dialect = dialect
        self._window = window
        self._ack_time = ack_time
        self._boot_time = boot_time
        self._links: list[Link] = []
        self._changed = Event()

    def _announce(self) -> None:
        changed, self._changed = self._changed, Event()
        changed.set()

    def serve(self, connection: Connection, rank: int = 0, dialled: bool = False) -> None:
        link = Link(connection, rank, self._dialect)
        offered = Capability.MULTISESSION | Capability.TEMPLATE_NEGOTIATION
        if dialled:
            link.send(Greeting(link.dialect, offered, _KEEPALIVE, VENDOR).connect(*connection.local))
        self._links.append(link)
        keeper = None
        try:
            for id, session, body in incoming(connection, 2 * _KEEPALIVE):
                if id in (Id.CONNECT, Id.CONNECT_RESPONSE):
                    greeting = Greeting.read(id, body)
                    link.dialect = min(link.dialect, greeting.dialect)
                    link.negotiates = bool(greeting.capabilities & Capability.TEMPLATE_NEGOTIATION)
                    if id == Id.CONNECT:
                        link.send(
                            Greeting(link.dialect, offered & greeting.capabilities, _KEEPALIVE, VENDOR).response()
                        )
                    keeper = keeper or self._network.spawn(self._keep_alive, link, greeting.keepalive or _KEEPALIVE)
                else:
                    self._heard(link, id, session, body)
        except Malformed as error:
            link.send(messages.error(self._clock.time(), Error.DECODE_ERROR, str(error)))
        finally:
            self._links.remove(link)
            link.ready.clear()
            self._announce()
            if keeper:
                keeper.kill()
            if self._network.stopping.is_set():
                link.send(message(Id.DISCONNECT))
                connection.finish()

    def _keep_alive(self, link: Link, interval: int) -> None:
        while self._network.pause(interval / 2):
            link.send(message(Id.KEEP_ALIVE))

    def _heard(self, link: Link, id: int, number: int, body: Reader) -> None:
        dialect, session = link.dialect, self.sessions.get(number)
        if id == Id.GET_SESSIONS:
            blocks = [
                SessionBlock(n, f"session-{n}", each.template.title, self._ack_time, self._window)
                for n, each in self.sessions.items()
            ]
            link.send(messages.sessions_response(body.unpack("H")[0], blocks, dialect, VENDOR))
        elif id == Id.DISCONNECT:
            raise Closed("the collector disconnected")
        elif id == Id.ERROR:
            raise Closed(f"the collector reported error {body.unpack('IH')[1]:#x}: {body.string()}")
        elif id in (Id.KEEP_ALIVE, Id.FINISH_NEGOTIATION):
            pass
        elif session is None:
            link.send(messages.error(self._clock.time(), Error.INVALID_FOR_STATE, f"there is no session {number}"))
            raise Closed(f"the collector asked for session {number}")
        elif id == Id.GET_TEMPLATES:
            link.send(session.offer().message(Id.GET_TEMPLATES_RESPONSE, number, dialect, body.unpack("H")[0]))
        elif id == Id.MODIFY_TEMPLATE:
            self._modify(session, TemplateSet.read(id, body, dialect))
            link.send(session.offer().message(Id.MODIFY_TEMPLATE_RESPONSE, number, dialect))
        elif id == Id.START_NEGOTIATION:
            link.send(message(Id.START_NEGOTIATION_REJECT, number))
        elif id == Id.FLOW_START:
            negotiable = link.negotiates and dialect == "2.1" and not session.sent
            link.send(session.offer(negotiable).message(Id.TEMPLATE_DATA, number, dialect))
            if dialect == "2.0":
                link.ready[number] = object()
        elif id == Id.FINAL_TEMPLATE_DATA_ACK:
            link.ready.setdefault(number, object())
        elif id == Id.FLOW_STOP:
            link.ready.pop(number, None)
        elif id == Id.DATA_ACK:
            sequence = body.unpack(f"{messages.CONFIG[dialect]}Q")[1]
            if session.acknowledged <= sequence < session.sent:
                session.acknowledged = sequence + 1
        self._announce()

    def _modify(self, session: Session, proposal: TemplateSet) -> None:
        """Once records are out, every collector gets the templates that they have."""
        for template in proposal.templates:
            if template.id == session.template.id and not session.sent:
                wanted = {each.name for each in template.fields if each.enabled}
                fields = tuple(each._replace(enabled=each.name in wanted) for each in session.template.fields)
                session.template, session.config = session.template._replace(fields=fields), session.config + 1

    def export(self, session: Session, rate: float | None, patience: float) -> bool:
        """Sends until all is acknowledged, or until nothing has been for `patience` seconds."""
        active: Link | None = None
        token, at, known = None, 0, 0
        began = progressed = waited = self._clock.monotonic()
        flowing: float | None = None
        while session.acknowledged < session.total:
            changed, now = self._changed, self._clock.monotonic()
            # To start again on a new connection is no progress: only an acknowledgement is, or having none to wait for.
            if session.acknowledged > known or (active and session.sent == session.acknowledged):
                known, progressed, waited = session.acknowledged, now, now
            if now - progressed > patience:
                return False
            if active and now - waited > self._ack_time:
                active.connection.interrupt("no acknowledgement came in time")
                active.ready.clear()
            if active and active.ready.get(session.id) is not token:
                active = None
            best = min(
                (link for link in self._links if session.id in link.ready), key=lambda link: link.rank, default=None
            )
            if best and best.rank and now - began < _PRIMARY_GRACE:
                best = None
            # A working backup may first acknowledge what it has, so that the primary need not get it again.
            handing_off = active and best and best.rank < active.rank
            if best and (not active or (handing_off and at == session.acknowledged)):
                if active:
                    active.send(messages.stop(Id.SESSION_STOP, session.id, Stop.HANDING_OFF, "to a higher priority"))
                active, token, at, waited = best, best.ready.get(session.id), session.acknowledged, now
                flowing = flowing or now
                log.info("session %d goes to %s from record %d", session.id, active.connection.peer, at)
                active.send(self.start_message(session, active.dialect, primary=not active.rank))
                continue
            at = max(at, session.acknowledged)
            end = min(session.total, session.acknowledged + self._window, at + _AT_ONCE)
            end = min(end, session.sent) if at < session.sent else end
            if rate and flowing:
                end = min(end, int((now - flowing) * rate) + 1)
            if active and not handing_off and end > at:
                duplicate = at < session.sent
                session.resent += (end - at) * duplicate
                session.sent = max(session.sent, end)
                arguments = (session.template, session.config, active.dialect)
                active.send(session.traffic.messages(at, end, *arguments, duplicate=duplicate))
                at = end
            else:
                self._clock.wait(changed, 0.01 if rate else 0.25)
        if active:
            active.send(messages.stop(Id.SESSION_STOP, session.id, Stop.END_OF_DATA, "all is acknowledged"))
        return True

    def start_message(self, session: Session, dialect: Dialect, *, primary: bool = True) -> bytes:
        """With the templates, which may have been negotiated since this collector's flow started."""
        start = SessionStart(
            self._boot_time, session.acknowledged, 0, primary, self._ack_time, self._window, session.document
        )
        changed = session.offer().message(Id.TEMPLATE_DATA, session.id, dialect) * (
            session.config > 1 and len(self._links) > 1
        )
        return changed + start.message(session.id)
