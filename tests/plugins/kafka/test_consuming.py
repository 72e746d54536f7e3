"""The source, on brokers that really keep groups and delete messages."""

import time

import msgpack
import pytest

from helpers.words import framed, stored
from ropewalk.api import Chunk, Piece
from ropewalk.testing import wait_until
from ropewalk_kafka.parts import messages_of

PLUGINS = ["words", "kafka"]


def messages(*numbers, words=1):
    """A chunk for each number. With 16 words, it has two parts."""
    found = []
    for number in numbers:
        records = [framed(f"{number}.{at}.".ljust(220, "x")) for at in range(words)]
        piece = Piece(b"".join(records), count=words)
        found += messages_of(Chunk("a" * 32, number, "in", "words", "peer", 0, piece), 4096)
    return found


def numbers(*boxes):
    return sorted(int(word.split(".")[0]) for box in boxes for word in stored(box) if ".0." in word)


def source(box):
    return box.status()["sources"]["edges"]


def test_a_group_shares_the_work_and_outlives_a_kill(appliance, tansu):
    tansu.create("chunks", 2)
    first, second = (appliance(PLUGINS, tansu.source("chunks"), name) for name in "ab")
    sent = []

    def send_round():
        for partition in (0, 1):
            sent.append(len(sent) + 1)
            tansu.send("chunks", messages(sent[-1], words=16), partition)

    send_round()
    first.start().settle(32)
    second.start()
    wait_until(lambda: send_round() or time.sleep(0.5) or second.status()["journal"]["records"], 60)
    assert len(messages(1, words=16)) == 2
    # One part into each partition, so that the one who is killed has half a chunk.
    halves = [messages(number, words=16) for number in (1001, 1002)]
    for partition, half in enumerate(halves):
        tansu.send("chunks", half[:1], partition)
    wait_until(lambda: set(numbers(first, second)) == set(sent), 60, lambda: first.log + second.log)
    second.kill()
    for partition, half in enumerate(halves):
        tansu.send("chunks", half[1:], partition)
    wait_until(lambda: set(numbers(first, second)) == {*sent, 1001, 1002}, 60, lambda: first.log)
    assert len(stored(first)) == len(set(stored(first))) == 16 * len(numbers(first))
    assert first.rows("rejects") == second.rows("rejects") == []


@pytest.mark.parametrize("kept", [[5, 6], []])
def test_what_retention_took_is_told_once(appliance, noida, kept):
    noida.create("chunks")
    box = appliance(PLUGINS, noida.source("chunks"))
    noida.send("chunks", messages(1, 2))
    box.start().settle(2)
    assert box.stop() == 0 and noida.committed("chunks") == 2
    noida.send("chunks", messages(3, 4, *kept))
    noida.delete_before("chunks", 4)
    # This setting is only for a new group, and must not skip what is left.
    box.configure(sources=noida.source("chunks", {"auto.offset.reset": "latest"}))
    box.start()
    wait_until(lambda: noida.committed("chunks") == 4 + len(kept), what=lambda: box.log)
    noida.send("chunks", messages(7))
    wait_until(lambda: numbers(box) == [1, 2, *kept, 7], what=lambda: box.log)
    (reject,) = box.rows("rejects")
    assert reject["reason"].startswith("2 messages of chunks/0 (offsets 2 to 3) were deleted")
    assert reject["reason"] in box.log and source(box)["breakdown"]["missed_messages"] == {"chunks/0": 2}


def test_a_missing_topic_and_a_later_format_stop_nothing_else(appliance, noida):
    noida.create("chunks", 2)
    noida.send("chunks", [*messages(1), msgpack.packb({"ropewalk": 99}), *messages(2)], 1)
    box = appliance(PLUGINS, noida.source(["chunks", "more"])).start()
    wait_until(lambda: "topic more cannot be read" in source(box)["state"], what=lambda: box.log)
    wait_until(lambda: "chunks/1 waits: the message at offset 1 has format 99" in source(box)["state"])
    noida.send("chunks", messages(3))
    wait_until(lambda: numbers(box) == [1, 3], what=lambda: box.log)
    assert "topic more" in source(box)["state"] and noida.committed("chunks", 1) == 1
    noida.create("more")
    wait_until(lambda: "more" not in source(box)["state"], what=lambda: box.log)
    noida.send("more", messages(4))
    wait_until(lambda: numbers(box) == [1, 3, 4], 60, lambda: box.log)


def test_an_outage_leaves_the_status_with_no_new_message(appliance, noida):
    noida.kill()
    box = appliance(PLUGINS, noida.source("chunks")).start()
    wait_until(lambda: source(box)["state"])
    noida.start().create("chunks")
    wait_until(lambda: not source(box)["state"], what=lambda: box.log)
