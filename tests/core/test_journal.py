"""What pruning cannot free has a bound too."""

import gevent

from ropewalk.api import Chunk, Clock, Piece
from ropewalk.journal import writer
from ropewalk.journal.state import Checkpoint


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
