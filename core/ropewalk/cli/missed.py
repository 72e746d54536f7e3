"""`ropewalk status --acknowledge-missed`."""

from pathlib import Path

import click

from ropewalk.cli.replay import act_as_owner
from ropewalk.config.model import load_document, settings_of
from ropewalk.daemon.control import ask_status
from ropewalk.delivery.missed import acknowledge
from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.wording import counted


def acknowledge_missed(config: Path, state_dir: Path | None) -> None:
    folder = settings_of(load_document(config, state_dir)).state_dir
    status = ask_status(folder)
    if not status:
        raise RopewalkError(f"no daemon runs on {folder}, and only it knows what the sinks have missed; start it first")
    act_as_owner(folder)
    missed = {name: sink["missed"] for name, sink in status["sinks"].items() if sink["missed"]}
    for name, count in missed.items():
        acknowledge(folder, name, status["journal"]["id"], count)
        click.echo(f"acknowledged for sink {name}: {counted(count, 'missed record')} in all")
    if not missed:
        click.echo("no sink has missed a record")
