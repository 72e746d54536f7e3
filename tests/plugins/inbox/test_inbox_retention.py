"""`keep` and `max_size` for the done and failed folders."""

import logging
import os
from types import SimpleNamespace

import pytest

from helpers.words import framed, stored
from ropewalk.api import Outcome
from ropewalk.testing import ManualClock, wait_until
from ropewalk_inbox.folder import signature_of
from ropewalk_inbox.options import InboxOptions
from ropewalk_inbox.pruning import InboxPruner
from ropewalk_inbox.source import InboxSource

DAY = 86400


class Inbox:
    def __init__(self, folder):
        self.path, self.clock = folder / "in", ManualClock()
        self.context = SimpleNamespace(name="in", state_dir=folder, clock=self.clock, log=logging.getLogger("test"))

    def options(self, **keys):
        return InboxOptions(**{"path": self.path, "format": "words", "after": "move"} | keys)

    def put_away(self, name, status="stored"):
        source = InboxSource(self.options(), self.context)
        source._pruner = InboxPruner(source.options, self.context)
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(bytes(100))
        os.utime(path, (0, 0))
        assert source.dispose(
            os.fsencode(name).decode(errors="backslashreplace"), signature_of(path.stat()), Outcome(status)
        )
        source._pruner.close()
        self.clock.advance(1)

    def left_after(self, seconds, **keys):
        pruner = InboxPruner(self.options(**keys), self.context)
        self.clock.advance(seconds)
        pruner.work(30)
        pruner.close()
        return sorted(str(path.relative_to(self.path)) for path in self.path.glob("*/**/*"))


@pytest.fixture
def inbox(tmp_path):
    return Inbox(tmp_path)


def test_each_folder_has_its_age_from_the_move_and_a_note_goes_with_its_file(inbox):
    inbox.put_away(os.fsdecode(b"node/\xff"))
    inbox.put_away("bad", "failed")
    keep = {"done": "7d", "failed": "30d"}
    assert len(inbox.left_after(6 * DAY, keep=keep)) == 4
    assert inbox.left_after(2 * DAY, keep=keep) == ["failed/bad", "failed/bad.reason.txt"]
    assert len(inbox.left_after(0, keep="6M")) == 2
    assert inbox.left_after(23 * DAY, keep=keep) == []


def test_max_size_is_for_both_folders_together(inbox):
    for name, status in (("c", "failed"), ("b", "stored"), ("a", "stored")):
        inbox.put_away(name, status)
    assert inbox.left_after(0, max_size="199B") == ["done/a"]


def test_only_what_the_source_moved_there_goes(inbox, tmp_path):
    for name in ("ours", "changed", "linked/file"):
        inbox.put_away(name)
    done = inbox.path / "done"
    (done / "stranger").write_bytes(bytes(100))
    (done / "changed").write_bytes(b"x" * 100)
    (done / "linked").symlink_to((done / "linked").rename(tmp_path / "elsewhere"))
    inbox.left_after(2 * DAY, keep="1d", max_size="1B")
    assert (sorted(os.listdir(done)), os.listdir(tmp_path / "elsewhere")) == (
        ["changed", "linked", "stranger"],
        ["file"],
    )


def test_files_on_a_disk_that_was_away_are_still_known(inbox, tmp_path):
    inbox.put_away("node/file")
    (inbox.path / "done").rename(tmp_path / "away")
    (inbox.path / "done").mkdir()
    inbox.left_after(DAY, keep="7d")
    (tmp_path / "away").rename(inbox.path / "done")
    assert inbox.left_after(7 * DAY, keep="7d") == []


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "grows until"),
        ({"keep": {"failed": "9d"}}, "grows until"),
        ({"keep": "6M"}, "6 minutes or 6 months"),
        ({"keep": "9d", "after": "keep"}, "good files stay"),
        ({"keep": {"done": "9d"}}, None),
        ({"keep": "forever"}, None),
        ({"after": "keep"}, None),
    ],
)
def test_concerns(inbox, keys, words):
    assert [words in each.text for each in inbox.options(**keys).concerns()] == [True] * bool(words)


def test_a_daemon_deletes_moved_and_exported_files_and_shows_its_disk(appliance, tmp_path):
    source = {"type": "inbox", "format": "words", "path": str(tmp_path / "in"), "settle": 0, "poll": "50ms"}
    sinks = {"db": {"type": "sqlite", "path": "records.db"}}
    sinks["out"] = {"type": "csv", "path": "out", "roll_age": "100ms", "keep": "1s"}
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "file").write_bytes(framed("a", "b"))
    box = appliance(["inbox", "words", "csv"], {"in": source | {"after": "move", "keep": "1s", "give_up": "1s"}})
    box.configure(sinks=sinks)
    box.start().wait_for(lambda status: status["sources"]["in"]["counters"].get("deleted_files"))
    box.settle(2, timeout=120)
    status = box.wait_for(lambda status: status["sinks"]["out"]["counters"].get("deleted_files") == 2)
    assert wait_until(lambda: stored(box)) == ["a", "b"]
    assert [*(tmp_path / "in").rglob("file"), *box.state_dir.glob("out/*/*")] == []
    (box.state_dir / "out" / "20260101T000000Z-0123456789ab.csv").touch()
    box.wait_for(lambda status: any("adopt: true" in each["advice"] for each in status["health"]["problems"]))
    (disk,) = status["disks"].values()
    assert {"the state directory", "sink out", "source in"} <= set(disk["holds"])
