"""Follows what one running source puts in the journal."""

import logging
from dataclasses import dataclass
from typing import Any

from gevent.event import Event

from ropewalk.formats.framing import Origin, Span
from ropewalk.ground.clock import Clock
from ropewalk.ground.stats import Stats
from ropewalk.ground.versions import LaterVersion, StoredFormat
from ropewalk.journal.state import Checkpoint
from ropewalk.journal.writer import Journal
from ropewalk.model.chunks import Piece, pack, unpack
from ropewalk.nodes.naming import place_of, tidy
from ropewalk.nodes.roll import Roll

log = logging.getLogger("ropewalk.nodes")

PERIOD = "period"

_FORMAT = StoredFormat()
_KEY = "findings about nodes"
_KEEP = 400 * 86400
_MAX_FINDINGS = 4096
_NAMING = 3
"""A node may report a loss before its first record names it. Such a loss waits so many seconds for the name."""
_STALL = 300
"""If the daemon has not run for this long, as on a suspended machine, it was not listening."""
_BACKLOG = 120
"""A source that has been busy with one batch for this long may have other nodes' files waiting."""


@dataclass
class Finding:
    """A loss, or a period that has come. It must be counted exactly once.

    So it is committed to the journal with its records, and goes from there to `nodes.db`, which notes the number of
    the last one that it has.
    """

    number: int
    node: str
    kind: str
    value: Any
    """The amount lost, or the `Span` of a period."""
    time: int
    durable: Event | None = None
    nameless: Origin | None = None
    ready: float = float("-inf")

    def stored(self) -> list[Any]:
        return [self.number, self.node, self.kind, self.value, self.time]


class Watch:
    def __init__(self, source: str, journal: Journal, clock: Clock, wake: Event) -> None:
        """`wake` is set when there is something that should be stored soon."""
        self.roll = Roll(source)
        self.stats: Stats | None = None
        """The source's, while it runs."""
        self._journal = journal
        self._clock = clock
        self._wake = wake
        self._looked = clock.monotonic()
        self._stand_ins: dict[str, Origin] = {}
        """By address: the connection that made a node of that address, and may still give its real name."""
        self.findings = self._left_over()
        self.numbered = max((each.number for each in self.findings), default=0)

    def _left_over(self) -> list[Finding]:
        stored = self._journal.checkpoint(self.roll.source, _KEY)
        try:
            values = _FORMAT.upgraded(unpack(stored), "the checkpoint of losses") if stored else {"findings": ()}
        except LaterVersion as error:
            log.error("source %s: %s", self.roll.source, error)
            return []
        return [Finding(*each) for each in values["findings"]]

    def start(self, stats: Stats) -> None:
        self.stats, self._looked = stats, self._clock.monotonic()
        self.roll.started = self.roll.resumed = self.roll.listened
        # What is heard from here on is later than the start, however coarse the clock.
        self.roll.listened += 1e-3

    def stop(self) -> None:
        self.keep_time()
        self.take_stray_losses()
        self.stats = None

    def keep_time(self) -> None:
        """Moves the listening time on."""
        now = self._clock.monotonic()
        passed, self._looked = now - self._looked, now
        if not self.stats or passed > _STALL or not self._journal.accepts():
            self.roll.resumed = self.roll.listened
        elif self.stats.busy_since is None or now - self.stats.busy_since < _BACKLOG:
            self.roll.listened += passed

    def saw(self, origin: Origin, pieces: list[Piece]) -> None:
        """Call it just before the pieces are appended, so that what it finds is in their transaction."""
        self.keep_time()
        numbered = self.numbered
        names = {each.node or origin.node for each in pieces if each.is_data} - {""}
        for name in names:
            self._hear(origin, name)
        renamed = bool(names) and self._name_losses(origin)
        self._take_losses(origin)
        if renamed or self.numbered != numbered:
            self._commit()

    def take_stray_losses(self) -> None:
        """Those that a source has counted with no append after them."""
        if self.stats and self.stats.losses:
            self.saw(Origin(""), [])

    def _name(self, origin: Origin, name: str | None) -> str:
        return tidy(name or "") or tidy(place_of(origin)) or self.roll.source

    def _hear(self, origin: Origin, own_name: str | None) -> None:
        roll, name, place = self.roll, self._name(origin, own_name), tidy(place_of(origin))
        if name not in roll.nodes and not roll.is_full:
            self._wake.set()
            if origin.live and not own_name:
                self._stand_ins[place] = origin
        if own_name and self._stand_ins.get(place) is origin:
            del self._stand_ins[place]
            roll.forget(place)
        if not (node := roll.hear(name, place, self._clock.time())):
            return
        node.is_live = origin.live
        if origin.span and origin.span.length >= 1:
            span = Span(int(origin.span.start), int(origin.span.length), tidy(origin.span.series))
            node.period = span.length
            if not any(each.node == name and each.value == span for each in self.findings[-64:]):
                self._add(name, PERIOD, span)

    def _name_losses(self, origin: Origin) -> bool:
        waiting = [each for each in self.findings if each.nameless is origin]
        for each in waiting:
            each.node, each.nameless, each.ready = self._name(origin, origin.node), None, float("-inf")
        return bool(waiting)

    def _take_losses(self, origin: Origin) -> None:
        if not (self.stats and self.stats.losses):
            return
        counted, self.stats.losses = self.stats.losses, []
        for where, kind, amount, by in counted:
            own = origin if where is origin.stats else Origin("", stats=where)
            finding = self._add(self._name(own, by or own.node), kind, min(amount, 1 << 62))
            if own.live and not (by or own.node):
                finding.nameless, finding.ready = own, self._clock.monotonic() + _NAMING

    def _add(self, node: str, kind: str, value: Any) -> Finding:
        # The time keeps the numbers rising even if the last one was lost with the journal.
        self.numbered = max(self.numbered + 1, int(1000 * self._clock.time()))
        self.findings.append(finding := Finding(self.numbered, node, kind, value, int(self._clock.time())))
        if len(self.findings) > _MAX_FINDINGS:
            lost = self.findings.pop(0)
            log.error("source %s: no room to note %s %s of %s", self.roll.source, lost.kind, lost.value, lost.node)
        return finding

    def _commit(self) -> None:
        value = pack(_FORMAT.stamped({"findings": [each.stored() for each in self.findings]}))
        checkpoint = Checkpoint(value, self._clock.time() + _KEEP, None)
        durable = self._journal.append([], {(self.roll.source, _KEY): checkpoint})
        durable.rawlink(lambda _: self._wake.set())
        for each in self.findings:
            each.durable = each.durable or durable

    def ripe_findings(self, *, last_call: bool) -> list[Finding]:
        """The oldest findings, as far as they are durable in the journal and wait for no name."""
        now, ripe = self._clock.monotonic(), []
        for each in self.findings:
            if (each.durable and not each.durable.is_set()) or (each.ready > now and not last_call):
                break
            each.nameless = None
            ripe.append(each)
        return ripe
