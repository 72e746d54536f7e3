"""`ropewalk check` finds what would fail later or never collect, and refuses only what could never start."""

import errno
import os
import threading
from importlib import import_module
from pathlib import Path

import pytest

from ropewalk_inbox.source import InboxSource

SINKS = {"db": {"type": "sqlite", "keep": "36500d"}}
INBOX = {"type": "inbox", "format": "ipdr", "path": "in"}


def configured(*plugins, sinks=SINKS, **sources):
    return {"plugins": ["ipdr", "inbox", "sqlite", *plugins], "sources": sources, "sinks": sinks}


def listener(listen, **more):
    return {"type": "ipdr", "listen": listen, **more}


@pytest.mark.parametrize(
    ("one", "other", "code"),
    [
        ("127.0.0.1:4737", "4737", 2),
        ("127.0.0.1:4737", "0.0.0.0:4737", 2),
        ("[::]:4737", "127.0.0.1:4737", 2),
        ("[::ffff:127.0.0.1]:4737", "127.0.0.1:4737", 2),
        ("0.0.0.0:4737", "[::1]:4737", 0),
        ("127.0.0.1:4737", "127.0.0.2:4737", 0),
        ("4737", "4738", 0),
        ("0", "0", 0),
    ],
)
def test_two_sources_on_one_port(terminal, one, other, code):
    """Nothing is bound: the addresses are only compared."""
    said = terminal.check(configured("dxt-tickets", a=listener(one), b={"type": "dxt", "listen": other}))
    assert said.code == code
    assert ("sources.b.listen" in said.text and "in use by source a" in said.text) == bool(code)


def test_udp_and_tcp_have_ports_of_their_own(terminal):
    first = listener(4737, discovery_listen=4737)
    assert terminal.check(configured(a=first)).code == 0
    assert "b.discovery_listen" in terminal.check(configured(a=first, b=listener(4738, discovery_listen=4737))).text


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (configured("console", a=listener(9737)), "Service console cannot listen on 127.0.0.1:9737"),
        (configured(), "No source is configured"),
        (configured(a=listener(0), sinks={}), "No sink is configured"),
        (configured(a=INBOX | {"path": "file/in"}), "file is not a folder"),
        (configured(a=INBOX | {"after": "move", "done": "file"}), "file is not a folder"),
        (configured(a=INBOX | {"path": "file"}), "Source a: no file can be fetched"),
        (configured(a=INBOX | {"include": "*.bin"}), "include (*.bin) matches none of the files that are there"),
        (configured(a=INBOX, sinks={"db": SINKS["db"] | {"path": "../file/db"}}), "Sink db: "),
        (configured(a=INBOX) | {"state_dir": "file"}, "The state directory: "),
    ],
)
def test_what_could_start_gets_a_warning(terminal, values, words):
    for folder in ("in", "state"):
        Path(folder).mkdir()
    for file in ("file", "in/usage.bin.gz"):
        Path(file).touch()
    assert "warning" not in terminal.check(configured(a=INBOX)).out
    said = terminal.check(values)
    assert (said.code, words in said.out) == (0, True), said.text


def test_other_files_are_no_concern_where_the_pattern_has_matched(terminal):
    Path("in/done").mkdir(parents=True)
    for name in ("in/a.md5", "in/done/a.bin", "in/b.bin.part"):
        Path(name).touch()
    assert "include" not in terminal.check(configured(a=INBOX | {"include": "*.bin", "after": "move"})).out


def test_closed_folders_are_named(terminal, monkeypatch):
    """The refusals are made up, since root may read everything."""
    for name in ("in/north", "in/lost+found"):
        Path(name).mkdir(parents=True)
    scandir = os.scandir

    def closed(path):
        if Path(path).name in ("north", "lost+found"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return scandir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", closed)
        patch.setattr(os, "access", lambda path, _: Path(path).name != "in")
        said = terminal.check(configured(a=INBOX | {"after": "delete"}))
    assert said.code == 0
    assert "it passes over north (the folder cannot be listed: Permission denied)." in said.out
    assert "/in cannot be written: the permissions of" in said.out


def test_a_folder_that_hangs_does_not_hold_up_the_start(terminal, monkeypatch):
    over = threading.Event()
    monkeypatch.setattr(import_module("ropewalk.cli.check"), "_PATIENCE", 0.2)
    monkeypatch.setattr(InboxSource, "foresee", lambda _: [] * over.wait(60))
    said = terminal.check(configured(a=INBOX))
    over.set()
    assert (said.code, "Source a: its folder could not be looked through" in said.out) == (0, True)


def test_status_tells_of_files_that_the_pattern_passes_by_until_it_is_mended(appliance, tmp_path):
    def problems(status):
        return [each for each in status["health"]["problems"] if "include" in each["text"]]

    source = {"type": "inbox", "format": "words", "path": str(tmp_path / "in"), "settle": 0, "include": ["*.bin"]}
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.dat").write_bytes(b"\3one")
    box = appliance(["inbox", "words"], {"in": source}, sinks={}).start()
    (problem,) = problems(box.wait_for(problems))
    assert problem["text"].startswith("Source in: include (*.bin) matches none")
    source["include"].append(problem["advice"].split('"')[1])
    assert box.reload(sources={"in": source}) is None
    assert not problems(box.wait_for(lambda status: status["journal"]["records"]))
