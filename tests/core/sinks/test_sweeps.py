"""File sinks beside jobs that empty their folder, with the state directory on the same mount and on another."""

import errno
import json
import os
import shutil
import stat
import tempfile
from collections import Counter
from contextlib import closing, suppress
from itertools import count
from pathlib import Path

import pytest

from helpers.words import SOURCES, send
from ropewalk.api import Batch, SinkContext, Unavailable, sealed
from ropewalk.sinks import drafts, handover
from ropewalk.testing.sinks import batch_of
from ropewalk_jsonl import JsonlSink

JOURNAL = "0" * 32


class Killed(BaseException):
    pass


class Export:
    def __init__(self, state, path):
        self.state, self.path = state, path
        self.taken, self.counters = [], Counter()

    def sink(self):
        context = SinkContext("out", JOURNAL, state_dir=self.state, count=lambda *each: self.counters.update([each[0]]))
        return JsonlSink(JsonlSink.Options(path=self.path), context)

    def deliver(self):
        """Two rolls of two files, from wherever the cursor is."""
        with closing(self.sink()) as sink:
            for step in range(int(sink.open() or 0), 2):
                sink.write(
                    [Batch(table, batch_of([2 * step + at]).rows) for at, table in enumerate("ab")], f"{step + 1}"
                )
                sink.flush(True)

    def sweep(self):
        """Takes everything, the folder too. Returns the ids in all the files that were ever taken."""
        for path in self.path.rglob("*"):
            if path.is_file() and path.suffix != ".partial":
                self.taken += [int(json.loads(line)["record_id"]) for line in path.read_text().splitlines()]
        shutil.rmtree(self.path, ignore_errors=True)
        return sorted(self.taken)


@pytest.fixture(params=["one mount", "two mounts", "no unnamed files"])
def exports(request, tmp_path, monkeypatch):
    """Makes new ones. Nothing here needs a real sync, and there would be thousands."""
    monkeypatch.setattr(os, "fsync", lambda _: None)
    if request.param == "no unnamed files":
        monkeypatch.setattr(drafts, "_unnamed", lambda _: None)
    with tempfile.TemporaryDirectory(dir=tmp_path if request.param == "one mount" else "/dev/shm") as state:
        numbers = map(str, count())
        yield lambda: Export(Path(state, number := next(numbers)), tmp_path / number / "export")


def at_call(patch, number, action):
    """Runs the action before that one of the calls that change or sync a folder. The result tells if it came."""
    calls, reached = count(), []

    def watched(real):
        def call(*arguments, **more):
            if next(calls) == number:
                reached.append(True)
                action()
            return real(*arguments, **more)

        return call

    for name in ("fsync", "rename", "replace", "link", "mkdir", "setxattr", "removexattr"):
        patch.setattr(os, name, watched(getattr(os, name)))
    return reached


def kill():
    raise Killed


@pytest.mark.parametrize("killed", [False, True])
def test_a_sweep_at_any_step_neither_loses_nor_repeats(exports, killed):
    for number in count():
        export = exports()
        with pytest.MonkeyPatch.context() as patch, suppress(Killed, FileNotFoundError):
            reached = at_call(patch, number, kill if killed else export.sweep)
            export.deliver()
        export.sweep()
        export.deliver()
        assert export.sweep() == [0, 1, 2, 3], number
        if not reached:
            break
    assert number > 30


def killed_after_naming(export, monkeypatch):
    """The first file has its name, and its folder is not synced."""
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(handover, "sync_upwards", lambda *_: kill())
        export.deliver()
    (path,) = export.path.rglob("*.jsonl")
    return path


def test_what_a_killed_worker_named_is_synced_before_its_cursor_is_given(exports, monkeypatch):
    export, synced = exports(), []
    path = killed_after_naming(export, monkeypatch)
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(Path(os.readlink(f"/proc/self/fd/{descriptor}"))))
    with closing(export.sink()) as sink:
        assert sink.open() == "1"
    assert synced.index(export.state / "files") < synced.index(path.parent) < synced.index(export.path)


@pytest.mark.parametrize("exports", ["two mounts"], indirect=True)
@pytest.mark.parametrize("attributes", [True, False])
def test_a_copy_that_is_taken_during_a_reboot_comes_again_only_in_doubt(exports, monkeypatch, attributes):
    def unsupported(*_):
        raise OSError(errno.EOPNOTSUPP, "not supported")

    if not attributes:
        monkeypatch.setattr(os, "setxattr", unsupported)
    export = exports()
    (path := killed_after_naming(export, monkeypatch)).unlink()
    monkeypatch.setattr(handover, "_boot", lambda: b"another boot")
    export.deliver()
    assert (path.exists(), export.counters) == ((False, {}) if attributes else (True, {"files_in_doubt": 1}))


@pytest.mark.skipif(os.geteuid() != 0, reason="it needs root, to give a folder to another group")
def test_files_get_the_group_of_a_setgid_folder(exports):
    export = exports()
    export.path.mkdir(parents=True)
    os.chown(export.path, -1, 4242)
    export.path.chmod(0o770 | stat.S_ISGID)
    export.deliver()
    assert [path.stat().st_gid for path in export.path.rglob("*.jsonl")] == [4242] * 4


def test_an_unfinished_file_that_is_removed_from_the_state_is_written_again(exports):
    export = exports()
    with closing(export.sink()) as sink:
        sink.open()
        sink.write([batch_of([0])], "1")
        next(export.state.glob("files/unfinished/*")).unlink()
        with pytest.raises(Unavailable, match="was removed"):
            sink.flush(True)
    export.deliver()
    assert export.sweep() == [0, 1, 2, 3]


def test_a_roll_that_the_first_release_began_is_finished(exports):
    export = exports()
    (hidden := export.path / f".ropewalk-{JOURNAL}").mkdir(parents=True)
    (hidden / "listed").write_text('{"record_id": "0"}\n{"record_id": "1"}\n')
    (hidden / "growing").write_text('{"record_id": "2"}\n')
    manifest = sealed(1, {"cursor": "1", "files": {"listed": "a/old.jsonl"}})
    (export.path / f".ropewalk-{JOURNAL}.json").write_text(manifest)
    export.deliver()
    assert (list(export.path.glob(".*")), export.sweep()) == ([], [0, 1, 2, 3])


def test_no_second_export_after_a_new_name_a_new_path_or_a_lost_manifest(appliance):
    def sinks(name, path):
        return {name: {"type": "jsonl", "path": path, "roll_age": "100ms"}}

    box = appliance(["words", "jsonl"], SOURCES, sinks=sinks("a", "one")).start()
    for word, name, path in [("w1", "b", "one"), ("w2", "b", "two")]:
        send(box, word)
        box.settle()
        assert box.reload(sinks=sinks(name, path)) is None
    box.settle()
    box.stop()
    (box.state_dir / "sinks/b/files/manifest.json").unlink()
    send(box.start(), "w3")
    assert box.settle()["sinks"]["b"]["counters"] == {"damaged_cursors": 1}
    lines = [line for path in box.state_dir.glob("*/words/*.jsonl") for line in path.read_text().splitlines()]
    assert sorted(json.loads(line)["word"] for line in lines) == ["w1", "w2", "w3"]


def test_no_second_export_if_the_folder_is_taken_with_the_only_manifest(appliance):
    """As during an upgrade from the first release, which had no manifest in the state directory."""
    sinks = {"out": {"type": "jsonl", "path": "export", "roll_age": "100ms"}}
    box = appliance(["words", "jsonl"], SOURCES, sinks=sinks).start()
    send(box, "w1")
    box.settle()
    box.stop()
    shutil.rmtree(box.state_dir / "sinks/out/files")
    (box.state_dir / "export").rename(box.state_dir / "taken")
    send(box.start(), "w2")
    status = box.settle()
    lines = [line for path in box.state_dir.glob("*/words/*.jsonl") for line in path.read_text().splitlines()]
    assert sorted(json.loads(line)["word"] for line in lines) == ["w1", "w2"]
    assert status["sinks"]["out"]["counters"] == {"damaged_cursors": 1}
