"""Takes other collectors' chunks into the journal, and only then commits their offsets."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ropewalk.api import Backoff, Chunk, Concern, Format, LaterVersion, Origin, Piece, Source, SourceContext, in_thread
from ropewalk_kafka.member import Assigned, Event, Fault, Member, Message, Place, Revoked, Share
from ropewalk_kafka.options import KafkaSourceOptions
from ropewalk_kafka.parts import Partition

_LOOK_EVERY = 3
"""While there is a fault, the brokers are asked this often whether it has gone."""


class KafkaSource(Source):
    """Raw chunks from the `kafka` sinks of other collectors, in a consumer group."""

    name = "kafka"
    Options = KafkaSourceOptions
    options: KafkaSourceOptions

    @classmethod
    def format_names(cls, values: Mapping[str, Any], formats: Mapping[str, type[Format]]) -> Sequence[str]:
        return []

    @classmethod
    def nested_formats(cls, options: KafkaSourceOptions) -> Mapping[str, Mapping[str, Any]]:
        return options.formats

    def start(self) -> None:
        self.context.spawn(self._run)

    def _run(self) -> None:
        from confluent_kafka import KafkaException

        backoff = Backoff(1, 30)
        while True:
            faults = _Faults(self.context)
            try:
                member = Member(self.options)
                try:
                    _Reading(self.options, self.context, member, faults).run(backoff)
                finally:
                    in_thread(member.close)
            except KafkaException as error:
                faults.show("group", error.args[0].str())
            if not self.context.pause(backoff.next()):
                return


class _Faults(dict[Place | str, str]):
    """What is wrong at present. Each stays in `status` until its own cause has gone."""

    def __init__(self, context: SourceContext) -> None:
        self._context = context

    def show(self, about: Place | str, text: str) -> None:
        """An empty text ends the fault."""
        if not text:
            self.pop(about, None)
        elif self.get(about) != text:
            self[about] = text
            self._context.log.warning("%s", text)
        self._context.stats.state = "; ".join(self.values())
        self._context.faults = [Concern(each, "Mend that. ropewalk keeps trying.") for each in self.values()]

    def end(self, *abouts: Place | str) -> None:
        for about in abouts:
            self.show(about, "")


@dataclass
class _Progress:
    """How far we are in one of our partitions."""

    parts: Partition
    expected: int | None
    """The next offset, if that is known."""
    safe: int | None = None
    """An offset that may be committed once the journal is synced, and has not been."""
    is_held: bool = False


@dataclass
class _Reading:
    """One membership of the group, from joining to leaving."""

    options: KafkaSourceOptions
    context: SourceContext
    member: Member
    faults: _Faults

    def __post_init__(self) -> None:
        self._ours: dict[Place, _Progress] = {}
        self._look_at = 0.0

    def run(self, backoff: Backoff) -> None:
        while self.context.wait_for_room():
            for event in in_thread(self.member.poll):
                self._handle(event)
            if offsets := {place: each.safe for place, each in self._ours.items() if each.safe is not None}:
                for place, offset in offsets.items():
                    self.context.memory.put(self._memory_key(place), offset)
                    self._ours[place].safe = None
                self.context.barrier().wait()
                self.member.commit(offsets)
                backoff.reset()
            if self.faults.keys() & {"brokers", "topics"} and time.monotonic() > self._look_at:
                self._look_again()

    def _memory_key(self, place: Place) -> str:
        return f"offset {self.options.group} {place}"

    def _look_again(self) -> None:
        """The client tells when a fault begins, but not when it ends."""
        if (topics := in_thread(self.member.unreadable_topics)) is not None:
            self.faults.end("brokers", *["group"] * bool(self._ours))
            self.faults.show("topics", "; ".join(f"topic {name} cannot be read: {why}" for name, why in topics.items()))
        self._look_at = time.monotonic() + _LOOK_EVERY

    def _handle(self, event: Event) -> None:
        match event:
            case Message() if event.place in self._ours and not self._ours[event.place].is_held:
                self._take(event, self._ours[event.place])
            case Assigned(shares):
                self.faults.end("group")
                for share in shares:
                    self._begin(share)
            case Revoked(places):
                self.faults.end("commits", *places)
                self._ours = {place: each for place, each in self._ours.items() if place not in places}
            case Fault(about, text):
                self.faults.show(about, text)

    def _begin(self, share: Share) -> None:
        place, committed, oldest = share
        parts = Partition(self.context.has_adopted, self.context.stats.count)
        progress = self._ours[place] = _Progress(parts, committed)
        # Brokers also forget the offsets of a group that is away for long, so we keep our own.
        reached = self.context.memory.get(self._memory_key(place)) if committed is None else committed
        if reached is not None and oldest is not None and oldest > reached:
            self._lose(place, reached, oldest, is_certain=committed is not None)
        elif committed is None:
            progress.expected = oldest

    def _take(self, message: Message, progress: _Progress) -> None:
        place, offset, value = message
        if self.faults:
            self.faults.end(place, "group")
        if progress.expected is not None and offset != progress.expected:
            self._jumped(place, progress.expected, offset)
        try:
            self._keep(place, progress.parts.take(offset, value))
        except LaterVersion as error:
            progress.is_held = True
            self.member.pause(place)
            self.faults.show(place, f"{place} waits: {error}")
        else:
            progress.expected, progress.safe = offset + 1, progress.parts.safe_offset

    def _jumped(self, place: Place, expected: int, offset: int) -> None:
        if offset < expected:
            reason = (
                f"{place} went back from offset {expected} to {offset}: the topic was made anew, or a broker lost its"
                " end. Messages that were not yet read may be lost"
            )
            notice = Piece(b"", offset=offset, reject=reason, context={"expected_offset": expected})
            self._keep(place, [notice, *self._ours[place].parts.skip_to(offset)])
        elif (oldest := in_thread(self.member.oldest, place)) is None or oldest > expected:
            self._lose(place, expected, offset, is_certain=oldest is not None)
        else:
            # Not retention. A program that copies topics in transactions leaves such gaps, and so does compaction.
            self.context.stats.count("skipped_offsets", offset - expected, by=str(place))

    def _lose(self, place: Place, first: int, end: int, *, is_certain: bool) -> None:
        progress, verb = self._ours[place], "were" if is_certain else "may have been"
        reason = (
            f"{end - first} messages of {place} (offsets {first} to {end - 1}) {verb} deleted by the broker before"
            " they were read. To send them again, run `ropewalk replay --sink NAME --since TIME` on the edges"
        )
        notice = Piece(b"", offset=first, reject=reason, context={"first_offset": first, "last_offset": end - 1})
        self.context.stats.count("missed_messages", end - first, by=str(place))
        self._keep(place, [notice, *progress.parts.skip_to(end)])
        progress.expected = progress.safe = end

    def _keep(self, place: Place, found: Iterable[Chunk | Piece]) -> None:
        for each in found:
            if isinstance(each, Chunk):
                self.context.adopt(each, remember=self.options.remember)
            else:
                self.context.append("kafka", Origin(str(place), stats=self.context.stats), [each])
