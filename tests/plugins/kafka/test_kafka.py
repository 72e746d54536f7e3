"""Records for other readers, and chunks from edge collectors to consumers."""

import json
import random
import select
import socket
from contextlib import closing

import pyarrow as pa
import pytest

from helpers.commands import ropewalk
from helpers.servers import query
from helpers.words import SOURCES, send, stored
from ropewalk.api import Chunk, Piece, SinkContext, Unwritable
from ropewalk.testing import wait_until
from ropewalk.testing.sinks import batch_of
from ropewalk_kafka import KafkaSink, KafkaSource
from ropewalk_kafka.parts import Partition, messages_of


def chunk(number, size):
    return Chunk("a" * 32, number, "in", "words", "peer", 0, Piece(random.Random(number).randbytes(size)))


def test_interleaved_parts_and_where_a_consumer_may_resume():
    (a1, a2), (b1, b2) = (list(messages_of(chunk(number, 5000), 4096)) for number in (1, 2))
    log, partition, seen = [a1, b1, a2, b"junk", b2], Partition(), []
    for offset, value in enumerate(log):
        seen.append(
            ([getattr(each, "number", "reject") for each in partition.take(offset, value)], partition.safe_offset)
        )
    assert seen == [([], 0), ([], 0), ([1], 1), (["reject"], 1), ([2], 5)]
    successor = Partition()
    assert [each for offset in (1, 2, 4) for each in successor.take(offset - (offset == 4), log[offset])] == [
        chunk(2, 5000)
    ]
    assert max(map(len, log)) < 4096 - 500


def test_a_damaged_chunk_is_a_reject():
    (message,) = messages_of(chunk(1, 100), 4096)
    assert Partition().take(0, message[:-1] + bytes([message[-1] ^ 1]))[0].reject == "the chunk's checksum is wrong"


def test_records_are_keyed_by_subscriber(appliance, kafka):
    sources = {"sapc": {"type": "ipdr", "listen": "127.0.0.1:0"}}
    box = appliance(["ipdr", "kafka"], sources, sinks={"bus": kafka.options()}).start()
    ropewalk("simulate", "ipdr", "--connect", box.address("sapc"), "--records", 20, "--mobile-records", 20)
    box.settle(40)
    keyed = [(each.key().decode(), json.loads(each.value())) for each in kafka.messages()]
    assert sum(key == row.get("imsi") for key, row in keyed) == 20
    assert sum(key == row.get("cm_mac_addr") for key, row in keyed) == 20


def test_a_record_beyond_the_limit_is_refused_for_good(kafka):
    options = KafkaSink.Options(brokers=kafka.brokers, topic=kafka.topic, max_message=4096)
    with closing(KafkaSink(options, SinkContext("bus", "j"))) as sink, pytest.raises(Unwritable, match="max_message"):
        sink.open()
        sink.write([batch_of([1], text=pa.array(["x" * 5000]))], "")


def test_tls_and_sasl_reach_the_client(tmp_path):
    sasl = {"user": "me", "password": "secret"}
    options = KafkaSink.Options(brokers="127.0.0.1:1", topic="t", tls={}, sasl=sasl)
    settings = options.client()
    assert [settings[key] for key in ("security.protocol", "sasl.mechanism", "sasl.password")] == [
        "sasl_ssl",
        "SCRAM-SHA-512",
        "secret",
    ]
    assert "secret" not in repr(options)


def test_a_consumer_has_the_edges_ids_and_its_own_options_and_can_replay(appliance, kafka):
    sinks = {"db": {"type": "sqlite"}, "bus": kafka.options(send="chunks", max_message=4096)}
    edge = appliance(["words", "kafka"], SOURCES, "edge", sinks=sinks).start()
    send(edge, "new", *(f"word {number}" for number in range(2000)))
    kafka.producer.produce(kafka.topic, b"not a chunk")
    edge.settle()
    assert edge.run("replay", "--sink", "bus", "--since", "1h").returncode == 0
    far = appliance(["words", "kafka"], kafka.source(formats={"words": {"unknown": "new"}}), "far").start()
    far.wait_for(lambda status: status["sources"]["edges"]["counters"].get("duplicate_chunks"), 60)
    wait_until(lambda: far.count("rejects") == 2 and far.count("words") == 2000)
    assert far.reload(sources=kafka.source()) is None
    far.run("replay")
    assert sorted(map(str, far.rows("words"))) == sorted(map(str, edge.rows("words")))
    assert len(stored(far)) == 2001 and max(len(each.value()) for each in kafka.messages()) < 4096


def test_two_edges_and_two_consumers_of_which_one_is_killed(appliance, kafka, postgres):
    url, plugins = postgres.database(), ["words", "kafka", "postgres"]
    edges = [appliance(plugins, SOURCES, name, sinks={"bus": kafka.options(send="chunks")}).start() for name in "ab"]
    sinks = {"pg": {"type": "postgres", "url": url}}
    consumers = [appliance(plugins, kafka.source(), name, sinks=sinks).start() for name in "cd"]
    sent = []

    def send_round():
        for edge in edges:
            sent.extend(words := [f"word {len(sent) + number}" for number in range(50)])
            send(edge, *words)

    wait_until(lambda: send_round() or all(each.status()["journal"]["records"] for each in consumers), 60)
    send_round()
    consumers[0].kill()
    for _ in range(10):
        send_round()
    # Everything once more, so that the survivor also gets what the other has stored.
    assert [edge.run("replay", "--sink", "bus", "--since", "1h").returncode for edge in edges] == [0, 0]
    consumers[1].settle(len(sent), 90)
    assert consumers[0].start().settle()["sinks"]["pg"]["rejects"] == {}
    assert sorted(row["word"] for row in query(url, "SELECT word FROM words")) == sorted(sent)


@pytest.mark.parametrize(
    ("kind", "settings", "named"),
    [
        (KafkaSink, {"linger.msec": 5}, "linger.msec"),
        (KafkaSink, {"compression.type": "zip"}, "zip"),
        (KafkaSink, {"max.in.flight": 50}, "max.in.flight"),
        (KafkaSink, {"transactional.id": "a"}, "transactional.id"),
        (KafkaSource, {"session.timeout": 6000}, "session.timeout"),
        (KafkaSource, {"session.timeout.ms": "long"}, "session.timeout.ms"),
        (KafkaSource, {"session.timeout.ms": 60_000, "max.poll.interval.ms": 1000}, "max.poll.interval.ms"),
    ],
)
def test_settings_that_the_client_would_refuse_are_refused_at_once(kind, settings, named):
    with pytest.raises(ValueError, match=f"settings: .*{named}"):
        kind.Options(brokers="127.0.0.1:1", topic="t", settings=settings)


@pytest.mark.parametrize("kind", [KafkaSink, KafkaSource])
def test_checking_settings_is_quiet_and_dials_nobody(kind, capfd):
    with socket.create_server(("127.0.0.1", 0)) as broker:
        kind.Options(brokers=broker.getsockname()[1], topic="t", settings={"enable.sparse.connections": False})
        assert not select.select([broker], [], [], 0.2)[0]
    assert capfd.readouterr().err == ""
