"""Produces messages, and returns only when each is confirmed by the brokers or waits on disk for its topic."""

import logging
import time
from collections import Counter
from collections.abc import Sequence

from ropewalk.api import Batch, Chunk, RowsRefused, Sink, SinkContext, TableFilter, Unavailable, admit_table
from ropewalk_kafka.options import KafkaSinkOptions
from ropewalk_kafka.producer import Failure, Message
from ropewalk_kafka.rows import keys_and_values
from ropewalk_kafka.sending import Sender
from ropewalk_kafka.waiting import Waiting

_OVERHEAD = 128
"""What the client adds to a key and a value, at most."""
_TIME_TO_APPEAR = 2
"""For a topic that the brokers make when it is first asked for."""
_LOOK_EVERY = 2
_LOOK_AFTER_REFUSAL = 60
_TIME_TO_CATCH_UP = 2
_TOPICS_SHOWN = 20


class KafkaSink(Sink):
    """At least once: after a crash some messages come again, with the same `record_id`."""

    name = "kafka"
    Options = KafkaSinkOptions
    options: KafkaSinkOptions

    def __init__(self, options: KafkaSinkOptions, context: SinkContext) -> None:
        super().__init__(options, context)
        self._topics: set[str] = set()
        self._usable: set[str] = set()
        self._faults: dict[str, str] = {}
        """Why a topic cannot be written."""
        self._look_at: dict[str, float] = {}
        self._too_large: Counter[str] = Counter()
        """By table, how many of the waiting messages their topic has refused for their size."""
        self._waiting: Waiting | None = None

    @property
    def takes_chunks(self) -> bool:
        return self.options.send == "chunks"

    def open(self) -> None:
        self._log = logging.getLogger(f"ropewalk.sink.{self.context.name}")
        self._sender = Sender(self.options, self.context.name)
        if folder := self.context.state_dir:
            self._waiting = Waiting(folder / "waiting.db", self.context.count)

    def close(self) -> None:
        if hasattr(self, "_sender"):
            self._sender.producer.close()
        if self._waiting:
            self._waiting.close()

    def write_chunks(self, chunks: Sequence[Chunk], cursor: str) -> None:
        if chunks and not self._is_usable(self.options.topic):
            raise Unavailable(self._about(self.options.topic))
        self._sender.send_chunks(chunks)

    def write(self, batches: Sequence[Batch], cursor: str) -> None:
        tables = {self._topic(batch.table): batch.table for batch in batches if len(batch.rows)}
        for topic, table in tables.items():
            admit_table(self._topics, topic if table != "rejects" else table)
        made = [(batch, self._messages(batch)) for batch in batches]
        messages = self._sender.unconfirmed([message for _, each in made for message in each])
        # All that can be known beforehand is, since what has been sent cannot be taken back.
        room = self.options.max_message - _OVERHEAD
        if large := [each for each in messages if len(each.key) + len(each.value) > room]:
            raise _refusal(made, dict.fromkeys(large, "it is larger than max_message"))
        held = {topic for topic, table in tables.items() if self._must_wait(table)}
        self._check_room(held)
        confirmed, failures = self._sender.send([each for each in messages if each.topic not in held])
        try:
            self._judge(failures, made)
            self._check_room({each.message.topic for each in failures})
            left = [each for each in messages if each.topic in held] + [each.message for each in failures]
            if left and self._waiting:
                self._waiting.add([(tables[topic], key, value) for topic, key, value in left])
                self.context.count("deferred_messages", len(left))
        except Exception:
            self._sender.note_unfinished(confirmed)
            raise
        self._sender.note_finished()

    def flush(self, force: bool) -> bool:
        """What waits is on disk already. This is the time to see whether its topics have come."""
        end = time.monotonic() + _TIME_TO_CATCH_UP
        if self._waiting and not force and not self.takes_chunks:
            for table in sorted(self._waiting.counts, key=lambda table: self._look_at.get(self._topic(table), 0)):
                if end > time.monotonic() >= self._look_at.get(self._topic(table), 0):
                    self._catch_up(self._waiting, table, end)
        return True

    def complaint(self) -> str | None:
        if not self._waiting or not (counts := self._waiting.counts):
            return None
        lines = [
            f"{count:,} waiting messages are larger than topic {self._topic(table)} or max_message allows"
            if count == self._too_large[table]
            else f"{self._about(self._topic(table))} ({count:,} waiting)"
            for table, count in sorted(counts.items())
        ]
        more = [f"and {len(lines) - _TOPICS_SHOWN} more topics"] if len(lines) > _TOPICS_SHOWN else []
        return "; ".join([*lines[:_TOPICS_SHOWN], *more, "the other topics go on"])

    def _topic(self, table: str) -> str:
        return self.options.topic.replace("{table}", table)

    def _messages(self, batch: Batch) -> list[Message]:
        topic = self._topic(batch.table)
        return [Message(topic, key, value) for key, value in keys_and_values(batch, self.options.send)]

    def _about(self, topic: str) -> str:
        fault = self._faults.get(topic)
        return f"topic {topic} cannot be written: {fault}" if fault else f"topic {topic} is catching up"

    def _must_wait(self, table: str) -> bool:
        """New messages go behind those that wait, to keep their order, unless those are too large to go at all."""
        topic, waiting = self._topic(table), self._waiting.counts[table] if self._waiting else 0
        if waiting <= self._too_large[table] or "{table}" not in self.options.topic:
            return not self._is_usable(topic)
        if topic not in self._faults:
            self._is_usable(topic, 0)
        return True

    def _is_usable(self, topic: str, patience: float = _TIME_TO_APPEAR) -> bool:
        if topic not in self._usable:
            if fault := self._sender.producer.fault_of(topic, patience):
                self._note_fault(topic, fault, _LOOK_EVERY)
            else:
                self._usable.add(topic)
        return topic in self._usable

    def _note_fault(self, topic: str, fault: str, pause: float) -> None:
        is_news, self._faults[topic] = self._faults.get(topic) != fault, fault
        self._usable.discard(topic)
        self._look_at[topic] = time.monotonic() + pause
        if is_news and "{table}" in self.options.topic:
            self._log.warning("%s", self._about(topic))

    def _check_room(self, topics: set[str]) -> None:
        """Raises unless the messages for these topics may wait on disk."""
        if not topics:
            return
        if not self._waiting or "{table}" not in self.options.topic:
            raise Unavailable("; ".join(map(self._about, sorted(topics))))
        if self._waiting.size() >= self.options.max_waiting:
            # The core does not flush while writes fail. Only sending makes room, and shows a topic to be forbidden.
            self.flush(force=False)
            if self._waiting.size() >= self.options.max_waiting and topics & self._faults.keys():
                about = "; ".join(map(self._about, sorted(topics)))
                raise Unavailable(f"{about}; max_waiting is reached, so all topics wait")

    def _judge(self, failures: list[Failure], made: list[tuple[Batch, list[Message]]]) -> None:
        """Raises unless all have failed for want of their topics."""
        for topic, failure in {each.message.topic: each for each in failures if each.kind != "size"}.items():
            # The client takes a topic that has been deleted for an outage, for a while.
            if fault := failure.text if failure.kind == "topic" else self._sender.producer.fault_of(topic):
                self._note_fault(topic, fault, _LOOK_EVERY)
            else:
                raise self._sender.producer.outage(f"topic {topic}: {failure.text}")
        if large := [each.message for each in failures if each.kind == "size"]:
            raise _refusal(made, {each: f"it is larger than topic {each.topic} allows" for each in large})

    def _catch_up(self, waiting: Waiting, table: str, end: float) -> None:
        topic, is_wanted = self._topic(table), table in TableFilter(self.options.tables)
        if is_wanted and not self._is_usable(topic, 0):
            return
        self._faults.pop(topic, None)
        last = self._too_large[table] = 0
        while found := waiting.after(table, last):
            last, messages = max(found), {id: Message(topic, *each) for id, each in found.items()}
            failures = self._sender.send(list(messages.values()))[1] if is_wanted else []
            failed = Counter(each.message for each in failures)
            waiting.remove(table, [id for id, each in messages.items() if not _take_one(failed, each)])
            if not is_wanted:
                self._log.warning("%d waiting messages of %s are dropped, as `tables` leaves it out", len(found), table)
                self.context.count("dropped_messages", len(found))
            if failure := next((each for each in failures if each.kind != "size"), None):
                self._note_fault(topic, failure.text, _LOOK_EVERY if failure.kind == "topic" else _LOOK_AFTER_REFUSAL)
                return
            self._too_large[table] += len(failures)
            if len(failures) < len(found) and time.monotonic() > end:
                break
        if 0 < waiting.counts[table] == self._too_large[table]:
            self._look_at[topic] = time.monotonic() + _LOOK_AFTER_REFUSAL


def _take_one(counts: Counter[Message], message: Message) -> bool:
    if found := counts[message] > 0:
        counts[message] -= 1
    return found


def _refusal(made: list[tuple[Batch, list[Message]]], causes: dict[Message, str]) -> RowsRefused:
    return RowsRefused(
        {
            (batch.table, id): causes[message]
            for batch, messages in made
            for id, message in zip(batch.rows["record_id"].to_pylist(), messages, strict=True)
            if message in causes
        }
    )
