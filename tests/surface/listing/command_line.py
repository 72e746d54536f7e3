"""The commands, with their arguments and flags."""

import re
from pathlib import Path

import click
from click.testing import CliRunner
from registered import classes

from ropewalk.cli import cli


def output_of(*words):
    """Runs a command in this process, which saves starting Python each time."""
    done = CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def entries():
    yield from _command("command ropewalk", cli, None)
    # A simulator's flags are made when it runs. Their defaults and choices are listed under `config simulator`.
    for name in classes("simulator"):
        command = f"command ropewalk simulate {name}"
        yield command, {}
        for line in re.findall(r"^  (-\S+(?: \S+)*)", output_of("simulate", name, "--help"), re.MULTILINE):
            flags, value = re.match(r"((?:-[\w-]+(?:, | / )?)+)(.*)", line).groups()
            for flag in re.findall(r"-[\w-]+", flags):
                yield f"{command} {flag}", {"takes_value": bool(value)}


def _command(name, command, parent):
    context = click.Context(command, parent, **command.context_settings)
    arguments = []
    for parameter in command.get_params(context):
        facts = _facts(parameter)
        if isinstance(parameter, click.Argument):
            arguments.append(parameter)
            # Users never type an argument's name, so it is known by its place.
            yield f"{name} <{len(arguments)}>", facts
        else:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"{name} {flag}", facts | {"takes_value": not parameter.is_flag}
    yield name, {}
    if isinstance(command, click.Group):
        for word in command.list_commands(context):
            yield from _command(f"{name} {word}", command.get_command(context, word), context)


def _facts(parameter):
    default = parameter.default
    facts = {
        "required": parameter.required,
        "repeats": parameter.multiple or parameter.nargs == -1,
        "variable": parameter.envvar,
        "choices": list(getattr(parameter.type, "choices", ())),
        "at_least": getattr(parameter.type, "min", None),
        "at_most": getattr(parameter.type, "max", None),
        "default": str(default) if type(default) in (str, int, float) or isinstance(default, Path) else None,
    }
    return {name: fact for name, fact in facts.items() if fact is not False and fact not in (None, [])}
