"""The sentence that `status` opens with, what follows it, and the exit statuses."""

import json
import socket
import ssl
from importlib import import_module
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import trustme

from helpers.words import framed
from ropewalk.api import Concern
from ropewalk.cli.nagios import nagios_lines
from ropewalk.cli.status import show_status
from ropewalk.config.model import Settings
from ropewalk.daemon.health import health_of

GIB = 1 << 30
BEHIND = {"chunks": 1, "records": 1200, "seconds": 3600}


def status_with(journal=(), sink=(), source=(), **own):
    room = {"id": "j", "bytes": 0, "max_bytes": 10 * GIB, "disk_free_bytes": 50 * GIB}
    lag = {"chunks": 0, "records": 0, "seconds": 0}
    return {
        "running": True,
        "time": 100_000,
        "journal": room | {"records": 5, "full": False, "error": None} | dict(journal),
        "sinks": {"db": {"state": "ok", "lag": lag, "held": 0, "missed": 0} | dict(sink)},
        "sources": {"in": {"started": 0, "last_data": 99_000, "counters": {}} | dict(source)},
    } | own


def judged(settings=None, **changes):
    return health_of(status_with(**changes), settings or Settings(state_dir=Path("/state")))


def test_all_is_well_only_once_records_have_come():
    summary = "All is well: ropewalk is collecting, and its sinks keep up"
    assert judged() == {"level": "ok", "summary": summary, "problems": []}
    assert "waiting for its first record" in judged(journal={"records": 0})["summary"]


@pytest.mark.parametrize(
    ("changes", "level", "words"),
    [
        ({"running": False}, "critical", "systemctl start ropewalk"),
        ({"reload_error": "one\ntwo"}, "warning", "the old configuration goes on: one; two"),
        ({"services": {"console": {"error": "no port"}}}, "warning", "Service console is not running: no port"),
        ({"journal": {"error": "read-only"}}, "critical", "cannot be written, and senders wait: read-only"),
        ({"journal": {"full": True, "disk_free_bytes": 1 << 20}}, "critical", "The disk of /state is nearly full"),
        ({"journal": {"full": True, "bytes": 9 * GIB}}, "critical", "raise journal.max_size"),
        ({"journal": {"bytes": 8 * GIB}, "sink": {"lag": BEHIND | {"seconds": 1}}}, "warning", "Get sink db to catch"),
        ({"sink": {"state": "failing", "last_error": {"message": "locked"}}}, "critical", "db is failing: locked"),
        ({"sink": {"lag": BEHIND}}, "warning", "Sink db is 1,200 records and 60m behind"),
        ({"sink": {"missed": 7}}, "critical", "Sink db has missed 7 records"),
        ({"sink": {"held": 1}}, "warning", "`ropewalk replay --sink db`"),
        (
            {"source": {"troubles": [Concern("gone", "Make it.", True).report()]}},
            "critical",
            "Source in: gone",
        ),
        ({"source": {"counters": {"internal_errors": 2}}}, "warning", "2 unexpected failures"),
        ({"source": {"last_data": None}}, "warning", "no data since it started, 28h ago"),
        ({"source": {"deep": {"concerns": [Concern("A part's own.", "Look.").report()]}}}, "warning", "own. Look."),
    ],
)
def test_each_problem_is_named_once_with_what_to_do(changes, level, words):
    health = judged(**changes)
    (problem,) = health["problems"]
    assert health["level"] == level
    assert words in f"{problem['text']} {problem['advice']}"
    assert "All is well" not in health["summary"]


def test_a_sink_that_keeps_its_files_open_is_not_behind():
    assert judged(Settings(sinks={"db": {"roll_age": "1h"}}), sink={"lag": BEHIND})["level"] == "ok"


def test_missed_records_are_a_problem_until_they_are_acknowledged(terminal, tmp_path, monkeypatch):
    def problems(missed, journal="j"):
        health = judged(Settings(state_dir=tmp_path), sink={"missed": missed}, journal={"id": journal})
        return health["problems"]

    (tmp_path / "sinks/db").mkdir(parents=True)
    Path("c.yaml").write_text("state_dir: .")
    monkeypatch.setattr(import_module("ropewalk.cli.missed"), "ask_status", lambda _: status_with(sink={"missed": 7}))
    command = problems(7)[0]["advice"].split("`")[-2].split()
    assert terminal(*command[1:], "-c", "c.yaml").out == "acknowledged for sink db: 7 missed records in all\n"
    assert problems(7) == []
    assert "has missed 2 records" in problems(9)[0]["text"]
    assert "has missed 7 records" in problems(7, "another")[0]["text"]


def test_nagios_gets_the_worst_problem_first_and_no_stray_bar():
    status = status_with(reload_error="late", sink={"state": "failing", "last_error": {"message": "a|b"}})
    first, *rest = nagios_lines(status | {"health": health_of(status, Settings())})
    assert first == (
        "CRITICAL - ropewalk is running, but 1 problem needs you now. Sink db is failing: a/b"
        f" | problems=2 records=5c journal=0B;;;0;{10 * GIB} lag_db=0s"
    )
    assert ["|" in line for line in rest] == [False, False]


def test_exit_statuses_with_and_without_nagios(appliance, capsys):
    def shown(as_json=False, as_nagios=False):
        return show_status(box.path, None, as_json, as_nagios), capsys.readouterr().out

    sources = {"in": {"type": "ipdr", "listen": 0}}
    box = appliance(["ipdr"], sources, sinks={})
    assert (shown()[0], shown(as_nagios=True)[0]) == (3, 2)
    assert "No sink is configured" in shown()[1]
    box.start()
    code, text = shown()
    assert (code, text.splitlines()[0]) == (0, "ropewalk is running, but 1 thing needs a look")
    assert json.loads(shown(as_json=True)[1])["health"]["summary"] == text.splitlines()[0]
    assert shown(as_nagios=True)[0] == 1
    assert box.reload(sinks={"db": {"type": "sqlite", "keep": "36500d"}}) is None
    assert shown(as_nagios=True)[0] == 0
    box.path.write_text("sources: [")
    code, text = shown(as_nagios=True)
    assert (code, text.split()[0]) == (3, "UNKNOWN")


def test_a_reload_takes_up_renewed_certificates_and_keeps_connections(appliance, tmp_path):
    def renew():
        made = trustme.CA().issue_cert("127.0.0.1")
        made.private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
        return made.cert_chain_pems[0].bytes().decode()

    def served():
        console = urlsplit(box.status()["services"]["console"]["address"])
        places = [box.address("in"), (console.hostname, console.port)]
        return {ssl.get_server_certificate(place, timeout=30) for place in places}

    old, options = renew(), {"listen": 0, "tls": {"cert": str(tmp_path / "own.pem")}}
    box = appliance(["words", "console"], {"in": {"type": "words", **options}}, services={"console": options}, sinks={})
    box.start()
    context = ssl.create_default_context(cadata=old)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with context.wrap_socket(socket.create_connection(box.address("in"))) as connection:
        (tmp_path / "own.pem").write_text("half written")
        assert "cannot use the TLS files" in box.reload()
        assert served() == {old}
        new = renew()
        assert box.reload() is None
        assert served() == {new}
        connection.sendall(framed("still"))
        box.wait_for(lambda status: status["journal"]["records"] == 1)
