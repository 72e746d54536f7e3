"""Hints work when they are followed word for word.

The first tests provoke a hint, do what its text says, and expect success. The last ones read every message in the
source, and hold each command, flag, key and value that one names against what exists.
"""

import ast
import re
import shlex
from functools import cache
from pathlib import Path
from typing import get_args

import click
import pytest
import trustme
import yaml
from pydantic import BaseModel

from ropewalk.cli import cli
from ropewalk.config.model import Settings
from ropewalk.ground import options
from ropewalk.model.times import parse_moment
from ropewalk.plugins.registry import KINDS, Registry, closest, installed
from ropewalk_ebm.simulate import MADE_UP

ROOT = Path(__file__).parents[2]
VALUES = {
    "path": "folder",
    "listen": 0,
    "connect": 4737,
    "format": "ipdr",
    "host": "127.0.0.1",
    "user": "me",
    "password": "secret",
    "host_key": "SHA256:x",
    "brokers": 9092,
    "topic": "t",
    "url": "postgresql:///records",
    "version": 1,
    "mode": 0,
    "definitions": str(MADE_UP),
    "token": "sixteen characters",
    "hash_key": "sixteen characters",
    "tls": {"cert": "own.pem"},
}
"""What an operator fills in where a hint names a key."""


@cache
def everything():
    registry = Registry()
    assert not registry.load_all()
    return registry


def follow(hint, values, entry):
    """Does what a hint about a configuration says, knowing only its text."""

    def names(text):
        return re.split(", | and ", text)

    for plugins in re.findall(r"add ([\w, -]+?)(?: or [\w-]+)? to plugins", hint):
        values["plugins"] += names(plugins)
    for key, value in re.findall(r"(?:set|and|needs) `?(\w+): ([\w-]+)", hint):
        entry[key] = value
    for keys in re.findall(r"give it ([\w, ]+?)(?:, then|$)", hint, re.MULTILINE):
        entry |= {key: VALUES[key] for key in names(keys)}
    for key in re.findall(r"(?:needs|; give) (?:a )?(\w+)", hint):
        entry |= {key: VALUES[key]} if key in VALUES else {}
    if found := re.search(r"([\w-]+): unknown key; did you mean (\w+)\?", hint):
        entry[found[2]] = entry.pop(found[1])
    elif found := re.search(r"\.(\w+): no enabled .* did you mean ([\w-]+)\?", hint):
        entry[found[1]] = found[2]
    if found := re.search(r"no plugin ([\w-]+); .* write ([\w-]+) in its place", hint):
        values["plugins"] = [found[2] if name == found[1] else name for name in values["plugins"]]
    if found := re.search(r"plugin ([\w-]+) is not installed; did you mean ([\w-]+)\?", hint):
        values["plugins"] = [found[2] if name == found[1] else name for name in values["plugins"]]
    if found := re.search(r"(\w+): it has no value; give one, or take the key out", hint):
        del entry[found[1]]


def followed(terminal, plugins, section, entry):
    """What `check` says before and after."""
    values = {"plugins": list(plugins), section: {"console" if section == "services" else "a": (entry := dict(entry))}}
    before = terminal.check(values)
    assert before.code == 2
    follow(before.text, values, entry)
    return before, terminal.check(values)


IPDR = {"type": "ipdr", "listen": 0}
SFTP = {"type": "sftp"} | {key: VALUES[key] for key in ("format", "host", "user", "path")}


@pytest.mark.parametrize(
    ("plugins", "section", "entry"),
    [
        ([], "sources", {"type": "gpeh"}),
        (["gpeh"], "sources", {"type": "gpeh", "path": "in"}),
        (["inbox"], "sources", {"type": "ue-trace"}),
        ([], "sources", SFTP | {"type": "gpeh", "password": "x", "host_key": "x"}),
        ([], "sources", {"type": "dxt-tickets"}),
        (["dxt"], "sources", {"type": "dxt-events", "listen": 0}),
        ([], "sources", {"type": "dxt", "listen": 0}),
        (["dxt"], "sources", {"type": "dxt", "listen": 0}),
        ([], "sources", {"type": "inbox", "format": "gpeh", "path": "in"}),
        (["inbox"], "sources", {"type": "inbox", "format": "gphe", "path": "in"}),
        (["inbox", "dxt-tickets"], "sources", {"type": "inbox", "format": "dxt-tickets", "path": "in"}),
        ([], "sources", IPDR | {"type": "iprd"}),
        (["iprd"], "sources", IPDR),
        (["ipdr"], "sources", {"type": "ipdr"}),
        (["ebm"], "sources", {"type": "ebm", "definitions": str(MADE_UP)}),
        (["ipdr"], "sources", IPDR | {"keep-alive": 5}),
        (["ipdr"], "sources", IPDR | {"keepalive": None}),
        (["ipdr"], "sources", IPDR | {"tls": {}}),
        (["ipdr"], "sources", IPDR | {"proxies": "127.0.0.1"}),
        (["ipdr"], "sources", {"type": "ipdr", "connect": 4737, "proxy_protocol": True}),
        (["ipdr"], "sources", {"type": "ipdr", "connect": 4737, "discovery_listen": 4737}),
        (["ipdr", "sftp"], "sources", SFTP | {"host_key": "x"}),
        (["ipdr", "sftp"], "sources", SFTP | {"password": "x"}),
        (["pcapng"], "sinks", {"type": "pcapng", "path": "calls"}),
        ([], "sinks", {"type": "sqlite3"}),
        (["sqlite"], "sinks", {"type": "sqlite", "identities": "hash"}),
        (["console"], "services", {"listen": "0.0.0.0:9737"}),
        ([], "services", {"listen": 0}),
    ],
)
def test_one_hint_mends_the_configuration(terminal, plugins, section, entry):
    """It is only checked, so nothing is bound or dialled."""
    trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("own.pem")
    before, after = followed(terminal, plugins, section, entry)
    assert after.code == 0, f"{before.text}\n{after.text}"


def test_the_hint_for_each_installed_sink_enables_it(terminal):
    for name, sink in everything().sinks.items():
        needed = {key: VALUES[key] for key, field in sink.Options.model_fields.items() if field.is_required()}
        before, after = followed(terminal, [], "sinks", {"type": name, **needed})
        assert after.code == 0, f"{before.text}\n{after.text}"


@pytest.mark.parametrize("word", ["port", "pattern", "max_age", "timeout", "hosts_key2", "dir"])
def test_a_key_that_only_looks_like_another_gets_no_guess(word):
    assert closest(word, ["exporter", "after", "max_lag", "idle_timeout", "host_key", "done"]) is None


@pytest.mark.parametrize(
    "parse",
    [options.parse_duration, options.parse_size, options.parse_utc_offset, options.parse_endpoint, parse_moment],
)
def test_the_examples_of_a_value_are_accepted(parse):
    with pytest.raises(Exception, match="write") as raised:
        parse("?")
    text = str(raised.value).partition("write")[2].replace("HOST", "127.0.0.1").replace("IPv6", "::1")
    examples = re.findall(r"[^\s,\"]*\d[^\s,\"]*", text.replace("PORT", "1").removesuffix(" for 127.0.0.1"))
    assert len(examples) > 1
    assert all(parse(each) for each in examples)


def test_an_ipv6_address_in_quotes(terminal):
    text = "plugins: [ipdr]\nsources:\n  a:\n    type: ipdr\n    listen: {}\n"
    Path("c.yaml").write_text(text.format("[0::1]:4737"))
    example = terminal("check", "-c", "c.yaml").text.partition("as in ")[2]
    Path("c.yaml").write_text(text.format(example))
    assert "is valid" in terminal("check", "-c", "c.yaml").out


def test_the_hints_of_decode(terminal):
    terminal("simulate", "ipdr", "--out", "ipdr.bin", "--records", 3, "--mobile-records", 3)
    words = "decode", "ipdr", "ipdr.bin", "--to", "csv"
    refused = terminal(*words)
    assert (refused.code, refused.out) == (2, "")
    assert terminal(*words, *re.search("`(.*)`", refused.text)[1].split()).out.count("\n") == 4
    assert terminal(*words, "--out", "folder").code == 0

    assert "needs --out with a path" in terminal(*words[:-1], "sqlite", "--out", "-").text
    assert terminal(*words[:-1], "sqlite", "--out", "db").code == 0

    terminal("simulate", "ebm", "--out", "ebm.bin", "--records", 3)
    for file, pairs in {"ipdr.bin": [], "ebm.bin": ["-o", f"definitions={MADE_UP}"]}.items():
        format = re.search(r"use the format ([\w-]+)", terminal("decode", "gpeh", file).text)[1]
        assert terminal("decode", format, file, *pairs).code == 0

    terminal("simulate", "dxt-tickets", "--out", "dxt.bin", "--records", 50, "--version", 1, "--mode", 1)
    words = "decode", "dxt-tickets", "dxt.bin"
    assert "give version" in terminal(*words).text
    assert "are version and mode right?" in terminal(*words, "-o", "version=1").text
    assert terminal(*words, "-o", "version=1", "-o", "mode=1").code == 0


@pytest.mark.parametrize("format", ["ipdr", "ebm", "dxt-tickets"])
def test_the_hint_of_a_simulator(terminal, format):
    assert "or --out" in terminal("simulate", format).text
    assert terminal("simulate", format, "--out", "made.bin").code == 0
    assert Path("made.bin").stat().st_size


@cache
def messages():
    """Each text in the source that is no docstring, with its place. X stands for what is filled in."""
    found = []
    for path in [*ROOT.glob("core/ropewalk/**/*.py"), *ROOT.glob("plugins/*/ropewalk_*/**/*.py")]:
        nodes = [ast.parse(path.read_text())]
        while nodes:
            match node := nodes.pop():
                case ast.Expr(ast.Constant()):
                    pass
                case ast.JoinedStr(parts):
                    found.append(
                        (path, "".join(part.value if isinstance(part, ast.Constant) else "X" for part in parts))
                    )
                case ast.Constant(str(text)):
                    found.append((path, text))
                case _:
                    nodes += ast.iter_child_nodes(node)
    return [(str(path.relative_to(ROOT)), text) for path, text in found if " " in text and "\n" not in text.strip()]


def named(pattern, least):
    found = [(place, each) for place, text in messages() for each in re.findall(pattern, text)]
    assert len(found) >= least
    return found


@cache
def fields():
    """Every option of every part, by its key."""

    def within(annotation):
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            for key, field in annotation.model_fields.items():
                yield key, field
                yield from within(field.annotation)
        for part in get_args(annotation):
            yield from within(part)

    registry, found = everything(), {"type": []}
    parts = [*registry.source_types().values(), *(each for kind in KINDS for each in getattr(registry, kind).values())]
    for model in [Settings, *(part.Options for part in parts)]:
        for key, field in within(model):
            found.setdefault(key, []).append(field)
    return found


def test_each_command_that_a_message_names_exists_with_its_flags():
    for place, line in named(r"`(?:sudo )?ropewalk ([a-z][^`]*)`", 10):
        command, words = cli, shlex.split(line)
        while isinstance(command, click.Group) and words and words[0] in command.commands:
            command = command.commands[words.pop(0)]
        assert command is not cli, f"{place}: {line}"
        flags = {flag for parameter in command.params for flag in parameter.opts}
        assert {word for word in words if word.startswith("-")} <= flags, f"{place}: {line}"
        assert "--sink" in words or command.name != "replay" or "--since" not in words, f"{place}: {line}"


def test_each_key_and_choice_that_a_message_names_exists():
    verbs = r"(?:^|[;,.] |or |and )(?:[Ss]et|[Rr]aise|[Ll]ower|[Ww]iden|[Ss]ee|[Cc]heck|it needs) `?"
    for place, key in named(verbs + r"((?:journal\.|rejects\.|tls\.)\w+|[a-z]+_\w+)", 10):
        assert key.rpartition(".")[2] in fields(), f"{place}: {key}"
    for place, (key, value) in named(r"(?:[Ss]et `?|needs `?)([a-z_]+): ([a-z]+)\b", 5):
        assert key in fields(), f"{place}: {key}"
        choices = [choice for field in fields()[key] for choice in options.choices_of(field.annotation)]
        assert not choices or yaml.safe_load(value) in choices, f"{place}: {key}: {value}"


def test_each_plugin_and_format_that_a_message_names_exists():
    for place, names in named(r"add ([a-z0-9-]+)(?: or ([a-z0-9-]+))? to plugins", 2):
        assert set(filter(None, names)) <= set(installed()), place
    for place, name in named(r"use the format ([a-z-]+)", 4):
        assert name in everything().formats, place
