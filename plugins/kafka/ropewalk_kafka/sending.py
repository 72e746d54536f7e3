"""Gets messages to the brokers in batches that they accept, and sends none twice that is known to have arrived."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ropewalk.api import Chunk, Unavailable
from ropewalk_kafka.options import KafkaSinkOptions
from ropewalk_kafka.parts import messages_of
from ropewalk_kafka.producer import Failure, Message, Producer

_SMALLEST_PART = 2048
_DEFAULT_BATCH = 1_000_000


@dataclass
class _Lessons:
    """What outlasts a failure, after which the core makes a new sink in the same process and writes the same again."""

    options: KafkaSinkOptions
    limit: int
    """The most bytes that we put in one batch. It shrinks when a broker refuses one."""
    confirmed: Counter[Message] = field(default_factory=Counter)
    """Those of a write that has not yet succeeded as a whole."""


_LESSONS: dict[str, _Lessons] = {}
"""By the sink's name."""


def _without(messages: Iterable[Message], others: Counter[Message]) -> list[Message]:
    """In their order. Of two equal messages, one may stay."""
    left, kept = others.copy(), []
    for message in messages:
        if left.get(message):
            left[message] -= 1
        else:
            kept.append(message)
    return kept


class Sender:
    """A broker's size limit applies to a compressed batch, and may differ by topic, so it is found by trying."""

    def __init__(self, options: KafkaSinkOptions, name: str) -> None:
        if name not in _LESSONS or _LESSONS[name].options is not options:
            _LESSONS[name] = _Lessons(options, options.max_message)
        self._options, self._lessons = options, _LESSONS[name]
        self._connect()

    def _connect(self) -> None:
        wanted = str(self._options.settings.get("batch.size", ""))
        size = min(int(wanted) if wanted.isdigit() else _DEFAULT_BATCH, self._lessons.limit)
        self.producer = Producer(self._options, size)

    def _shrink(self, limit: int) -> None:
        self._lessons.limit = limit
        self.producer.close()
        self._connect()

    def unconfirmed(self, messages: list[Message]) -> list[Message]:
        """Leaves out what an earlier attempt at this write got through."""
        return _without(messages, self._lessons.confirmed) if self._lessons.confirmed else messages

    def note_unfinished(self, confirmed: Iterable[Message]) -> None:
        self._lessons.confirmed.update(confirmed)

    def note_finished(self) -> None:
        self._lessons.confirmed.clear()

    def send(self, messages: list[Message]) -> tuple[list[Message], list[Failure]]:
        """Returns the confirmed messages and the others. A failure of the kind `size` is the message's own."""
        confirmed: list[Message] = []
        failed: list[Failure] = []
        while messages:
            if not (failures := self.producer.send(messages)):
                return confirmed + messages, failed
            confirmed += (done := _without(messages, Counter(each.message for each in failures)))
            oversize = [each for each in failures if each.kind == "size"]
            # A message of the size of a batch was alone in its own.
            crowded = [each for each in oversize if len(oversize) > 1 and len(each.message.value) < self._lessons.limit]
            again = {*crowded, *(each for each in failures if each.kind == "untried" and oversize)}
            final = [each for each in failures if each not in again]
            failed += final
            messages = _without(messages, Counter([*done, *(each.message for each in final)]))
            if crowded:
                self._shrink(min(self._lessons.limit, sum(len(each.message.value) for each in crowded)) // 2)
        return confirmed, failed

    def send_chunks(self, chunks: Sequence[Chunk]) -> None:
        """A chunk of which a part is too large goes again as a whole, in smaller parts."""
        topic = self._options.topic
        while chunks:
            limit = self._lessons.limit
            parts = (Message(topic, each.id.encode(), part) for each in chunks for part in messages_of(each, limit))
            failures = self.producer.send(parts)
            if oversize := [len(each.message.value) for each in failures if each.kind == "size"]:
                if limit <= _SMALLEST_PART:
                    raise Unavailable(f"topic {topic} refuses messages of {limit} bytes; raise its max.message.bytes")
                self._shrink(max(min(limit, sum(oversize)) // 2, _SMALLEST_PART))
            elif failures:
                raise self.producer.outage(f"topic {topic}: {failures[0].text}")
            keys = {each.message.key for each in failures}
            chunks = [each for each in chunks if each.id.encode() in keys]
