"""`ropewalk backup` and `ropewalk restore`."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from ropewalk.backup.making import make_backup
from ropewalk.backup.manifest import CONFIG, DEFINITIONS, Manifest
from ropewalk.backup.restoring import differing_config, restore_config, restore_state
from ropewalk.config.model import load_document, settings_of
from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.logs import printable


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        hint = "; run it with sudo" * isinstance(error, PermissionError)
        raise RopewalkError(f"{what}: {error}{hint}") from None


def _summary(manifest: Manifest) -> str:
    when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(manifest.time))
    return f"the collector as it was at {when} ({len(manifest.files):,} files, {manifest.size:,} bytes)"


def _list(heading: str, lines: list[str]) -> None:
    if lines:
        click.echo("\n  ".join([heading, *map(printable, lines)]))


def back_up(config: Path, state_dir: Path | None, out: Path) -> None:
    with _explained("no backup was made"):
        manifest = make_backup(load_document(config, state_dir), out)
    click.echo(f"{out} holds {_summary(manifest)}.")
    links = [f"{target} (the link {name} in the state directory)" for name, target in manifest.links.items()]
    _list("These are not in the backup, so keep a copy of them elsewhere:", manifest.left_out + links)


def restore_backup(backup: Path, config: Path, state_dir: Path | None, only_check: bool) -> None:
    with _explained("the backup cannot be read"):
        manifest = Manifest.verified(backup)
    if only_check:
        click.echo(f"{backup} is whole, and holds {_summary(manifest)}.")
        return
    with _explained("the restore failed"):
        has_config = config.exists()
        document = load_document(config if has_config else backup / CONFIG / manifest.config, state_dir)
        document.path = config.absolute()  # A relative state_dir starts there.
        folder = settings_of(document).state_dir
        restore_state(backup, manifest, folder)
    click.echo(f"{folder} holds {_summary(manifest)}.")
    with _explained(f"the state is restored, but the configuration is not; copy it from {backup / CONFIG}"):
        if not has_config:
            restore_config(backup, manifest, config)
            click.echo(f"The configuration is back in {config}.")
        differing = list(map(str, differing_config(manifest, config)))
        elsewhere = [
            f"/{name}" for name, entry in manifest.below(DEFINITIONS).items() if entry.fault_of(Path("/", name))
        ]
    _list(f"These files are missing or differ, and were left so. The backup's are in {backup / CONFIG}:", differing)
    _list(f"These definitions are missing or differ. The backup's are in {backup / DEFINITIONS}:", elsewhere)
    _list("The configuration also needs these, which no backup holds:", manifest.left_out)
    click.echo("Run `ropewalk check`, and then start the collector. Never start the old one again.")
