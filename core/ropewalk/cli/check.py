"""`ropewalk check`: an error for what keeps the daemon from starting, and a warning for what would fail later."""

from pathlib import Path

import click

from ropewalk.config.model import Config
from ropewalk.ground import logs
from ropewalk.ground.wording import counted


def check_configuration(path: Path, state_dir: Path | None) -> None:
    logs.set_up(stamped=False)
    config = Config.load(path, state_dir)
    config.load_formats()
    concerns = config.concerns
    click.echo(f"{path} is valid" + f", with {counted(len(concerns), 'warning')}" * bool(concerns))
    for kind, entries in (("source", config.sources), ("sink", config.sinks)):
        for name, entry in entries.items():
            click.echo(f"  {kind} {name}: {entry.type.name}")
    for each in concerns:
        click.echo(f"warning: {logs.printable(each.text)}\n  {logs.printable(each.advice)}")
