"""Prints the man page, from the commands' own help."""

import click

from ropewalk import __version__
from ropewalk.cli import cli


def roff(text):
    return "\\&" + " ".join(text.split()).replace("\\", "\\e").replace("-", "\\-")


def describe(command, name):
    context = click.Context(command, info_name=name)
    print(f".SS {roff(' '.join([name, *command.collect_usage_pieces(context)]))}\n{roff(command.help)}")
    for record in filter(None, (each.get_help_record(context) for each in command.params)):
        print(f".TP\n.B {roff(record[0])}\n{roff(record[1])}")
    for inner, each in getattr(command, "commands", {}).items():
        describe(each, f"{name} {inner}")


print(f'.TH ROPEWALK 1 "" "ropewalk {__version__}"')
print(".SH NAME\nropewalk \\- collect telecom measurement and usage records")
print(f".SH SYNOPSIS\n.B ropewalk\nCOMMAND [OPTIONS]\n.SH DESCRIPTION\n{roff(cli.help)}\n.SH COMMANDS")
for name, command in cli.commands.items():
    describe(command, name)
print(".SH EXIT STATUS\n2 means a wrong call or a bad configuration.\n.SH FILES")
for path, text in {
    "/etc/ropewalk": "The configuration: ropewalk.yaml, and conf.d with an example for each plugin.",
    "/usr/share/ropewalk/etc": "The configuration files as this version ships them.",
    "/var/lib/ropewalk": "The journal, and what the sinks write.",
    "/usr/share/doc/ropewalk": "The manual.",
}.items():
    print(f".TP\n.I {path}\n{roff(text)}")
