"""`keep` and `max_size` for the sinks that write files, with a driven clock."""

import errno
import os
import shutil
import subprocess
from contextlib import closing
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ropewalk.api import TIME, Batch, Census, FileOptions, FileSink, SinkContext
from ropewalk.ground.pruning import register
from ropewalk.sinks.fileages import FileAge
from ropewalk.sinks.filenames import new_name
from ropewalk.testing import ManualClock
from ropewalk.testing.sinks import batch_of
from ropewalk_csv import CsvSink
from ropewalk_ipdr.document import DocumentSink
from ropewalk_jsonl import JsonlSink
from ropewalk_l3 import PcapngSink
from ropewalk_parquet import ParquetSink

DAY = 86400
every_sink = pytest.mark.parametrize("store", [ParquetSink, CsvSink, JsonlSink], indirect=True)


class Killed(BaseException):
    pass


class Store:
    def __init__(self, type, folder, clock):
        self.type, self.path, self.state, self.clock = type, folder / "out", folder / "state", clock

    def sink(self, journal="ours", **options):
        context = SinkContext("out", journal, state_dir=journal and self.state / journal)
        return self.type(self.type.Options(path=self.path, **options), context)

    def batch(self, days, table="t", rows=2, **columns):
        batch = batch_of(range(rows), text=pa.array(['a,"b\n"time":"1999-01-01T00:00:00Z"'] * rows), **columns).rows
        times = pa.array([int(1000 * (self.clock.time() - days * DAY))] * rows, TIME)
        return Batch(table, batch.set_column(0, "time", times))

    def write(self, *batches, journal="ours", **options):
        """A file for each batch, or for rows that are so many days old. Returns the new files."""
        made = []
        with closing(self.sink(journal, **options)) as sink:
            sink.open()
            for batch in batches:
                before = self.files()
                sink.write([batch if isinstance(batch, Batch) else self.batch(batch)], "cursor")
                sink.flush(True)
                made += self.files() - before
        return made

    def run(self, seconds=0, **options):
        """Opens the sink, and lets it tend its files. Returns its concerns."""
        with closing(self.sink(**options)) as sink:
            sink.open()
            for pause in (seconds, 5, 5, 5):
                self.clock.advance(pause)
                sink.flush(False)
            return sink.concerns()

    def files(self):
        return {path for path in self.path.rglob("*") if path.is_file()}


@pytest.fixture
def store(request, tmp_path, monkeypatch):
    monkeypatch.setattr(FileSink, "retention_clock", clock := ManualClock())
    return Store(getattr(request, "param", JsonlSink), tmp_path, clock)


@every_sink
def test_files_go_by_their_newest_row_and_the_census_adds_up(store):
    compressed = {} if store.type is ParquetSink else {"compression": "gzip"}
    store.write(40, **compressed)
    young, other = store.write(29, store.batch(400, "other"))
    store.run(DAY // 2)
    assert store.sink().census() == {"t": Census(4, 0), "other": Census(2, 0)}
    assert store.run(keep={"t": "30d"}) == []
    assert store.files() == {young, other}
    store.run(2 * DAY, keep={"t": "30d"})
    assert sorted(each.name for each in store.path.iterdir()) == ["other", "t"]
    assert list((store.path / "t").iterdir()) == []
    other.unlink()
    assert store.sink().census() == {"t": Census(0, 4)}


@every_sink
def test_max_size_takes_the_oldest_and_no_more_than_it_must(store):
    files = []
    for days in (3, 2, 1, 0):
        files += store.write(days)
        store.clock.advance(1)
    store.run(max_size=f"{sum(path.stat().st_size for path in files[2:])}B")
    assert (store.files(), store.sink().census()) == ({*files[2:]}, {"t": Census(4, 4)})


@every_sink
def test_only_our_own_files_go(store, tmp_path):
    ours, linked, replaced, away = store.write(50, 51, 52, store.batch(53, "away"))
    (theirs,) = store.write(50, journal="theirs")
    (store.path / "saved").mkdir()
    copies = [ours.with_name("notes" + ours.suffix), Path(f"{ours}.md5"), store.path / "saved" / ours.name]
    for copy in copies:
        shutil.copy(ours, copy)
    store.run(keep="1y")
    linked.symlink_to(linked.rename(tmp_path / "target"))
    replaced.write_text("somebody's own")
    (store.path / "away").symlink_to((store.path / "away").rename(tmp_path / "elsewhere"))
    concerns = store.run(keep="1d", max_size="1B")
    assert not ours.exists()
    assert all(path.exists() for path in (linked, away, theirs, *copies))
    assert any("leave out 2 of the files" in each.text for each in concerns)
    assert store.sink("theirs").census() == {"t": Census(2, 0)}


def test_adopt_and_decode_add_files_that_are_not_counted_as_our_rows(store):
    store.type = CsvSink
    (decoded,), (earlier,) = store.write(50, journal=None), store.write(50)
    earlier = earlier.rename(earlier.with_name("20260101T000000Z-0123456789ab.csv"))
    assert (store.run(keep="30d", adopt=False), store.files()) == ([], {earlier})
    store.run(keep="1y", adopt=True)
    assert ("adopt: true" in store.run(keep="30d")[0].advice, store.files()) == (True, {earlier})
    assert (store.run(keep="30d", adopt=True), store.files(), store.sink().census()) == ([], set(), {})
    assert not decoded.exists()


@pytest.mark.parametrize("options", [{}, {"keep": "6M", "max_size": "1B"}, {"keep": 30}, {"keep": "forever"}])
def test_no_default_and_no_unclear_spelling_deletes(store, options):
    files = store.write(4000)
    store.run(DAY, **options)
    assert store.files() == {*files}
    assert bool(store.sink(**options).options.concerns()) == (options.get("keep") != "forever")


def test_a_clock_that_jumps_ahead_deletes_nothing_even_after_a_restart(store):
    files = store.write(1, keep="7d")
    with closing(store.sink(keep="7d")) as sink:
        sink.open()
        store.clock.epoch += 3650 * DAY
        store.clock.advance(100)
        sink.flush(False)
    store.run(100, keep="7d")
    assert store.files() == {*files}


@pytest.mark.parametrize(
    ("days", "newest"), [([-9, -5], -5), ([-9, None], 0), ([-9, -9, 500], 0), ([-9, 400, 500], 500), ([-9, 10**8], 0)]
)
def test_the_age_of_a_file_with_odd_times(days, newest):
    age = FileAge()
    age.add(pa.array([each and each * DAY * 1000 for each in days], TIME), 0)
    assert age.newest(0) == newest * DAY


@pytest.mark.parametrize("unlinked", [0, 1, 2])
def test_a_kill_while_deleting_keeps_the_count_exact(store, monkeypatch, unlinked):
    store.write(50, 51, 52)
    real, calls = os.unlink, []

    def unlink(*arguments, **more):
        real(*arguments, **more)
        calls.append(arguments)
        if len(calls) > unlinked:
            raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(os, "unlink", unlink)
        store.run(keep="30d")
    assert store.sink().census() == {"t": Census(4 - 2 * unlinked, 2 + 2 * unlinked)}
    store.run(keep="30d")
    assert store.sink().census() == {"t": Census(0, 6)}


def test_a_file_that_cannot_be_deleted_is_named_and_costs_no_newer_one(store, monkeypatch):
    old, new = store.write(2, 1, keep="1y")

    real = os.unlink

    def refuse(name, **more):
        if name == old.name:
            raise PermissionError(errno.EACCES, "Permission denied")
        real(name, **more)

    monkeypatch.setattr(os, "unlink", refuse)
    (concern,) = store.run(max_size=f"{new.stat().st_size}B")
    assert (f"{old}: Permission denied" in concern.text, store.files()) == (True, {old, new})


def test_a_damaged_register_is_begun_anew(store):
    store.write(50, keep="1y")
    next(store.state.rglob("retention.db")).write_bytes(b"x" * 50000)
    store.run(100, keep="30d")
    assert store.files() == set()


def test_much_to_delete_is_done_in_steps_between_writes(store, monkeypatch):
    monkeypatch.setattr(register, "_PAGE", 2)
    with closing(store.sink(keep="30d")) as sink:
        sink.open()
        sink.write([store.batch(29, f"t{number}") for number in range(6)], "cursor")
        sink.flush(True)
        store.clock.advance(2 * DAY)
        sink._pruner.work(0)
        assert len(store.files()) == 5
    store.run(keep="30d")
    assert store.files() == set()


@pytest.mark.parametrize("store", [ParquetSink], indirect=True)
def test_the_lakes_first_file_still_has_all_columns(store):
    store.write(store.batch(50, extra=pa.array([1, 2])), 1)
    store.run(keep="30d")
    assert "extra" in pq.read_schema(min(store.files())).names
    assert store.sink().census() == {"t": Census(2, 2)}


@pytest.mark.parametrize("type", [PcapngSink, DocumentSink])
def test_files_that_cannot_be_read_back_count_from_when_they_were_finished(store, type):
    store.type, folder = type, "" if type is PcapngSink else "ipdr_a"
    (store.path / folder).mkdir(parents=True)
    suffix = ".pcapng" if type is PcapngSink else ".xdr"
    names = [new_name("ours", store.path, folder, suffix, store.clock.time() - days * DAY) for days in (20, 40)]
    for name in names:
        (store.path / name).touch()
    store.run(keep={"ipdr_*": "30d", "*": "1d"})
    assert (store.files(), store.sink().census()) == ({store.path / names[0]}, None)


def test_a_plugins_own_max_size_deletes_nothing(store):
    class Options(CsvSink.Options):
        max_size: int = 1

    store.type = type("Own", (CsvSink,), {"Options": Options})
    files = store.write(1)
    assert (store.run(), store.files(), FileOptions.has_retention()) == ([], {*files}, True)


@pytest.mark.parametrize("had_register", [False, True])
def test_room_comes_back_on_a_disk_with_not_a_byte_free(store, tmp_path, had_register):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", tmp_path], capture_output=True).returncode:
        pytest.skip("mounting a tmpfs needs root")
    try:
        store.write(*(store.batch(days, rows=2000) for days in (50, 51)), **({"keep": "1y"} if had_register else {}))
        with pytest.raises(OSError, match="No space"):
            (tmp_path / "filler").write_bytes(bytes(2 << 20))
        (new,) = store.write(0, keep="30d")
        assert (store.files(), store.sink().census()) == ({new}, {"t": Census(2, 4000)})
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)
