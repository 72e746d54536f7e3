"""What systemd and the manual rely on."""

import json
import re
import socket
from pathlib import Path
from typing import get_args

from pydantic import BaseModel

from helpers.words import SOURCES, send
from ropewalk.cli import cli
from ropewalk.config.model import Settings
from ropewalk.plugins import hookspecs
from ropewalk.plugins.registry import KINDS, Registry

ROOT = Path(__file__).parents[2]
BUNDLED = sorted(path.parent.name for path in ROOT.glob("plugins/*/setup.cfg"))


def test_notify_watchdog_reload_and_json_logs(appliance, tmp_path):
    box = appliance(["words"], SOURCES, log={"format": "json"})
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{tmp_path.name}-{id(box)}")
        systemd.settimeout(30)
        box.env |= {"NOTIFY_SOCKET": f"@{tmp_path.name}-{id(box)}", "WATCHDOG_USEC": "200000"}
        box.start()
        assert [systemd.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    send(box, "raise")
    box.settle()
    assert box.run("reload").stdout == "reloaded\n"
    box.configure(sinks={"db": {"type": "nothing"}})
    refused = box.run("reload")
    assert (refused.returncode, "the old configuration goes on" in refused.stderr) == (2, True)
    lines = [json.loads(line) for line in box.log.splitlines()]
    assert {("daemon", "info"), ("sink.db", "warning")} <= {(line["logger"], line["level"]) for line in lines}


def undocumented(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        annotation.model_rebuild()
        for name, field in annotation.model_fields.items():
            yield from [] if field.description else [f"{annotation.__name__}.{name}"]
            yield from undocumented(field.annotation)
    for part in get_args(annotation):
        yield from undocumented(part)


def test_every_option_hook_and_command_has_docs():
    registry = Registry(BUNDLED)
    models = [Settings, *(each.Options for kind in KINDS for each in getattr(registry, kind).values())]
    assert not [name for model in models for name in undocumented(model)]
    for page, names in {
        "plugins": [name for name in vars(hookspecs) if name.startswith("register_")],
        "operating": cli.commands,
        "configuration": Settings.model_fields,
    }.items():
        text = (ROOT / f"docs/{page}.md").read_text()
        assert not [name for name in names if not re.search(rf"`{name}\b", text)], page


def test_links_in_the_manual_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("plugins/*/README.md")]
    links = [page.parent / link for page in pages for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and not [link for link in links if not link.exists()]
