"""A damaged journal gives up every chunk that is whole, whichever of SQLite's own structures is hit."""

import random
import resource
import shutil
import socket
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import pytest

from helpers.words import SOURCES, send, stored
from ropewalk.api import Chunk, Piece
from ropewalk.journal.rescue import rescue
from ropewalk.journal.spare import Spare
from ropewalk.journal.state import Checkpoint, Position
from ropewalk.journal.store import Store

PAGE = 8192
PRUNED, COUNT = 40, 400


def data_of(number):
    """From a few bytes to several pages, with the sizes at which a row just fits its page or just does not."""
    chance = random.Random(number)
    return chance.randbytes(7900 + number if number % 2 else chance.choice([3, 200, 1000, 30_000]))


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A journal as a clean stop leaves it, and as a kill does, with its last chunks only in the write-ahead log."""
    clean, killed = tmp_path_factory.mktemp("clean"), tmp_path_factory.mktemp("killed")
    with closing(Store(clean, create=True)) as store, closing(Spare(store)) as spare:
        for first in range(1, COUNT, 20):
            chunks = [Chunk(store.id, 0, "in", "", "", 0, Piece(data_of(n))) for n in range(first, first + 20)]
            store.commit(store.newest(), [(each, each.head()) for each in chunks], {})
            if first == 301:
                store.sweep(Position(PRUNED, PRUNED))
                store.shrink()
        store.commit(store.newest(), [], {("in", "link"): Checkpoint(b"resume here", 2e9, None)})
        store.save_cursors({"db": Position(50, 50)})
        spare.renew(0)
        shutil.copytree(clean, killed, dirs_exist_ok=True)
        return {"clean": clean, "killed": killed, "id": store.id}


def zero(path, at, size):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(bytes(size))


def root_of_chunks(folder):
    with closing(sqlite3.connect(folder / "journal.db")) as db:
        return db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'chunks'").fetchone()[0]


def rebuilt(folder):
    """The data of each chunk by its number, and the count of records that notices stand in for."""
    (folder / "journal.damaged").touch()
    rescue(folder)
    with closing(Store(folder)) as store:
        chunks = {each.position.number: each.chunk.piece.data for each in store.read(0, 1 << 30) if not each.is_lost}
        return chunks, store.newest().records - store.pruned().records - len(chunks)


@pytest.mark.parametrize("copy", [True, False], ids=["with checkpoints.db", "alone"])
@pytest.mark.parametrize("end", ["clean", "killed"])
@pytest.mark.parametrize("harm", ["header", "schema", "pointer map", "root"])
def test_nothing_is_lost_with_a_page_that_holds_no_record(made, tmp_path, harm, end, copy):
    folder = shutil.copytree(made[end], tmp_path / "state", ignore=None if copy else shutil.ignore_patterns("check*"))
    root = (root_of_chunks(made["clean"]) - 1) * PAGE
    at, size = {"header": (0, 100), "schema": (0, PAGE), "pointer map": (0, 2 * PAGE), "root": (root, PAGE)}[harm]
    zero(folder / "journal.db", at, size)
    assert rebuilt(folder) == ({number: data_of(number) for number in range(PRUNED + 1, COUNT + 1)}, 0)
    with closing(Store(folder)) as store:
        assert (store.id, store.checkpoint("in", "link")) == (made["id"], b"resume here")
        assert store.cursors() == {"db": (50, 50)}
    assert len(list(folder.glob("damaged-*/journal.db"))) == 1


@pytest.mark.parametrize("seed", range(8))
def test_bad_pages_cost_only_their_own_chunks_and_each_loss_is_counted(made, tmp_path, caplog, seed):
    folder, chance = shutil.copytree(made["clean"], tmp_path / "state"), random.Random(seed)
    content = bytearray((folder / "journal.db").read_bytes())
    for page in [0, *chance.sample(range(len(content) // PAGE), 10)]:
        size = chance.choice([100, PAGE])
        content[page * PAGE : page * PAGE + size] = chance.randbytes(size) if seed % 2 else bytes(size)
    (folder / "journal.db").write_bytes(content)
    chunks, lost = rebuilt(folder)
    assert all(data == data_of(number) for number, data in chunks.items())
    assert 0 < lost <= 30 and len(chunks) + lost == COUNT - PRUNED
    assert f"{len(chunks)} of its records were saved, and {lost} are known to be lost" in caplog.text


def test_the_id_comes_from_the_chunks_if_nothing_else_has_it(made, tmp_path):
    folder = shutil.copytree(made["clean"], tmp_path / "state", ignore=shutil.ignore_patterns("check*"))
    zero(folder / "journal.db", 0, 4 * PAGE)
    chunks, _ = rebuilt(folder)
    assert all(chunks[number] == data_of(number) for number in range(PRUNED + 1, COUNT + 1))
    with closing(Store(folder)) as store:
        assert store.id == made["id"]


@pytest.mark.parametrize("renames", range(4))
def test_a_crash_while_the_journals_are_swapped_loses_nothing(made, tmp_path, monkeypatch, renames):
    folder = shutil.copytree(made["killed"], tmp_path / "state")
    (folder / "journal.damaged").touch()
    rename, left = Path.rename, iter(range(renames))

    def crashing(path, target):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return rename(path, target)

    with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(Path, "rename", crashing)
        rescue(folder)
    assert rebuilt(folder) == ({number: data_of(number) for number in range(PRUNED + 1, COUNT + 1)}, 0)


def test_a_backlog_outlives_the_header_and_systemd_is_asked_to_wait(appliance, tmp_path):
    box = appliance(["words"], SOURCES, sinks={}).start()
    send(box, "a", "b")
    send(box, "c")
    box.stop()
    zero(box.state_dir / "journal.db", 0, 100)
    box.configure(sinks={"db": {"type": "sqlite"}})
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{tmp_path.name}-{id(box)}")
        systemd.settimeout(30)
        box.env |= {"NOTIFY_SOCKET": f"@{tmp_path.name}-{id(box)}"}
        box.start()
        assert systemd.recv(200).startswith(b"EXTEND_TIMEOUT_USEC=300000000\n")
    assert (box.settle()["sinks"]["db"]["missed"], stored(box)) == (0, ["a", "b", "c"])


def test_a_new_journal_that_only_fits_with_its_log_is_not_taken_for_whole(tmp_path):
    """Files may have 11 MB. SQLite empties its log at 8 MB, so the lack of room shows only when the file is closed."""
    with closing(Store(tmp_path, create=True)) as store:
        chunks = [Chunk(store.id, 0, "in", "", "", 0, Piece(bytes([n]) * 1_000_000)) for n in range(12)]
        store.commit(store.newest(), [(each, each.head()) for each in chunks], {})
        store.save_cursors({"db": Position(10, 10)})
    zero(tmp_path / "journal.db", 0, 100)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (11_000_000, limits[1]))
    try:
        rescue(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with closing(Store(tmp_path)) as store:
        assert [each.chunk.piece.data[0] for each in store.read(10, 1 << 30) if not each.is_lost] == [10, 11]
