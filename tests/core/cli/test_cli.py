import gzip
import os
import pty
import subprocess
import termios

import pytest

from conftest import ROOT
from helpers.commands import ropewalk, rows_of
from helpers.words import framed
from ropewalk.formats.unpacking import BLOCK, blocks
from ropewalk.ground.errors import Corrupt
from ropewalk.ground.logs import printable
from ropewalk.plugins.registry import Registry
from ropewalk.testing.daemon import COMMAND


def test_decode_reads_files_gzip_and_standard_input(tmp_path, extra_plugins):
    (tmp_path / "plain").write_bytes(framed("a"))
    (tmp_path / "packed").write_bytes(gzip.compress(framed("b")) + gzip.compress(framed("c")) + bytes(9))
    arguments = ("decode", "words", "plain", "packed", "-")
    done = ropewalk(*arguments, input=gzip.compress(framed("d")), env=extra_plugins, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert [row["word"] for row in rows_of(done)] == ["a", "b", "c", "d"]
    assert len({row["record_id"] for row in rows_of(done)}) == 4


def test_decode_gives_rows_before_its_input_ends(extra_plugins):
    env = os.environ | extra_plugins
    with subprocess.Popen([*COMMAND, "decode", "words"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=env) as run:
        run.stdin.write(framed("early"))
        run.stdin.flush()
        assert b"early" in run.stdout.readline()


def test_decode_status_is_1_for_rejects(extra_plugins):
    done = ropewalk("decode", "words", input=gzip.compress(framed("a", "b"))[:-4], env=extra_plugins)
    assert (done.returncode, len(rows_of(done, "words"))) == (1, 2)
    assert "the gzip stream is cut short" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["decode", "ipdx"], "no plugin has the format ipdx; did you mean ipdr?"),
        (["decode", "ipdr", "-o", "dialekt=2.0"], "dialekt: unknown key; did you mean dialect?"),
        (["decode", "ipdr", "-o", "dialect"], "is not KEY=VALUE"),
        (["decode", "ipdr", "nowhere.bin"], "does not exist"),
        (["decode", "ipdr", "--to", "sqlite"], "--to sqlite needs --out"),
        (["decode", "ipdr", "--out", "no/such/folder"], "No such file or directory"),
        (["simulate", "ipdr"], "give --connect or --listen"),
        (["check", "-c", "nowhere.yaml"], "nowhere.yaml: No such file or directory"),
    ],
)
def test_a_wrong_call_has_status_2_and_no_traceback(arguments, message):
    done = ropewalk(*arguments)
    assert done.returncode == 2
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_progress_bar_on_a_terminal(tmp_path, extra_plugins):
    (tmp_path / "in").write_bytes(framed("a"))
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    command = [*COMMAND, "decode", "words", tmp_path / "in"]
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=terminal, env=os.environ | extra_plugins, check=True)
    assert b"100%" in os.read(screen, 9999)


def test_plugins_lists_each_and_says_which_is_broken(extra_plugins):
    lines = {line.split()[0]: line for line in ropewalk("plugins", env=extra_plugins).stdout.splitlines()}
    assert "sinks: ipdr-document" in lines["ipdr"]
    assert "failed to load: ImportError" in lines["broken"]


def test_the_shipped_configuration_is_valid():
    assert ropewalk("check", "-c", ROOT / "etc/ropewalk.yaml").returncode == 0


def test_demo(tmp_path):
    done = ropewalk("demo", "--dir", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "5,000  ipdr_docsis_samis_type_1" in done.stdout
    assert "rejects" not in done.stdout
    command = next(line for line in done.stdout.splitlines() if line.startswith("$ ") and "sqlite_utils" in line)
    assert "time" in subprocess.run(command[2:], shell=True, capture_output=True, text=True, check=True).stdout


def test_demo_leaves_other_peoples_files_alone(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    assert "not a demo's" in ropewalk("demo", "--dir", tmp_path).stderr
    assert (tmp_path / "thesis.txt").exists()


def read_all(data):
    found, parts = [], [data[at : at + BLOCK] for at in range(0, len(data), BLOCK)]
    with pytest.raises(Corrupt) as raised:
        found.extend(blocks(lambda _: parts.pop(0) if parts else b""))
    return found, str(raised.value)


def test_damaged_gzip_gives_what_came_before():
    content = b"".join(b"%d," % n for n in range(50000))
    packed = gzip.compress(content)
    found, fault = read_all(packed[:-8] + bytes(8))
    assert (b"".join(found), fault) == (content, "damaged gzip stream: incorrect data check")


def test_a_gzip_bomb_meets_the_limit():
    found, fault = read_all(gzip.compress(bytes(100 << 20)))
    assert "more than 200 times" in fault
    assert sum(map(len, found)) <= 64 << 20


def test_wire_text_cannot_forge_a_log_line():
    assert printable("größe\n\x1b[2J\u2028") == "größe\\n\\x1b[2J\\u2028"


def test_describe_works_for_every_format(tmp_path):
    registry = Registry()
    registry.load_all()
    for name in registry.formats:
        assert "  record_id" in ropewalk("describe", name).stdout, name
    ropewalk("simulate", "ipdr", "--records", 1, "--out", tmp_path / "stream")
    assert "  cm_mac_addr" in ropewalk("describe", "ipdr", tmp_path / "stream", "--table", "*samis*").stdout
