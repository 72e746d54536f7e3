"""`ropewalk check`: an error for what keeps the daemon from starting, and a warning for what would fail later."""

import os
import pwd
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import click

from ropewalk.config.model import Config
from ropewalk.ground import logs
from ropewalk.ground.access import unwritable
from ropewalk.ground.concerns import Concern
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.retention import Retention, UnclearAge
from ropewalk.ground.wording import counted

_PATIENCE = 10
"""Seconds for a look at one part's folders. systemd runs this before each start, which a dead mount must not stop."""


def check_configuration(path: Path, state_dir: Path | None, *, before_start: bool = False) -> None:
    logs.set_up(stamped=False)
    config = Config.load(path, state_dir)
    config.load_formats()
    config.refuse_what_cannot_start()
    concerns = [*config.concerns, *_as_the_daemon(config), *foreseen(config)]
    # An operator's own unit may run `check` with no flag, and an upgrade must not stop that collector.
    is_refused = _has_unclear_keep(config) and not (before_start or os.getenv("SYSTEMD_EXEC_PID") == str(os.getpid()))
    click.echo(
        f"{path} {'was read' if is_refused else 'is valid'}"
        + f", with {counted(len(concerns), 'warning')}" * bool(concerns)
    )
    for kind, entries in (("source", config.sources), ("sink", config.sinks)):
        for name, entry in entries.items():
            click.echo(f"  {kind} {name}: {entry.type.name}")
    for each in concerns:
        click.echo(f"warning: {logs.printable(each.text)}\n  {logs.printable(each.advice)}")
    if is_refused:
        raise RopewalkError("a `keep` could mean two things. The collector starts with it, but deletes nothing there")


def _has_unclear_keep(config: Config) -> bool:
    options = [*(sink.options for sink in config.sinks.values()), *(each.options for each in config.sources.values())]
    stores = [each for each in options if isinstance(each, Retention)]
    return any(isinstance(age, UnclearAge) for store in stores for age in store.keep.values())


def foreseen(config: Config) -> Iterator[Concern]:
    """What the parts would meet on this machine."""
    looks: dict[str, Callable[[], Iterable[Concern]]] = {
        "The state directory": partial(unwritable, config.state_dir, is_folder=True)
    }
    for name, source in config.sources.items():
        looks[f"Source {name}"] = partial(source.type.foresee, source.options)
    for name, sink in config.sinks.items():
        if isinstance(path := getattr(sink.options, "path", None), Path):
            looks[f"Sink {name}"] = partial(unwritable, path)
    for subject, look in looks.items():
        yield from (each.about(subject) for each in dict.fromkeys(_in_time(look)))


def _in_time(look: Callable[[], Iterable[Concern]]) -> list[Concern]:
    found: list[Concern] = []

    def gather() -> None:
        try:
            found.extend(look())
        except Exception as error:
            found.append(Concern(f"it could not be checked: {explain(error)}", "Look at `ropewalk status` later."))

    thread = threading.Thread(target=gather, daemon=True)
    thread.start()
    thread.join(_PATIENCE)
    if thread.is_alive():
        advice = "If it is a mount, make sure that its server answers."
        return [*found, Concern(f"its folder could not be looked through in {_PATIENCE} seconds.", advice)]
    return found


def _as_the_daemon(config: Config) -> list[Concern]:
    """Root may read everything, so from here on this process is the owner of the state directory."""
    user = None
    with suppress(OSError, KeyError):
        if os.geteuid() == 0 and (owner := config.state_dir.stat().st_uid):
            entry = pwd.getpwuid(owner)
            os.initgroups(entry.pw_name, entry.pw_gid)
            os.setgid(entry.pw_gid)
            os.setuid(owner)
            user = entry.pw_name
    try:
        if user:
            Config.load(config.document.path, config.state_dir).load_formats()
    except (RopewalkError, OSError) as error:
        text = f"The daemon's user {user} cannot use the configuration: {'; '.join(str(error).splitlines())}"
        return [Concern(text, f"Let {user} read that file, and enter the folders above it.")]
    return []
