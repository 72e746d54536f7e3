"""What only a running daemon shows: routes, metrics, the status, and the tables that no format declares."""

import json
import re
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

from command_line import output_of
from prometheus_client.parser import text_string_to_metric_families
from registered import PLUGINS
from stored_tables import in_database

import ropewalk
from ropewalk.testing import Appliance, wait_until

_QUERY = "?table=files&imsi=001010000000042"
_BY_NAME = ("sources", "sinks", "services", "peers")
"""The keys of the status whose own keys are names that the operator or the network chose."""
_BY_EVENT = ("counters", "breakdown", "rejects")
"""Those whose own keys depend on what has happened."""


def entries(folder):
    yield from _counters()
    output_of("simulate", "ue-trace", "--out", folder / "inbox", "--calls", 1)
    (folder / "inbox/stray.txt").write_text("This is no trace, so it becomes a reject.")
    files = len(list(folder.glob("inbox/*")))
    sources = {
        "cmts": {"type": "ipdr", "listen": "127.0.0.1:0"},
        "traces": {"type": "inbox", "format": "ue-trace", "path": "inbox", "settle": 0, "poll": "100ms"},
    }
    config = {"sources": sources, "sinks": {"db": {"type": "sqlite"}}, "services": {"console": {"listen": 0}}}
    with Appliance(folder, plugins=["console", "inbox", "ipdr", "sqlite", "ue-trace"], **config) as box:
        box.start()
        output_of("simulate", "ipdr", "--connect", box.address("cmts"), "--records", 5, "--mobile-records", 5)
        wait_until(lambda: box.count("files") == files and box.count("ipdr_mobile_usage"), what=lambda: box.log)
        box.settle()
        status = box.wait_for(lambda status: status["services"]["console"]["address"])
        console = urlsplit(status["services"]["console"]["address"])
        # The console keeps a status for a moment, and an earlier one lacks the peer and its metrics.
        wait_until(lambda: json.loads(_get(console, "/api/overview")[2]).get("time", 0) >= status["time"])
        yield from _routes(console)
        yield from _metrics(console)
        yield from _status("status running", json.loads(output_of("status", "-c", box.path, "--json")))
        box.stop()
        yield from _status("status stopped", json.loads(box.run("status", "--json").stdout))
        yield from in_database(box.state_dir / "records.db")


def _get(console, path):
    with closing(HTTPConnection(console.hostname, console.port, timeout=60)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.headers.get_content_type(), response.read()


def _source_of(*packages):
    return "".join(path.read_text() for package in packages for path in Path(package.__file__).parent.rglob("*.py"))


def _listed_before(kind):
    listings = "".join(path.read_text() for path in Path(__file__).parent.parent.glob("*.json"))
    return re.findall(rf'^"{kind} (\S+)":', listings, re.MULTILINE)


def _counters():
    """A counter joins the status and the metrics only once it has counted something, so the source is searched."""
    source = _source_of(ropewalk, *PLUGINS.values())
    names = re.findall(r'\.count\(\s*"([a-z][a-z_]+)"', source)
    for name in {*names, *(name for name in _listed_before("counter") if f'"{name}"' in source)}:
        yield f"counter {name}", {}


def _routes(console):
    """The console has no list of its routes, so it is asked for each path that its source or a listing names."""
    paths = {*re.findall(r'"(/(?:\w[\w./-]*)?)"', _source_of(PLUGINS["console"])), *_listed_before("route")}
    for path in sorted(paths):
        code, content, body = _get(console, path + _QUERY)
        if code != 404:
            answer = json.loads(body) if content == "application/json" else None
            yield f"route {path}", {"content": content} | ({"keys": sorted(answer)} if isinstance(answer, dict) else {})


def _metrics(console):
    for family in text_string_to_metric_families(_get(console, "/metrics")[2].decode()):
        for sample in family.samples:
            yield f"metric {sample.name}", {"type": family.type, "labels": sorted(sample.labels)}


def _status(prefix, values, *, by_name=False):
    types = {bool: "boolean", int: "number", float: "number", str: "text", list: "list", dict: "object"}
    for key, value in values.items():
        name = f"{prefix}.{'*' if by_name else key}"
        yield name, {} if value is None else {"type": types[type(value)]}
        if isinstance(value, dict) and key not in _BY_EVENT:
            yield from _status(name, value, by_name=key in _BY_NAME)
