"""Runs a command in the test's own process, which saves the second that a start takes."""

import logging
import signal
from pathlib import Path
from typing import NamedTuple

import pytest
import yaml

from ropewalk.cli import cli
from ropewalk.ground import logs
from ropewalk.ground.errors import RopewalkError


class Said(NamedTuple):
    code: int
    out: str
    text: str
    """With the errors and the log."""


class Terminal:
    def __init__(self, capfd, caplog):
        self._capfd, self._caplog = capfd, caplog

    def __call__(self, *words):
        code, error = 0, ""
        self._caplog.clear()
        try:
            cli.main(list(map(str, words)), "ropewalk", standalone_mode=False)
        except RopewalkError as raised:
            code, error = 2, str(raised)
        except SystemExit as raised:
            code = raised.code
        out, err = self._capfd.readouterr()
        return Said(code, out, "\n".join([out, err, error, *self._caplog.messages]))

    def check(self, values):
        Path("ropewalk.yaml").write_text(yaml.safe_dump({"state_dir": "state", **values}, sort_keys=False))
        return self("check", "-c", "ropewalk.yaml")


@pytest.fixture
def terminal(tmp_path, monkeypatch, capfd, caplog):
    """In an empty folder. The commands may not set up the log or the signals of this process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logs, "set_up", lambda *_, **__: None)
    kept = signal.getsignal(signal.SIGPIPE)
    caplog.set_level(logging.INFO, "ropewalk")
    yield Terminal(capfd, caplog)
    signal.signal(signal.SIGPIPE, kept)
