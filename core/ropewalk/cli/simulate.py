"""`ropewalk simulate`: a simulator's declared options are its flags."""

import inspect
from collections.abc import Sequence
from typing import Any, get_origin

import click

from ropewalk.cli.pairs import from_pairs
from ropewalk.cli.plugins import shown_default
from ropewalk.formats.simulators import Simulator
from ropewalk.ground import logs
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.options import choices_of
from ropewalk.plugins.registry import Registry


def _flags(simulator: type[Simulator]) -> list[click.Parameter]:
    flags: list[click.Parameter] = []
    for name, field in simulator.Options.model_fields.items():
        flag, default = name.replace("_", "-"), shown_default(field)
        text = " ".join((field.description or "").split()) + (f" Default: {default}." if default else "")
        if field.annotation is bool:
            flags.append(click.Option([f"--{flag}/--no-{flag}"], default=None, help=text))
        else:
            metavar = "|".join(map(str, choices_of(field.annotation))) or "VALUE"
            many = get_origin(field.annotation) is tuple
            flags.append(click.Option([f"--{flag}"], multiple=many, metavar=metavar, help=text))
    return [*flags, click.Option(["-o", "pairs"], multiple=True, metavar="KEY=VALUE", help="Any of these, by name.")]


def simulate_format(arguments: Sequence[str]) -> None:
    logs.set_up(stamped=False)
    registry = Registry()
    if not arguments or arguments[0].startswith("-"):
        registry.load_all()
        click.echo("Usage: ropewalk simulate FORMAT [OPTIONS]\n\nFORMAT --help shows a simulator's options.\n")
        for name, each in sorted(registry.simulators.items()):
            click.echo(f"  {name:<13}{(inspect.getdoc(each) or '').partition(chr(10))[0]}")
        raise SystemExit(0 if arguments[:1] in (("-h",), ("--help",)) else 2)
    simulator: type[Simulator] = registry.find("simulators", arguments[0])

    def play(pairs: Sequence[str], **flags: Any) -> None:
        given = {
            name: ",".join(value) if isinstance(value, tuple) else value
            for name, value in flags.items()
            if value not in (None, ())
        }
        try:
            click.echo(simulator(from_pairs(simulator.Options, pairs, given)).run())
        except OSError as error:
            raise RopewalkError(explain(error)) from None

    settings = {"help_option_names": ["-h", "--help"], "max_content_width": 110}
    command = click.Command(simulator.name, settings, play, _flags(simulator), inspect.getdoc(simulator))
    command.main(list(arguments[1:]), prog_name=f"ropewalk simulate {simulator.name}")
