"""What the journal and the held rejects keep, and what they let go."""

from contextlib import closing

import gevent
import numpy as np
import pytest

from ropewalk.api import Chunk, Clock, Piece
from ropewalk.delivery.holds import Held, Holds
from ropewalk.journal import writer
from ropewalk.journal.state import Checkpoint
from ropewalk.journal.store import Store
from ropewalk.testing import ManualClock


def test_a_source_whose_clock_is_stuck_cannot_pin_all_that_it_sends(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_MAY_BE_PINNED", 0)
    journal = writer.Journal(tmp_path, writer.JournalOptions(max_size="1MiB", keep=0), Clock())
    journal.needs = lambda: {"sink": writer.Need(journal.newest, None)}
    journal.start()
    for _ in range(30):
        chunk = Chunk(journal.id, 0, "in", "", "", 0, Piece(bytes(100_000), stream="link", mark=5))
        journal.append([chunk], {("in", "link"): Checkpoint(b"stuck", None, 5)}).wait()
    with gevent.Timeout(30):
        while journal.reader.pruned() != journal.newest:
            gevent.sleep(0.05)
    assert journal.drain(10)
    assert [chunk.number for chunk in journal.reader.of_stream("in", "link", 5)] == list(range(21, 31))
    journal.close()


@pytest.mark.parametrize(("jump", "elapsed", "kept"), [(10**9, 0, b"value"), (0, 2 * 86400, None)])
def test_a_checkpoint_expires_with_time_and_not_with_a_jump(tmp_path, jump, elapsed, kept):
    clock = ManualClock()
    journal = writer.Journal(tmp_path, writer.JournalOptions(), clock)
    journal.start()
    journal.append([], {("in", "key"): Checkpoint(b"value", clock.time() + 86400, None)}).wait()
    assert journal.drain(10)
    clock.epoch += jump
    clock.advance(elapsed + 60)
    journal.close()
    with closing(Store(tmp_path)) as store:
        assert store.checkpoint("in", "key") == kept


def test_a_chunk_that_is_held_again_under_another_number_stays_sound(tmp_path):
    with closing(Holds(tmp_path, "db")) as holds:
        for number in (1, 2):
            chunk = Chunk("0" * 32, number, "in", "", "", 0, Piece(b"a"), first_id="0" * 15 + "-0000000007")
            holds.plan(number, [Held(chunk, np.array([0]))], 0)
            holds.settle(number)
        held, damaged = holds.after("", 1 << 20)
    assert ([each.chunk.piece.data for each in held], damaged) == ([b"a"], 0)
