"""Makes a backup: the state directory, the configuration, and last the manifest."""

import shutil
from contextlib import suppress
from pathlib import Path

from ropewalk import __version__
from ropewalk.backup.configuration import Belongings
from ropewalk.backup.manifest import STATE, Manifest
from ropewalk.backup.snapshot import Snapshot
from ropewalk.config.document import Document
from ropewalk.config.model import Settings, settings_of
from ropewalk.ground.errors import RopewalkError
from ropewalk.journal import store
from ropewalk.journal.restores import refuse_unfinished_restore


def make_backup(document: Document, out: Path) -> Manifest:
    """If it fails, it leaves nothing in `out`."""
    settings = settings_of(document)
    state_dir = settings.state_dir
    _check_places(state_dir, out)
    snapshot, belongings = Snapshot(state_dir), Belongings.of(document, [state_dir, out])
    _check_room(settings, out, snapshot.size())
    existed = out.exists()
    out.mkdir(parents=True, exist_ok=True)
    try:
        # It holds subscribers' records, and maybe passwords. Some file systems have no modes.
        with suppress(PermissionError):
            out.chmod(0o700)
        for name, path in belongings.files.items():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(path, out / name)
        snapshot.copy_to(out / STATE)
        about = __version__, snapshot.time, document.path.name, _owner(state_dir)
        manifest = Manifest(*about, belongings.left_out, snapshot.links)
        manifest.seal(out)
    except BaseException:
        with suppress(OSError):
            for each in out.iterdir():
                shutil.rmtree(each) if each.is_dir() else each.unlink()
            if not existed:
                out.rmdir()
        raise
    return manifest


def _check_places(state_dir: Path, out: Path) -> None:
    refuse_unfinished_restore(state_dir)
    if not (state_dir / store.NAME).exists():
        raise RopewalkError(f"{state_dir} has no journal, so there is nothing to back up; has the collector ever run?")
    if any((state_dir / name).exists() for name in (store.DAMAGE_MARK, ".rebuilt")):
        raise RopewalkError("the journal is damaged; start the collector, which rebuilds it, and make the backup then")
    if out.resolve().is_relative_to(state_dir.resolve()):
        raise RopewalkError(f"{out} is in the state directory; choose a folder outside it, best on another disk")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise RopewalkError(f"{out} is not an empty folder; give each backup a new one")


def _check_room(settings: Settings, out: Path, size: int) -> None:
    """On the journal's own disk, a backup must not take the room below which sources stop."""
    place = next(each for each in (out.absolute(), *out.absolute().parents) if each.exists())
    kept = settings.journal.min_free * (place.stat().st_dev == settings.state_dir.stat().st_dev)
    if (free := shutil.disk_usage(place).free) < size + kept:
        besides = f", and journal.min_free keeps {kept:,} for collecting" * bool(kept)
        raise RopewalkError(f"the backup needs {size:,} bytes{besides}, but {place} has {free:,}; choose another disk")


def _owner(state_dir: Path) -> str | None:
    try:
        return state_dir.owner()
    except KeyError:
        return None
