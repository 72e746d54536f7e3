"""`ropewalk demo`: the real daemon, and a simulator of every installed format, on loopback."""

import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import numpy as np
import yaml

from ropewalk.config.faults import checked
from ropewalk.daemon.control import ask_status
from ropewalk.formats.simulators import DEMO_SUBSCRIBER, Population
from ropewalk.ground import logs
from ropewalk.ground.errors import RopewalkError
from ropewalk.plugins.registry import Registry
from ropewalk.sinks.base import SinkContext

_MARK = "# Written by ropewalk demo, which empties this folder at each run.\n"
_SUBSCRIBER = Population(np.array([DEMO_SUBSCRIBER])).imsi[0]


def _emptied(folder: Path | None) -> Path:
    if folder is None:
        return Path(tempfile.mkdtemp(prefix="ropewalk-demo-"))
    config = folder / "ropewalk.yaml"
    if folder.exists() and any(folder.iterdir()):
        if not (config.is_file() and config.read_text(errors="replace").startswith(_MARK)):
            raise RopewalkError(f"{folder} holds files that are not a demo's; give an empty or new folder")
        if ask_status(folder.absolute() / "state"):
            raise RopewalkError(f"a daemon still runs in {folder}")
        shutil.rmtree(folder)
    folder.mkdir(parents=True, exist_ok=True)
    config.write_text(_MARK)
    return folder.absolute()


def _status_when(folder: Path, daemon: "subprocess.Popen[bytes]", holds: Callable[[Any], bool]) -> dict[str, Any]:
    end = time.monotonic() + 60
    while daemon.poll() is None and time.monotonic() < end:
        if (status := ask_status(folder / "state")) and holds(status):
            return status
        time.sleep(0.1)
    raise RopewalkError(f"the demo's daemon did not get on; its log says:\n{(folder / 'daemon.log').read_text()}")


def _settled() -> Callable[[Any], bool]:
    """Whether all is delivered, and nothing new has come for a second."""
    seen: dict[int, float] = {}

    def settled(status: Any) -> bool:
        quiet = time.monotonic() - seen.setdefault(status["journal"]["chunks"], time.monotonic()) > 1
        return quiet and not any(sink["lag"]["chunks"] for sink in status["sinks"].values())

    return settled


def _stay(status: dict[str, Any], daemon: "subprocess.Popen[bytes]") -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt, subprocess.TimeoutExpired):
        for name, service in status["services"].items():
            click.echo(f"\nThe {name} is at {service['address'] or service['error']}")
        click.echo(f"Look up the subscriber {_SUBSCRIBER}. It stays up for an hour; Ctrl-C stops it.")
        daemon.wait(3600)


def run_demo(given: Path | None, keep: bool = False) -> None:
    logs.set_up("warning", stamped=False)
    registry = Registry()
    registry.load_all()
    sink = next((each for each in registry.sinks.values() if each.demo_options() is not None), None)
    if sink is None:
        raise RopewalkError("the demo needs a sink that can show its rows; install the sqlite plugin")
    folder = _emptied(given)
    players = [(each, source) for each in registry.simulators.values() if (source := each.demo_source(folder))]
    players = [(each, source) for each, source in players if source[1]["type"] in registry.source_types()]
    if not players:
        raise RopewalkError("the demo needs a format with a simulator; install one, such as the ipdr plugin")
    sources: dict[str, dict[str, Any]] = {}
    for _, (name, values) in players:
        sources.setdefault(name, {}).update(values)
    sink_options = dict(sink.demo_options() or {})
    config = {
        "state_dir": "state",
        "plugins": [name for name, kinds in registry.provided.items() if keep or not kinds["services"]],
        "services": {name: dict(each.demo_options()) for name, each in registry.services.items() if keep},
        "sources": sources,
        "sinks": {"db": {"type": sink.name, **sink_options}},
    }
    path = folder / "ropewalk.yaml"
    path.write_text(_MARK + yaml.safe_dump(config, sort_keys=False))

    click.echo(f"Starting the daemon: ropewalk run -c {path}")
    with (folder / "daemon.log").open("wb") as log:
        daemon = subprocess.Popen([sys.executable, "-P", "-m", "ropewalk", "run", "-c", path], stderr=log)
    try:
        status = _status_when(folder, daemon, lambda now: all(any(each.values()) for each in now["services"].values()))
        for simulator, (name, _) in players:
            address = next(iter(status["sources"][name]["listen"]), None)
            options = checked(simulator.Options, simulator.demo_options(folder, address), folder)
            click.echo(f"  {simulator.name}: {simulator(options).run()}")
        status = _status_when(folder, daemon, _settled())
        if keep:
            _stay(status, daemon)
            return
    finally:
        daemon.terminate()
        daemon.wait()

    overview = sink(checked(sink.Options, sink_options, folder / "state"), SinkContext("db", None)).overview()
    click.echo("\nThe daemon has stopped. This is what arrived:")
    for table, count in overview.rows.items():
        click.echo(f"  {count:>8,}  {table}")
    click.echo("\nQuery it like this:")
    for command, output in overview.commands:
        click.echo(f"\n$ {command}\n{output}")
    words = ["trace", "-c", str(path), _SUBSCRIBER]
    click.echo(f"\nOne subscriber, across all formats:\n\n$ {shlex.join(['ropewalk', *words])}")
    subprocess.run([sys.executable, "-P", "-m", "ropewalk", *words], check=False)
