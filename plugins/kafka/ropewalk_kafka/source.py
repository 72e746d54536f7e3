"""Takes other collectors' chunks into the journal, and only then commits their offsets."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from ropewalk.api import Backoff, Chunk, Format, LaterVersion, Origin, Source, in_thread
from ropewalk_kafka.options import KafkaSourceOptions
from ropewalk_kafka.parts import Partition

_MESSAGES_AT_ONCE = 32
_WAIT = 0.2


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

    def _trouble(self, text: str) -> None:
        self.context.stats.state = text
        self.context.log.warning("%s", text)

    def _run(self) -> None:
        from confluent_kafka import Consumer, KafkaException

        backoff = Backoff(1, 30)
        while True:
            # The client calls back in a thread, where nothing of the daemon's may be touched.
            errors: list[Any] = []
            settings = self.options.client(auto_offset_reset="earliest", queued_max_messages_kbytes=16384)
            settings |= {"group.id": self.options.group, "enable.auto.commit": False, "error_cb": errors.append}
            try:
                consumer = Consumer(settings)
                try:
                    consumer.subscribe(list(self.options.topic))
                    self._consume(consumer, errors, backoff)
                finally:
                    in_thread(consumer.close)
            except KafkaException as error:
                self._trouble(error.args[0].str())
            except LaterVersion as error:
                self._trouble(str(error))
            if not self.context.pause(backoff.next()):
                return

    def _consume(self, consumer: Any, errors: list[Any], backoff: Backoff) -> None:
        from confluent_kafka import KafkaException, TopicPartition

        context = self.context
        partitions: dict[tuple[str, int], Partition] = defaultdict(Partition)
        while context.wait_for_room():
            touched = set()
            for message in in_thread(lambda: consumer.consume(_MESSAGES_AT_ONCE, _WAIT)):
                if message.error():
                    errors.append(message.error())
                    continue
                touched.add(key := (message.topic(), message.partition()))
                for found in partitions[key].take(message.offset(), message.value() or b""):
                    if isinstance(found, Chunk):
                        context.adopt(found, remember=self.options.remember)
                    else:
                        context.append("kafka", Origin(f"{key[0]}/{key[1]}", stats=context.stats), [found])
            if touched:
                context.barrier().wait()
                context.stats.state = ""
                offsets = [TopicPartition(*key, partitions[key].safe_offset) for key in touched]
                # A commit that fails costs only duplicates.
                consumer.commit(offsets=offsets, asynchronous=True)
                backoff.reset()
            while errors:
                if (error := errors.pop()).fatal():
                    raise KafkaException(error)
                self._trouble(error.str())
