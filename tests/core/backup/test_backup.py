"""Backup and restore. Most tests run the journal and the sinks' workers in this process, a step at a time."""

import json
import os
import shutil
import sqlite3
import stat
import time
from contextlib import closing

import psycopg
import pyarrow as pa
import pytest
import yaml

from helpers.ipdr_wire import Peer, Wire
from ropewalk.api import Piece, RopewalkError, Table, column, sealed
from ropewalk.backup import restoring, snapshot
from ropewalk.cli.backup import back_up, restore_backup
from ropewalk.config.model import Config
from ropewalk.delivery.courier import Courier
from ropewalk.journal.restores import refuse_unfinished_restore
from ropewalk.journal.store import Store
from ropewalk.model.chunks import Chunk
from ropewalk.testing import wait_until
from ropewalk_dxt_events.simulate import EventSimulator
from ropewalk_dxt_tickets.simulate import TicketSimulator
from ropewalk_ue_trace.simulate import UeTraceSimulator

CALLS = Table("calls", [column("word", pa.string())])


class Site:
    def __init__(self, folder, **more):
        self.folder, self.state, self.backup = folder, folder / "state", folder / "backup"
        self.path = folder / "etc/ropewalk.yaml"
        self.path.parent.mkdir()
        self.state.mkdir()
        sinks = {"near": {"type": "sqlite"}, "far": {"type": "sqlite", "path": str(folder / "far.db")}} | more
        plugins = sorted({each["type"] for each in sinks.values()})
        self.path.write_text(yaml.safe_dump({"state_dir": str(self.state), "plugins": plugins, "sinks": sinks}))
        Store(self.state, create=True).close()

    def receive(self, *words):
        """As one chunk. A word's time is its first letter. Returns the chunk's number."""
        notes = Piece.with_notes_joined(Piece.note(CALLS, time=1000 * ord(word[0]), word=word) for word in words)
        with closing(Store(self.state)) as store:
            chunk = Chunk(store.id, 0, "in", "", "peer", int(1000 * time.time()), *notes)
            return store.commit(store.newest(), [(chunk, chunk.head())], {}).number

    def deliver(self, *names):
        config = Config.load(self.path)
        for name in names or config.sinks:
            with closing(Courier(config, name)) as courier:
                while courier.work():
                    pass

    def words(self, path):
        with closing(sqlite3.connect(self.folder / path)) as db:
            return [word for (word,) in db.execute("SELECT word FROM calls ORDER BY 1")]

    def back_up(self):
        back_up(self.path, None, self.backup)

    def restore(self):
        shutil.rmtree(self.state, ignore_errors=True)
        restore_backup(self.backup, self.path, None, False)


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    site.receive("a")
    site.deliver()
    return site


def tree(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_databases_that_are_ahead_hold_each_record_once_and_twins_twice(tmp_path, postgres):
    url = postgres.database()
    site = Site(tmp_path, central={"type": "postgres", "url": url})
    site.receive("a", "twin")
    site.deliver()
    site.receive("behind")
    site.back_up()
    site.receive("c", "twin", "twin", "never resent")
    site.receive("d")
    site.deliver()
    site.restore()
    # In other chunks than before, with a restart in between, and with a twin more than the databases had.
    site.receive("c", "twin")
    site.deliver()
    site.receive("twin", "twin", "d", "e")
    site.deliver()

    expected = ["a", "behind", "c", "d", "e", "never resent", *["twin"] * 4]
    assert site.words("far.db") == expected
    with psycopg.connect(url) as db:
        assert sorted(word for (word,) in db.execute("SELECT word FROM calls")) == expected
        assert ["restored from its backup" in each for (each,) in db.execute("SELECT reason FROM rejects")] == [True]
    assert site.words("state/records.db") == [word for word in expected if word != "never resent"]


def test_a_second_restore_of_one_backup_uses_no_number_twice(site, monkeypatch):
    site.back_up()
    numbers = [site.receive("b")]
    for days, word in enumerate("cd", 1):
        site.deliver()
        later = time.time() + 86400 * days
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda later=later: later)
            site.restore()
        numbers.append(site.receive(word, "b"))
    site.deliver()
    assert numbers[0] + 86400 * 4096 < numbers[1] < numbers[2] - 86400 * 4000
    assert site.words("far.db") == ["a", "b", "c", "d"]


def test_the_old_directory_beside_the_new_is_not_taken_for_an_archive(site, caplog):
    site.back_up()
    site.receive("b")
    site.deliver()
    site.state.rename(site.folder / "state.old")
    site.restore()
    site.receive("b")
    site.deliver()
    assert site.words("state/records.db") == ["a", "b"]
    assert "moved" not in caplog.text


def test_a_sink_that_moves_on_while_the_reads_begin_is_not_ahead_of_the_copy(site, monkeypatch):
    """The worst moment: between two reads, a record goes all the way, and the journal lets go of it."""
    connect, begun = sqlite3.connect, []

    class Slow(sqlite3.Connection):
        def executescript(self, script):
            cursor = super().executescript(script)
            if script.startswith("BEGIN; PRAGMA") and not begun:
                begun.append(site.receive("b"))
                site.deliver()
                with closing(Store(site.state)) as store:
                    store.sweep(store.newest())
            return cursor

    monkeypatch.setattr(sqlite3, "connect", lambda *words, **more: connect(*words, **more, factory=Slow))
    site.back_up()
    site.restore()
    site.deliver()
    assert begun and site.words("state/records.db") == ["a", "b"]


def test_files_in_the_state_directory_match_their_cursor(tmp_path, monkeypatch):
    site = Site(tmp_path, out={"type": "jsonl", "path": "out"})
    site.receive("a")
    site.deliver()
    begin, rolls = snapshot.Snapshot._begin_reads, []

    def after_a_roll(*arguments):
        if not rolls:
            rolls.append(site.receive("b"))
            site.deliver("out")
            (site.state / "sinks/out/files/unfinished/growing").write_text("half a row")
        return begin(*arguments)

    monkeypatch.setattr(snapshot.Snapshot, "_begin_reads", after_a_roll)
    site.back_up()
    assert not list(site.backup.rglob("growing"))
    site.restore()
    site.receive("c")
    site.deliver()
    lines = [line for path in site.state.glob("out/calls/*") for line in path.read_text().splitlines()]
    assert sorted(json.loads(line)["word"] for line in lines) == ["a", "b", "c"]


def test_any_sqlite_file_is_copied_with_its_log_and_a_link_stays_one(site):
    (site.state / "lake").symlink_to(site.folder / "etc")
    with closing(sqlite3.connect(site.state / "a plugin's #1", isolation_level=None)) as db:
        db.executescript("PRAGMA journal_mode = WAL; CREATE TABLE calls (word); INSERT INTO calls VALUES ('logged')")
        site.back_up()
    site.restore()
    assert site.words("state/a plugin's #1") == ["logged"]
    assert (site.state / "lake").readlink() == site.folder / "etc"
    assert not list(site.backup.rglob("*-wal"))


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def relist(backup, version=1, **changes):
    values = json.loads((backup / "backup.json").read_text())
    del values["version"], values["checksum"]
    (backup / "backup.json").write_text(sealed(version, values | changes))


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda backup: flip(backup / "state/journal.db"), "state/journal.db has changed"),
        (lambda backup: flip(backup / "config/ropewalk.yaml"), "ropewalk.yaml has changed"),
        (lambda backup: os.truncate(backup / "state/records.db", 1), "records.db has 1 bytes"),
        (lambda backup: (backup / "state/sinks/far/state.db").unlink(), "state.db is missing"),
        (lambda backup: (backup / "backup.json").unlink(), "was not finished"),
        (lambda backup: flip(backup / "backup.json"), "backup.json is damaged"),
        (lambda backup: relist(backup, links={"../out": "x"}), "backup.json is damaged"),
        (lambda backup: relist(backup, version=2), "from a later ropewalk"),
        (lambda backup: relist(backup, time=time.time() + 7200), "set the clock"),
        (shutil.rmtree, "is not a folder"),
    ],
)
def test_a_backup_that_is_not_whole_is_refused_and_nothing_changes(site, harm, message):
    site.back_up()
    harm(site.backup)
    shutil.rmtree(site.state)
    site.path.unlink()
    before = tree(site.folder)
    with pytest.raises(RopewalkError, match=message):
        site.restore()
    assert tree(site.folder) == before


def test_places_that_are_taken_are_refused(site):
    site.back_up()
    before = tree(site.folder)
    with pytest.raises(RopewalkError, match="is not empty"):
        restore_backup(site.backup, site.path, None, False)
    with pytest.raises(RopewalkError, match="not an empty folder"):
        site.back_up()
    with pytest.raises(RopewalkError, match="is in the state directory"):
        back_up(site.path, None, site.state / "backup")
    with pytest.raises(RopewalkError, match="has no journal"):
        back_up(site.path, site.folder / "etc", site.folder / "other")
    restore_backup(site.backup, site.path, None, True)
    assert tree(site.folder) == before


def test_a_backup_that_would_be_of_no_use_or_stop_the_sources_is_not_made(site):
    with (site.state / "records.db").open("r+b") as file:
        file.seek(-16384, os.SEEK_END)
        file.write(b"\xff" * 16384)
    with pytest.raises(RopewalkError, match=r"records\.db is damaged"):
        site.back_up()
    site.path.write_text(site.path.read_text() + "journal: {min_free: 1000TB}")
    with pytest.raises(RopewalkError, match="choose another disk"):
        site.back_up()
    assert not site.backup.exists()


def test_a_restore_that_was_killed_keeps_the_daemon_out_and_can_be_run_again(site, monkeypatch):
    site.back_up()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):

        def killed(path):
            if (site.state / "journal.db").exists():
                shutil.copytree(site.state, site.folder / "left")
                raise KeyboardInterrupt

        patch.setattr(restoring, "sync_folder", killed)
        site.restore()
    assert not site.state.exists()
    (site.folder / "left").rename(site.state)
    with pytest.raises(RopewalkError, match="has not finished"):
        refuse_unfinished_restore(site.state)
    restore_backup(site.backup, site.path, None, False)
    refuse_unfinished_restore(site.state)
    assert site.words("state/records.db") == ["a"]


def test_the_configuration_comes_back_with_its_definitions_and_without_its_secrets(site, capsys):
    etc, outside = site.path.parent, site.folder / "vendor"
    source = {"definitions": "defs", "cause_codes": [str(outside / "causes.xml")], "tls": {"key": "defs/tls.key"}}
    more = {"sources": {"sapc": source}, "sinks": {"far": {"hash_key": {"file": "hash"}, "password": {"env": "PG"}}}}
    files = {etc / "conf.d/more.yaml": yaml.safe_dump(more), etc / "defs/1/ebm.xml": "<a/>", outside / "causes.xml": ""}
    for path, text in (files | {etc / "hash": "SECRET", etc / "defs/tls.key": "SECRET"}).items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    site.back_up()
    said = capsys.readouterr().out
    assert all(each in said for each in ("hash (sinks.far.hash_key)", "variable PG", "tls.key (sources.sapc.tls.key)"))
    assert not any(b"SECRET" in (data or b"") for data in tree(site.backup).values())
    assert stat.S_IMODE(site.backup.stat().st_mode) == 0o700

    (etc / "defs/1/ebm.xml").write_text("<newer/>")
    site.restore()
    assert "ebm.xml" in capsys.readouterr().out and (etc / "defs/1/ebm.xml").read_text() == "<newer/>"

    shutil.rmtree(etc)
    shutil.rmtree(outside)
    site.restore()
    kept = {str(path.relative_to(etc)) for path, data in tree(etc).items() if data}
    assert kept == {"ropewalk.yaml", "conf.d/more.yaml", "defs/1/ebm.xml"}
    assert str(outside / "causes.xml") in capsys.readouterr().out
    assert (site.backup / f"definitions{outside}/causes.xml").exists()


def test_from_outside_with_senders_that_resend(appliance, tmp_path):
    far, inbox = str(tmp_path / "far.db"), tmp_path / "inbox"
    sources = {
        "cmts": {"type": "ipdr", "listen": 0},
        "probes": {"type": "dxt", "listen": 0},
        "traces": {"type": "inbox", "format": "ue-trace", "path": str(inbox), "settle": 0, "poll": "200ms"},
    }
    sinks = {"db": {"type": "sqlite"}, "far": {"type": "sqlite", "path": far}}
    inbox.mkdir()
    box = appliance(["ipdr", "dxt-tickets", "dxt-events", "ue-trace", "inbox"], sources, sinks=sinks).start()

    def export(first, end):
        with Peer(box.address("cmts")) as peer:
            peer.send(Wire().opening(first=first) + Wire().many(range(first, end)))
            peer.until(Wire().ack(end - 1))

    def feed():
        for link, kind in enumerate([TicketSimulator, EventSimulator], 1):
            options = {"connect": box.address("probes"), "start": "2026-03-14T12:00", "records": 50, "link": link}
            kind(kind.Options(**options)).run()
        wait_until(lambda: box.count("files"))
        wait_until(lambda: not any(each["connections"] for each in box.status()["sources"]["probes"]["peers"].values()))
        box.settle()

    def counts(path):
        tables = box.query("SELECT DISTINCT tbl FROM _ropewalk_columns WHERE tbl GLOB '[du]*'", path=path)
        return {row["tbl"]: box.count(row["tbl"], path) for row in tables}

    export(0, 100)
    done = box.run("backup", "--out", str(tmp_path / "backup"))
    assert done.returncode == 0, done.stderr
    export(100, 150)
    UeTraceSimulator(UeTraceSimulator.Options(out=tmp_path / "made")).run()
    (tmp_path / "made").rename(inbox / "rnc")
    feed()
    once = counts(far)
    assert {name[:9] for name in once} == {"dxt_ticke", "dxt_event", "ue_trace_"}
    box.kill()
    box.state_dir.rename(tmp_path / "dead")
    done = box.run("restore", str(tmp_path / "backup"))
    assert done.returncode == 0, done.stderr
    box.start()
    export(90, 200)
    feed()
    for path in ("records.db", far):
        assert sorted(row["octets"] for row in box.rows("ipdr_usage", path)) == list(range(200))
        assert counts(path) == once
