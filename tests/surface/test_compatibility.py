"""The comparison catches each kind of break, and lets additions pass."""

import json
from pathlib import Path

import pytest

from surface.compatibility import breaks

RELEASE = json.loads(Path(__file__).with_name("f2b47a1.json").read_text())
IMSI = "table dxt_ticket_2.imsi"
LEVEL = "config top.log.level"
SUBSCRIBERS = "config simulator ipdr.subscribers"


def after(name, facts):
    """The breaks if one entry of the release gets these facts. A fact of None is taken away."""
    merged = RELEASE.get(name, {}) | facts
    changed = {fact: value for fact, value in merged.items() if facts.get(fact, ...) is not None}
    return breaks(RELEASE, RELEASE | {name: changed})


@pytest.mark.parametrize(
    "name",
    [
        "python ropewalk.api.Sink.write",
        "python ropewalk.api.SourceContext.memory",
        "python ropewalk.api.Batch.repeat",
        "python ropewalk.api.arrays.rows_at",
        "python ropewalk.testing.fixtures.daemon",
        "python ropewalk_dxt.Feeder",
        "hook register_sinks",
        "plugin ue-trace",
        "command ropewalk plugins install",
        "command ropewalk run -c",
        "command ropewalk simulate ipdr --mobile-records",
        "config source dxt.routes.tls.ca",
        "config source ebm.listen",
        "config service console.token",
        "route /api/trace",
        "metric ropewalk_sink_lag_seconds",
        "metric ropewalk_peer_connections",
        "counter failed_polls",
        "status running.sinks.*.lag.records",
        "table ipdr_docsis_samis_type_1.cm_mac_addr",
        "table ebm_session_created.imsi",
        "table files",
        "table rejects.reason",
        "view dxt_http_billing.billing_bytes",
    ],
)
def test_nothing_may_leave(name):
    assert breaks(RELEASE, {each: facts for each, facts in RELEASE.items() if each != name}) == [f"{name}: it is gone"]


@pytest.mark.parametrize(
    ("name", "facts", "message"),
    [
        ("python ropewalk.api.Sink.write", {"is": "attribute"}, "is was 'method', and is now 'attribute'"),
        ("python ropewalk.api.FileSink", {"bases": []}, "bases no longer has 'Sink'"),
        ("python ropewalk.api.Endpoint", {"unpacks_to": ["host", "port", "zone"]}, "unpacks_to was"),
        ("command ropewalk run --force", {"required": True}, "it is new, and required"),
        ("command ropewalk run <1>", {"required": True}, "it is new, and required"),
        ("command ropewalk status --json", {"takes_value": True}, "takes_value was False, and is now True"),
        ("command ropewalk decode --port", {"repeats": None}, "repeats was True, and is now absent"),
        ("config sink sqlite.owner", {"required": True}, "it is new, and required"),
        ("config top.owner", {"required": True}, "it is new, and required"),
        (LEVEL, {"choices": ["info", "warning", "error"]}, "choices no longer has 'debug'"),
        (LEVEL, {"default": "error"}, "default was 'info', and is now 'error'"),
        (LEVEL, {"required": True}, "it is now required"),
        ("config service console.sink", {"accepts": ["str"]}, "accepts no longer has 'null'"),
        ("config service console.sink", {"choices": ["db"]}, "it is now limited by choices ['db']"),
        (SUBSCRIBERS, {"at_most": 10}, "at_most was 4000000, and is now 10"),
        (SUBSCRIBERS, {"at_least": 2}, "at_least was 1, and is now 2"),
        ("metric ropewalk_up", {"type": "counter"}, "type was 'gauge', and is now 'counter'"),
        ("metric ropewalk_up", {"labels": ["node"]}, "labels was [], and is now ['node']"),
        (IMSI, {"type": "uint64"}, "type was 'text', and is now 'uint64'"),
        (IMSI, {"sqlite": "BLOB"}, "sqlite was 'TEXT', and is now 'BLOB'"),
    ],
)
def test_a_break_is_named(name, facts, message):
    (found,) = after(name, facts)
    assert found.startswith(f"{name}: {message}")


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("python ropewalk.api.novelty", {"is": "function", "parameters": ["a"]}),
        ("command ropewalk run --force", {"takes_value": False}),
        ("config sink sqlite.owner", {"default": "root"}),
        ("config sink sqlite.backup.path", {"required": True}),
        ("config source dxt.listen", {"required": None, "default": 7000}),
        (LEVEL, {"choices": ["trace", "debug", "info", "warning", "error"]}),
        (SUBSCRIBERS, {"at_least": 0, "at_most": None}),
        ("metric ropewalk_reloads_total", {"type": "counter", "labels": []}),
        ("table rejects.node", {"sqlite": "TEXT"}),
    ],
)
def test_an_addition_passes(name, facts):
    assert after(name, facts) == []


@pytest.mark.parametrize(
    ("old", "new", "messages"),
    [
        ("a b", "a b c=1 *rest d=2 **more", []),
        ("a b", "a b=1", []),
        ("* a b", "b a", []),
        ("a / *rest **more", "b *items **others", []),
        ("a b", "a", ["b is gone"]),
        ("a b", "a c", ["b is gone", "c is new, and required"]),
        ("a b", "b a", ["a has moved", "b has moved"]),
        ("a b=1", "a c=2 b=1", ["b has moved"]),
        ("a *rest", "a b=1 *rest", ["rest has moved"]),
        ("a", "a * b", ["b is new, and required"]),
        ("a=1", "a", ["a is now required"]),
        ("a=1", "a=2", ["a now defaults to 2"]),
        ("a b", "a * b", ["b is now keyword-only"]),
        ("a", "a /", ["a is now positional-only"]),
        ("a **more", "a", ["more is gone"]),
    ],
)
def test_signatures(old, new, messages):
    before, now = ({"python f": {"parameters": words.split()}} for words in (old, new))
    assert breaks(before, now) == [f"python f: parameter {message}" for message in messages]
