"""The sink, on a broker that really has size limits, and makes no topic unasked."""

import json
import random
from contextlib import closing

import pyarrow as pa
import pytest

from helpers.words import SOURCES, send
from ropewalk.api import Batch, Chunk, Piece, RowsRefused, SinkContext, Unavailable
from ropewalk.testing import wait_until
from ropewalk.testing.sinks import batch_of
from ropewalk_kafka import KafkaSink
from ropewalk_kafka.parts import Partition
from ropewalk_kafka.producer import Failure, Producer

LIMIT = {"max.message.bytes": "20000"}
NO_NEW_TOPICS = {"allow.auto.create.topics": False}


@pytest.fixture
def opener(noida, tmp_path):
    """Given options, it returns what opens a sink as the core does after each failure."""

    def configured(topic, **more):
        options = KafkaSink.Options(brokers=noida.address, topic=topic, settings=NO_NEW_TOPICS, **more)
        context = SinkContext("bus", "j", state_dir=tmp_path / "bus")

        def opened():
            sink = KafkaSink(options, context)
            sink.open()
            return closing(sink)

        return opened

    return configured


def rows(ids, table="conformance", large=()):
    """Their text does not compress to less than half."""
    texts = [random.Random(id).randbytes(30_000 if id in large else 100).hex() for id in ids]
    return Batch(table, batch_of(ids, text=pa.array(texts)).rows)


def ids_in(broker, topic):
    return [int(json.loads(value)["record_id"]) for value in broker.values(topic)]


def test_small_rows_pass_a_limit_that_their_batch_does_not(noida, opener):
    noida.create("out", config=LIMIT)
    with opener("out")() as sink:
        sink.write([rows(range(3003))], "")
    assert sorted(ids_in(noida, "out")) == list(range(3003))


@pytest.mark.parametrize(("options", "cause"), [({}, "topic out allows"), ({"max_message": 20_000}, "max_message")])
def test_only_the_row_that_is_too_large_is_refused_and_no_other_comes_twice(noida, opener, options, cause):
    noida.create("out", config=LIMIT)
    opened = opener("out", **options)
    with opened() as sink, pytest.raises(RowsRefused) as refusal:
        sink.write([rows(range(300), large=[7, 200])], "")
    assert refusal.value.causes == {("conformance", id): f"it is larger than {cause}" for id in ("7", "200")}
    others = [id for id in range(300) if id not in (7, 200)]
    with opened() as sink:
        sink.write([rows(others)], "")
    assert sorted(ids_in(noida, "out")) == others


def test_chunks_are_cut_to_the_topics_limit(noida, opener):
    noida.create("chunks", config=LIMIT)
    pieces = [Piece(random.Random(size).randbytes(size)) for size in (100, 70_000, 9000, 9000, 9000)]
    chunks = [Chunk("a" * 32, number, "in", "words", "peer", 0, piece) for number, piece in enumerate(pieces)]
    with opener("chunks", send="chunks")() as sink:
        sink.write_chunks(chunks, "")
    partition = Partition()
    found = [each for at, value in enumerate(noida.values("chunks")) for each in partition.take(at, value)]
    assert {each.number: each for each in found} == dict(enumerate(chunks))


def test_the_only_topic_is_waited_for_by_name(opener, tmp_path):
    with opener("out")() as sink, pytest.raises(Unavailable, match="topic out cannot be written"):
        sink.write([rows([1])], "")
    assert not (tmp_path / "bus").exists()


def test_what_waits_is_bounded_keeps_its_order_and_can_be_given_up(noida, opener):
    noida.create("out.a")
    with opener("out.{table}")() as sink:
        sink.write([rows([1], "a"), rows([2], "b"), rows([3], "c")], "")
    with opener("out.{table}", max_waiting=1)() as sink, pytest.raises(Unavailable, match=r"out\.b.*max_waiting"):
        sink.write([rows([4], "a"), rows([5], "b")], "")
    noida.create("out.b")
    with opener("out.{table}", tables="!c")() as sink:
        sink.write([rows([4], "a"), rows([5], "b")], "")
        wait_until(lambda: sink.flush(False) and not sink.complaint())
    assert (ids_in(noida, "out.a"), ids_in(noida, "out.b")) == ([1, 4], [2, 5])


def test_a_full_store_drains_to_the_topic_that_has_come_while_another_is_missing(noida, opener):
    with opener("out.{table}")() as sink:
        sink.write([rows(range(1000), "a")], "")
    noida.create("out.a")
    with opener("out.{table}", max_waiting=100_000)() as sink:
        sink.write([rows([1000], "b")], "")
        assert "out.b cannot be written" in sink.complaint()
    assert ids_in(noida, "out.a") == list(range(1000))


def test_max_waiting_holds_for_a_topic_that_is_listed_but_forbidden(noida, opener, monkeypatch):
    """Neither broker has access rights, so the refusal is made up."""
    noida.create("out.a")
    monkeypatch.setattr(Producer, "send", lambda _, messages: [Failure(each, "topic", "denied") for each in messages])
    opened = opener("out.{table}", max_waiting=1)
    with opened() as sink:
        sink.write([rows([1], "a")], "")
    with opened() as sink, pytest.raises(Unavailable, match=r"out\.a cannot be written: denied; max_waiting"):
        sink.write([rows([2], "a")], "")


def test_a_waiting_row_that_turns_out_too_large_holds_up_no_other(noida, opener):
    with opener("out.{table}")() as sink:
        sink.write([rows([1, 2, 3], "a", large=[2])], "")
        noida.create("out.a", config=LIMIT)
        wait_until(lambda: sink.flush(False) and "larger than topic out.a" in sink.complaint(), what=sink.complaint)
        sink.write([rows([4], "a")], "")
    assert sorted(ids_in(noida, "out.a")) == [1, 3, 4]


def test_a_topic_that_is_deleted_in_use_spares_the_others(noida, opener):
    noida.create("out.a")
    noida.create("out.b")
    with opener("out.{table}", timeout=3)() as sink:
        sink.write([rows([1], "a"), rows([2], "b")], "")
        noida.delete("out.b")
        sink.write([rows([3], "a"), rows([4], "b")], "")
        assert "topic out.b cannot be written" in sink.complaint()
        noida.create("out.b")
        wait_until(lambda: sink.flush(False) and not sink.complaint(), what=sink.complaint)
    assert (ids_in(noida, "out.a"), ids_in(noida, "out.b")) == ([1, 3], [4])


def test_a_damaged_file_of_waiting_messages_is_kept_and_named(opener, tmp_path):
    (tmp_path / "bus").mkdir()
    (tmp_path / "bus/waiting.db").write_bytes(b"junk" * 1000)
    with pytest.raises(Unavailable, match=r"waiting\.db is damaged"):
        opener("out.{table}")()
    assert [path.read_bytes()[:4] for path in tmp_path.glob("bus/damaged-*/waiting.db")] == [b"junk"]


def test_a_missing_topic_is_shown_and_gets_its_rows_when_it_comes(appliance, noida):
    noida.create("out.words")
    sources = {"in": SOURCES["in"] | {"unknown": "new"}}
    box = appliance(["words", "kafka"], sources, sinks={"bus": noida.options("out.{table}", settings=NO_NEW_TOPICS)})
    send(box.start(), "one", "new", "two")
    box.wait_for(lambda status: status["sinks"]["bus"]["rows"] == 2)
    box.kill()
    send(box.start(), "three")
    status = box.wait_for(lambda status: status["sinks"]["bus"]["rows"] and status["sinks"]["bus"]["last_error"])
    assert "topic out.rejects cannot be written" in status["sinks"]["bus"]["last_error"]["message"]
    noida.create("out.rejects")
    assert box.settle()["sinks"]["bus"]["last_error"] is None
    assert [json.loads(value)["word"] for value in noida.values("out.words")] == ["one", "two", "three"]
    assert [json.loads(value)["reason"] for value in noida.values("out.rejects")] == ["not known yet"]
