"""The `ropewalk` command. Each subcommand imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from ropewalk import __version__
from ropewalk.ground.errors import RopewalkError

Command = TypeVar("Command", bound=Callable[..., Any])

_PATH = click.Path(path_type=Path)
_SYSTEM_CONFIG = Path("/etc/ropewalk/ropewalk.yaml")


def _configured(command: Command) -> Command:
    state = click.option("--state-dir", type=_PATH, help="Use this in place of the file's state_dir.")
    config = click.option(
        "-c",
        "--config",
        type=_PATH,
        default=_SYSTEM_CONFIG,
        envvar="ROPEWALK_CONFIG",
        metavar="FILE",
        help=f"The configuration. Default: $ROPEWALK_CONFIG, or {_SYSTEM_CONFIG}.",
    )
    return config(state(command))


_pairs = click.option("-o", "--option", "pairs", multiple=True, metavar="KEY=VALUE", help="An option of the format.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="ropewalk")
def cli() -> None:
    """Collects telecom measurement and usage records, and stores each once, as typed rows."""


@cli.command()
@_configured
def run(config: Path, state_dir: Path | None) -> None:
    """Run the collector in the foreground.

    SIGTERM stops it cleanly, and SIGHUP reloads the configuration.
    """
    from ropewalk.config.model import Config
    from ropewalk.daemon.main import AGAIN, run_daemon
    from ropewalk.ground import logs

    logs.set_up()
    environment = dict(os.environ)
    code = run_daemon(lambda: Config.load(config, state_dir))
    if code == AGAIN:
        os.execve(sys.executable, sys.orig_argv, environment)
    sys.exit(code)


@cli.command()
@_configured
@click.option("--before-start", is_flag=True, help="Fail only for what keeps the daemon from starting.")
def check(config: Path, state_dir: Path | None, before_start: bool) -> None:
    """Validate the configuration and the files that it names.

    The status is 2 if the daemon could not start, or a store's `keep` could mean two things. What would fail later,
    or never collect, is a warning.
    """
    from ropewalk.cli.check import check_configuration

    check_configuration(config, state_dir, before_start=before_start)


@cli.command()
@_configured
def reload(config: Path, state_dir: Path | None) -> None:
    """Have the daemon read its configuration again, and say how that went."""
    from ropewalk.cli.reload import reload_daemon

    reload_daemon(config, state_dir)


@cli.command()
@_configured
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--nagios", is_flag=True, help="Act as a Nagios check: 0 is OK, 1 warning, 2 critical and 3 unknown.")
@click.option("--acknowledge-missed", "acknowledge", is_flag=True, help="Clear the problem of missed records.")
def status(config: Path, state_dir: Path | None, as_json: bool, nagios: bool, acknowledge: bool) -> None:
    """Say whether all is well and what to do, then show sources, peers, rejects and each sink's lag.

    Without --nagios, the status is 0 if the daemon is running, and 3 if it is not.
    """
    if acknowledge:
        from ropewalk.cli.missed import acknowledge_missed

        acknowledge_missed(config, state_dir)
        return
    from ropewalk.cli.status import show_status

    sys.exit(show_status(config, state_dir, as_json, nagios))


@cli.command()
@click.argument("format")
@click.argument("files", nargs=-1, type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@_pairs
@click.option("--to", "sink", default="jsonl", metavar="SINK", help="The sink to write with. Default: jsonl.")
@click.option("--out", type=_PATH, help="The file or folder to write. Default: standard output.")
@click.option("-s", "--sink-option", "sink_pairs", multiple=True, metavar="KEY=VALUE", help="An option of the sink.")
@click.option("--port", "ports", multiple=True, type=click.IntRange(1, 65535), help="Of a capture, only this TCP port.")
def decode(
    format: str,
    files: tuple[str, ...],
    pairs: tuple[str, ...],
    sink: str,
    out: Path | None,
    sink_pairs: tuple[str, ...],
    ports: tuple[int, ...],
) -> None:
    """Decode files, recorded streams or captures, with no configuration.

    A file may be a tar or zip archive, and compressed with gzip, bzip2, xz or zstd; its content tells which.
    With no file, or with -, standard input is read. The status is 1 if anything was rejected.
    """
    from ropewalk.cli.decode import decode_files

    sys.exit(decode_files(format, files, pairs, sink, out, sink_pairs, ports))


@cli.command()
@click.argument("format")
@click.argument("files", nargs=-1, type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@_pairs
@click.option("--table", "patterns", multiple=True, metavar="PATTERN", help="Only these tables.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def describe(
    format: str, files: tuple[str, ...], pairs: tuple[str, ...], patterns: tuple[str, ...], as_json: bool
) -> None:
    """List a format's tables and columns, with units and descriptions.

    Where the data itself declares its tables, as in IPDR, give files to see those too.
    """
    from ropewalk.cli.describe import describe_format

    describe_format(format, files, pairs, patterns, as_json)


@cli.command(context_settings={"ignore_unknown_options": True, "help_option_names": []})
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED, metavar="FORMAT [OPTIONS]")
def simulate(arguments: tuple[str, ...]) -> None:
    """Play the other end of a format, live or into files."""
    from ropewalk.cli.simulate import simulate_format

    simulate_format(arguments)


@cli.command()
@click.option("--dir", "folder", type=_PATH, help="Where to keep its files. Default: a new temporary folder.")
@click.option("--keep", is_flag=True, help="Stay up with the console, until Ctrl-C or for an hour.")
def demo(folder: Path | None, keep: bool) -> None:
    """Run the collector against simulated peers, and show what arrived."""
    from ropewalk.cli.demo import run_demo

    run_demo(folder, keep)


@cli.command()
@_configured
@click.option("--sink", "sinks", multiple=True, metavar="NAME", help="Only this sink. Default: all.")
@click.option("--since", metavar="TIME", help="Send again what arrived from this time on, or this long ago (2h).")
@click.option("--until", metavar="TIME", help="Send again what arrived up to this time.")
@click.option("--wait", default="10m", metavar="DURATION", help="How long to wait for the daemon. Default: 10m.")
def replay(
    config: Path, state_dir: Path | None, sinks: tuple[str, ...], since: str | None, until: str | None, wait: str
) -> None:
    """Decode rejects again, or send a stretch of the journal to a sink again.

    It works with the daemon running or stopped. The status is 1 if rejects remain.
    """
    from ropewalk.cli.replay import replay_to_sinks

    sys.exit(replay_to_sinks(config, state_dir, sinks, since, until, wait))


@cli.command()
@_configured
@click.option("--out", type=_PATH, required=True, metavar="DIR", help="A new or empty folder for the backup.")
def backup(config: Path, state_dir: Path | None, out: Path) -> None:
    """Copy the configuration and the state directory, with the daemon running or stopped."""
    from ropewalk.cli.backup import back_up

    back_up(config, state_dir, out)


@cli.command()
@click.argument("folder", type=_PATH, metavar="DIR")
@_configured
@click.option("--check", "only_check", is_flag=True, help="Only say whether the backup is whole.")
def restore(folder: Path, config: Path, state_dir: Path | None, only_check: bool) -> None:
    """Put a backup into an empty state directory.

    If the configuration file does not exist, the backup's is put there too.
    """
    from ropewalk.cli.backup import restore_backup

    restore_backup(folder, config, state_dir, only_check)


@cli.command()
@_configured
@click.option("--since", metavar="TIME", help="From the hour of this time on, or of this long ago (2h).")
@click.option("--until", metavar="TIME", help="The hours that begin before this time.")
@click.option("--by", type=click.Choice(["hour", "day", "origin"]), help="A line for each. Days are those of UTC.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON Lines.")
@click.option("--verify", "verifying", is_flag=True, help="Also count the rows in each store.")
@click.option(
    "--accept", "accepted", metavar="SINK", help="Take this sink's rows as right, for later runs of --verify."
)
def audit(**arguments: Any) -> None:
    """Show where every record went, for each source and sink.

    It works with the daemon running or stopped. The status is 1 if the ledger does not balance, or a store differs.
    """
    from ropewalk.cli.audit import show_audit

    sys.exit(show_audit(**arguments))


@cli.command()
@click.argument("identity")
@_configured
@click.option(
    "--db",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A SQLite file. It needs no configuration, unless it holds hashes.",
)
@click.option("--sink", metavar="NAME", help="The sink to ask. Default: the first that can be asked.")
@click.option("--since", metavar="TIME", help="From this time on, or from this long ago (2h).")
@click.option("--until", metavar="TIME", help="Up to this time.")
@click.option("--limit", type=click.IntRange(1), default=10_000, help="Show the latest so many. Default: 10000.")
@click.option("--decode", is_flag=True, help="Decode layer-3 messages in full, which takes some seconds.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON Lines.")
@click.option("--pcapng", type=_PATH, metavar="FILE", help="Write a capture for Wireshark; - is standard output.")
def trace(**arguments: Any) -> None:
    """Show one subscriber across all formats, in time order.

    IDENTITY is an IMSI, a phone number, an IMEI, an IP address or a cable modem's MAC address. Where that is not
    clear, put imsi:, msisdn:, imei: or mac: before it. The status is 1 if nothing is found.
    """
    from ropewalk.cli.trace import show_trace

    sys.exit(show_trace(**arguments))


@cli.command()
@click.argument("sink")
@_configured
@click.option("--table", "patterns", multiple=True, metavar="PATTERN", help="Only these tables.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON Lines, one for each column.")
def privacy(sink: str, config: Path, state_dir: Path | None, patterns: tuple[str, ...], as_json: bool) -> None:
    """List which columns a sink gets hashed, which it does not get, and which it gets in clear."""
    from ropewalk.cli.privacy import show_privacy

    show_privacy(sink, config, state_dir, patterns, as_json)


@cli.command()
@click.argument("action", type=click.Choice(["list", "retire", "acknowledge"]), default="list")
@click.argument("names", nargs=-1, metavar="[NODE]...")
@_configured
@click.option("--source", metavar="NAME", help="Only this source. Default: all.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON Lines.")
def nodes(**arguments: Any) -> None:
    """List the nodes that send, retire one, or acknowledge losses.

    `retire NODE` forgets a node that is gone for good. `acknowledge` takes the counts of lost records out of `status`,
    for the nodes that you name or for all. Each works with the daemon running or stopped.
    """
    from ropewalk.cli.nodes import manage_nodes

    manage_nodes(**arguments)


@cli.group(invoke_without_command=True)
@click.pass_context
def plugins(context: click.Context) -> None:
    """List the installed plugins."""
    if context.invoked_subcommand is None:
        from ropewalk.cli.plugins import list_plugins

        list_plugins()


@plugins.command("show")
@click.argument("name")
def show_plugin(name: str) -> None:
    """Print a plugin's options as sample configuration."""
    from ropewalk.cli.plugins import print_sample

    print_sample(name)


@plugins.command("new")
@click.argument("name")
@click.option("--kind", type=click.Choice(["format", "sink"]), default="format", help="Default: format.")
@click.option("--dir", "folder", type=_PATH, help="Where to write it. Default: ropewalk-NAME.")
def new_plugin(name: str, kind: str, folder: Path | None) -> None:
    """Write a working, tested package for a plugin of your own."""
    from ropewalk.cli import scaffold

    scaffold.new_plugin(name, kind, folder)


@plugins.command("install")
@click.argument("packages", nargs=-1, required=True)
@click.option("--offline", is_flag=True, help="Ask no index. What a wheel needs is looked for beside it.")
def install_plugin(packages: tuple[str, ...], offline: bool) -> None:
    """Install or upgrade plugins, from wheels or by package name."""
    from ropewalk.cli.packages import install

    install(packages, offline)


@plugins.command("uninstall")
@click.argument("name")
@_configured
def uninstall_plugin(name: str, config: Path, state_dir: Path | None) -> None:
    """Remove a third party's plugin, unless the configuration enables it."""
    from ropewalk.cli.packages import uninstall

    uninstall(name, config)


def main() -> None:
    # Nothing here multiplies large matrices, and each idle BLAS thread costs start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # With an allocator of its own, Arrow would hold on to memory that NumPy and SQLite have to get anew.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # Likewise for a worker's two threads, of which one frees what the other has got.
    os.environ.setdefault("MALLOC_ARENA_MAX", "1")
    # Python's last search for garbage takes a sixth of a short command's time, and frees only what the exit frees too.
    atexit.register(gc.freeze)
    try:
        cli(prog_name="ropewalk")
    except RopewalkError as error:
        from ropewalk.ground.logs import printable

        for line in str(error).split("\n"):
            click.echo(f"error: {printable(line)}", err=True)
        sys.exit(2)
