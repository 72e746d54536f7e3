"""A chunk's parts, among late copies from a sender's earlier attempts."""

import random
from collections import Counter
from dataclasses import replace

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ropewalk.api import Chunk, Piece
from ropewalk_kafka.parts import Partition, messages_of

CHUNK = Chunk("a" * 32, 1, "in", "words", "peer", 0, Piece(random.Random(1).randbytes(11_000)))
PARTS = list(messages_of(CHUNK, 4096))
OTHER_CUT = list(messages_of(CHUNK, 5500))
OTHER_HEAD = list(messages_of(replace(CHUNK, origin="spelt otherwise"), 4096))


def taken(partition, log):
    return [each for offset, value in enumerate(log) for each in partition.take(offset, value)]


@given(st.lists(st.tuples(st.integers(0, 12), st.sampled_from(PARTS + OTHER_CUT + OTHER_HEAD[:-1])), max_size=8))
def test_late_copies_anywhere_cost_neither_the_chunk_nor_a_reject(copies):
    log, partition = list(PARTS), Partition()
    for at, value in copies:
        log.insert(at, value)
    found = taken(partition, log) + partition.skip_to(len(log))
    assert found and all(each == CHUNK for each in found)


def test_a_first_part_after_the_last_does_not_hold_the_offset_back():
    counted = Counter()
    partition = Partition(count=lambda name: counted.update([name]))
    assert taken(partition, [*PARTS, PARTS[0], PARTS[2]]) == [CHUNK]
    assert (partition.safe_offset, counted) == (6, {"spare_parts": 1})
    after_restart = Partition({CHUNK.id}.__contains__)
    assert (taken(after_restart, PARTS[:1]), after_restart.safe_offset) == ([], 1)


def test_offsets_that_hold_no_message_do_not_cost_a_chunk():
    partition = Partition()
    assert [each for at, value in enumerate(PARTS) for each in partition.take(2 * at, value)] == [CHUNK]


def test_a_chunk_that_retention_cut_is_a_reject_that_names_it():
    partition = Partition()
    taken(partition, PARTS[:2])
    (piece,) = partition.skip_to(9)
    assert (piece.context, len(piece.data), partition.safe_offset) == ({"chunk": CHUNK.id}, 2 * 3072, 9)


@pytest.mark.parametrize("change", [{"at": -1}, {"at": "0"}, {"data": "text"}, {"id": [1]}, {"id": "x" * 5000}])
def test_a_malformed_part_is_a_reject_and_spares_the_chunk_around_it(change):
    bad = msgpack.packb(msgpack.unpackb(PARTS[1]) | change)
    reject, chunk = taken(Partition(), [PARTS[0], bad, *PARTS[1:]])
    assert (reject.data, chunk) == (bad, CHUNK)
