"""The manual's commands, queries and configurations, run as they are written, on simulated traffic.

Only ports and absolute paths are replaced. The tutorial has a test of its own, and so has the .deb.
"""

import gzip
import os
import re
import shutil
import sqlite3
import subprocess
import sys
from contextlib import chdir, closing
from pathlib import Path

import duckdb
import pytest
import yaml

from helpers.commands import ropewalk
from helpers.pcap_wire import packets, pcap
from ropewalk.config.model import Config
from ropewalk.plugins.registry import installed
from ropewalk.testing import Appliance, wait_until
from ropewalk_ebm.simulate import MADE_UP

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("plugins/*/README.md"))]
PAGES.remove(ROOT / "docs/tutorial.md")
PORTS = {"4737": "cmts", "4738": "backup", "7000": "probes", "7100": "sapc"}
DAY = "2026-03-14"


def examples(language):
    """Each with its page."""
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return [(str(page.relative_to(ROOT)), text) for page in PAGES for text in pattern.findall(page.read_text())]


def simulate(*arguments):
    done = ropewalk("simulate", *arguments)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    """A running collector that has had some of everything, in a folder with the files that the manual names."""
    folder = tmp_path_factory.mktemp("manual")
    inbox = {"type": "inbox", "settle": 0, "poll": "200ms"}
    sources = {
        "cmts": {"type": "ipdr", "listen": 0},
        "backup": {"type": "ipdr", "listen": 0},
        "probes": {"type": "dxt", "listen": 0},
        "sapc": {"type": "ebm", "listen": 0, "definitions": str(MADE_UP)},
        "rnc": inbox | {"format": "gpeh", "path": "gpeh", "include": "*.gz", "definitions": "gpeh/definitions"},
        "traces": inbox | {"format": "ue-trace", "path": "traces"},
    }
    # One period is whole, whichever subfile a subscriber's calls fall into, and the other is not.
    simulate("gpeh", "--out", folder / "gpeh", "--periods", 2)
    max(folder.glob("gpeh/*Mp2*")).unlink()
    simulate("ue-trace", "--out", folder / "traces")
    (folder / "traces/stray.txt").write_text("This is no trace.")
    simulate("gpeh", "--out", folder / "rop", "--calls", 5)
    shutil.copy(MADE_UP, folder / "sapc_ebm.xml")
    for format, name in (("ipdr", "stream.bin"), ("ebm", "sapc.bin")):
        simulate(format, "--out", folder / name, "--records", 50)
    for name in ("before.bin", "after.bin"):
        shutil.copy(folder / "stream.bin", folder / name)
    for name in ("usage.xdr", "usage.xml"):
        ropewalk("decode", "ipdr", folder / "stream.bin", "--to", "ipdr-document", "--out", folder / name)
    (folder / "session.pcapng").write_bytes(pcap(packets((folder / "stream.bin").read_bytes(), (40000, 4737))))
    capture = pcap(packets((folder / "sapc.bin").read_bytes(), (40000, 7100)))
    (folder / "busy-host.pcap.gz").write_bytes(gzip.compress(capture))
    sinks = {"db": {"type": "sqlite"}, "lake": {"type": "parquet", "path": "lake", "roll_age": "500ms"}}
    plugins = ["dxt-tickets", "dxt-events", "ebm", "gpeh", "ue-trace", "ipdr", "inbox", "sqlite", "parquet"]
    with Appliance(folder, plugins=plugins, sources=sources, sinks=sinks) as box:
        box.start()
        for version in (1, 2, 3, 4):
            start = ["--version", version, "--start", f"{DAY}T12:00", "--records", 100]
            simulate("dxt-tickets", "--connect", box.address("probes"), *start)
        for format, source in (("dxt-events", "probes"), ("ebm", "sapc"), ("ipdr", "cmts")):
            simulate(format, "--connect", box.address(source), "--records", 500)
        wait_until(lambda: box.count("files") == 7)
        box.settle()
        yield box


@pytest.mark.timeout(600)
def test_commands_and_queries(box):
    """As one test, since the collector takes a while to fill."""
    with closing(sqlite3.connect(box.state_dir / "records.db")) as db, chdir(box.state_dir), duckdb.connect() as lake:
        for page, text in examples("sql"):
            for query in filter(str.strip, text.split(";\n")):
                if "-- ClickHouse" not in query:
                    assert (lake if "-- DuckDB" in query else db).execute(query).fetchall(), f"{page}: {query}"

    env = os.environ | {"ROPEWALK_CONFIG": str(box.path)}
    env["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), env["PATH"]])
    lines = [(page, line) for page, text in examples("sh") for line in text.split("\n") if line.startswith("ropewalk ")]
    assert len(lines) > 20
    for page, line in lines:
        line = re.sub(r"--connect (\d+)", lambda found: f"--connect {box.address(PORTS[found[1]])}", line)
        line = re.sub(r"--rate \d+", r"\g<0> --records 50", line)
        done = subprocess.run(line, shell=True, cwd=box.folder, env=env, capture_output=True, text=True, timeout=120)
        # The stray file's reject is sent again with the rest, and stays one.
        remains = line.startswith("ropewalk replay --sink")
        assert done.returncode == remains, f"{page}: {line}\n{done.stdout[-1000:]}{done.stderr}"


@pytest.mark.parametrize(("page", "text"), examples("yaml"), ids=[page for page, _ in examples("yaml")])
def test_configurations(tmp_path, monkeypatch, tool, page, text):
    """They are only checked, so nothing is bound or dialled."""
    values = yaml.safe_load(text.replace("/etc/ropewalk/", f"{tmp_path}/"))
    for name in ("hash.key", "postgres.password", "console.token"):
        (tmp_path / name).write_text("sixteen characters")
    if re.search(r"\.pem|rnc\.key", text):
        new = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test", "-keyout", "rnc.key"]
        subprocess.run([tool("openssl"), *new, "-out", "kafka-ca.pem"], cwd=tmp_path, check=True, capture_output=True)
        pem = (tmp_path / "rnc.key").read_text() + (tmp_path / "kafka-ca.pem").read_text()
        (tmp_path / "console.pem").write_text(pem)
    monkeypatch.setenv("KAFKA_PASSWORD", "secret")
    (tmp_path / "ropewalk.yaml").write_text(yaml.safe_dump({"plugins": list(installed())} | values))
    config = Config.load(tmp_path / "ropewalk.yaml", tmp_path)
    assert [*config.sources, *config.sinks] == [*values.get("sources", ()), *values.get("sinks", ())]
