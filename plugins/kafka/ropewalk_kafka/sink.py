"""Produces messages, and returns only when the brokers have confirmed them all."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import msgpack
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import (
    Batch,
    Chunk,
    Sink,
    Unavailable,
    Unwritable,
    admit_table,
    family,
    json_lines,
    json_rows,
    note_of,
    plain_column,
)
from ropewalk_kafka.options import KafkaSinkOptions
from ropewalk_kafka.parts import messages_of

_Message = tuple[str, bytes, bytes]
_SUBSCRIBER = ("imsi", "msisdn", "imei", "mac")
_ROWS_AT_ONCE = 8192


def _keys(rows: pa.RecordBatch) -> list[bytes]:
    """The first identity that each row has, or else its id."""
    fields = [field for kind in _SUBSCRIBER for field in rows.schema if note_of(field, "identity") == kind]
    fields.sort(key=lambda field: field.name != "imsi")
    known = [plain_column(field, rows[field.name]) for field in fields if family(field.type) != "json"]
    keys: list[bytes] = (
        pc.coalesce(*(each.cast(pa.string()) for each in known), rows["record_id"]).cast(pa.binary()).to_pylist()
    )
    return keys


def _packed(table: str, rows: pa.RecordBatch) -> list[bytes]:
    """As in JSON, but a column of bytes is bytes."""
    blobs = {field.name: rows[field.name].to_pylist() for field in rows.schema if family(field.type) == "bytes"}
    return [
        msgpack.packb({"table": table} | row | {name: values[at] for name, values in blobs.items()})
        for at, row in enumerate(json_rows(rows))
    ]


class KafkaSink(Sink):
    """At least once: after a crash some messages come again, with the same `record_id`."""

    name = "kafka"
    Options = KafkaSinkOptions
    options: KafkaSinkOptions

    @property
    def takes_chunks(self) -> bool:
        return self.options.send == "chunks"

    def open(self) -> None:
        from confluent_kafka import KafkaException, Producer

        self._topics: set[str] = set()
        self._failures: list[Any] = []
        self._causes: dict[str, None] = {}
        settings = self.options.client(
            compression_type="zstd", linger_ms=20, partitioner="murmur2_random", queue_buffering_max_kbytes=1 << 17
        ) | {
            "enable.idempotence": True,
            "acks": "all",
            "message.max.bytes": self.options.max_message,
            "message.timeout.ms": int(1000 * self.options.timeout),
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _: self._failures.append(error) if error else None,
            "error_cb": lambda error: self._causes.setdefault(error.str()) if len(self._causes) < 2 else None,
        }
        try:
            self._producer = Producer(settings)
        except KafkaException as error:
            raise Unavailable(error.args[0].str()) from None

    def write(self, batches: Sequence[Batch], cursor: str) -> None:
        self._send(message for batch in batches for message in self._records(batch))

    def write_chunks(self, chunks: Sequence[Chunk], cursor: str) -> None:
        topic, limit = self.options.topic, self.options.max_message
        self._send((topic, chunk.id.encode(), value) for chunk in chunks for value in messages_of(chunk, limit))

    def _records(self, batch: Batch) -> Iterator[_Message]:
        topic = self.options.topic.replace("{table}", batch.table)
        admit_table(self._topics, topic if batch.table != "rejects" else batch.table)
        for start in range(0, len(batch.rows), _ROWS_AT_ONCE):
            rows = batch.rows.slice(start, _ROWS_AT_ONCE)
            if self.options.send == "json":
                values = json_lines(batch.table, rows).cast(pa.binary()).to_pylist()
            else:
                values = _packed(batch.table, rows)
            yield from ((topic, key, value) for key, value in zip(_keys(rows), values, strict=True))

    def _send(self, messages: Iterable[_Message]) -> None:
        from confluent_kafka import KafkaError, KafkaException

        self._causes.clear()
        try:
            for topic, key, value in messages:
                try:
                    self._producer.produce(topic, value, key)
                except BufferError:
                    self._confirm()
                    self._producer.produce(topic, value, key)
            self._confirm()
        except KafkaException as fault:
            error = fault.args[0]
            if error.code() == KafkaError.MSG_SIZE_TOO_LARGE:
                # A chunk's parts fit once max_message is right, so they wait for that.
                kind = Unavailable if self.takes_chunks else Unwritable
                raise kind("a message is larger than max_message, or than the brokers allow") from None
            raise Unavailable("; ".join([error.str(), *self._causes])) from None

    def _confirm(self) -> None:
        from confluent_kafka import KafkaException

        waiting = self._producer.flush(self.options.timeout + 5)
        if self._failures:
            raise KafkaException(self._failures[0])
        if waiting:
            raise Unavailable("; ".join([f"the brokers did not confirm {waiting} messages", *self._causes]))

    def close(self) -> None:
        if hasattr(self, "_producer"):
            self._producer.purge(blocking=False)
            del self._producer
