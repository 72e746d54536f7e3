"""Sends messages, and says which of them the brokers did not take."""

import time
from collections.abc import Iterable
from typing import Any, NamedTuple

from ropewalk.api import Unavailable
from ropewalk_kafka.options import KafkaSinkOptions

_GRACE = 5
"""How much longer than `timeout` we wait for the client to say that the time is up."""


class Message(NamedTuple):
    topic: str
    key: bytes
    value: bytes


class Failure(NamedTuple):
    message: Message
    kind: str
    """`size`: its batch was too large. `topic`: its topic is missing or forbidden. `untried`, or `other`."""
    text: str


class Producer:
    def __init__(self, options: KafkaSinkOptions, batch_size: int) -> None:
        import confluent_kafka

        self._kafka, self._timeout = confluent_kafka, options.timeout
        codes = confluent_kafka.KafkaError
        missing = (codes.UNKNOWN_TOPIC_OR_PART, codes._UNKNOWN_TOPIC, codes._UNKNOWN_PARTITION)
        self._kinds = {
            **dict.fromkeys((codes.MSG_SIZE_TOO_LARGE, codes.RECORD_LIST_TOO_LARGE), "size"),
            **dict.fromkeys((*missing, codes.TOPIC_AUTHORIZATION_FAILED, codes.TOPIC_EXCEPTION), "topic"),
            codes._PURGE_QUEUE: "untried",
        }
        self._failures: list[Failure] = []
        self._is_oversize = False
        self._causes: dict[str, None] = {}
        own = {"batch.size": batch_size, "on_delivery": self._delivered, "error_cb": self._failed}
        try:
            self._client = confluent_kafka.Producer(options.producer() | own)
        except confluent_kafka.KafkaException as error:
            raise Unavailable(error.args[0].str()) from None

    def close(self) -> None:
        """What is not confirmed is dropped."""
        if hasattr(self, "_client"):
            self._client.purge(blocking=False)
            # The client holds our callbacks, so only this ends its threads and connections at once.
            del self._client

    def outage(self, text: str) -> Unavailable:
        """With what the client has said about its connections."""
        return Unavailable("; ".join([text, *self._causes]))

    def fault_of(self, topic: str, patience: float = 0) -> str | None:
        """Why the topic cannot be written, if so. Brokers that make topics on demand need some `patience`."""
        end = time.monotonic() + patience
        while True:
            try:
                found = self._client.list_topics(topic, self._timeout).topics.get(topic)
            except self._kafka.KafkaException as error:
                self._client.poll(0)
                raise self.outage(f"the brokers do not answer: {error.args[0].str()}") from None
            if found and not found.error:
                return None
            if time.monotonic() >= end:
                return str(found.error.str()) if found else "the brokers do not list it"
            time.sleep(0.2)

    def send(self, messages: Iterable[Message]) -> list[Failure]:
        """Returns once each message is either confirmed or among the failures."""
        self._failures, self._is_oversize = [], False
        self._client.poll(0)
        self._causes.clear()
        for message in messages:
            if not self._produce(message):
                self._wait()
                if self._failures or not self._produce(message):
                    self._failures.append(Failure(message, "untried", "the client's queue is full"))
        self._wait()
        return self._failures

    def _produce(self, message: Message) -> bool:
        try:
            self._client.produce(message.topic, message.value, message.key)
        except BufferError:
            return False
        except self._kafka.KafkaException as error:
            self._note(message, error.args[0])
        return True

    def _wait(self) -> None:
        end = time.monotonic() + self._timeout + _GRACE
        while waiting := self._client.flush(0.1):
            if self._is_oversize:
                # The batches that follow would be refused too, or would overtake the one that was.
                self._client.purge(in_flight=False, blocking=False)
            if time.monotonic() > end:
                raise self.outage(f"the brokers did not confirm {waiting} messages")

    def _delivered(self, error: Any, message: Any) -> None:
        if error:
            self._note(Message(message.topic(), message.key() or b"", message.value()), error)

    def _note(self, message: Message, error: Any) -> None:
        kind = self._kinds.get(error.code(), "other")
        self._is_oversize |= kind == "size"
        self._failures.append(Failure(message, kind, error.str()))

    def _failed(self, error: Any) -> None:
        if len(self._causes) < 2:
            self._causes.setdefault(error.str())
