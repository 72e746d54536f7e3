"""Puts a verified backup into an empty state directory, and its configuration where there is none."""

import os
import pwd
import shutil
import time
from contextlib import closing, suppress
from pathlib import Path

from ropewalk.backup.manifest import CONFIG, STATE, Entry, Manifest, sync
from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.storage import Lock, sync_folder
from ropewalk.journal import restores
from ropewalk.journal.restores import JUST_RESTORED, UNFINISHED, leave_gap

_HARMLESS = {"lock", "lost+found"}
"""What an empty state directory may hold."""
_CLOCKS_DIFFER = 3600
"""Seconds by which this machine's clock may be behind that of the machine which made the backup."""


def restore_state(backup: Path, manifest: Manifest, state_dir: Path) -> None:
    """If it fails, the state directory is empty again. If it is killed, no daemon starts until it is run again."""
    if time.time() < manifest.time - _CLOCKS_DIFFER:
        raise RopewalkError("this machine's clock shows a time before the backup was made; set the clock first")
    _check_empty(state_dir, manifest)
    existed = state_dir.exists()
    state_dir.mkdir(mode=0o750, parents=True, exist_ok=True)
    owner = _owner_for(state_dir, manifest)
    with closing(Lock(state_dir / "lock")) as lock:
        if not lock.acquire():
            raise RopewalkError(f"another ropewalk (process {lock.holder()}) runs on {state_dir}; stop it first")
        _check_empty(state_dir, manifest)
        try:
            _clear(state_dir)
            _fill(backup, manifest, state_dir, owner)
        except BaseException:
            with suppress(OSError):
                _clear(state_dir)
                shutil.rmtree(state_dir / UNFINISHED, ignore_errors=True)
                (state_dir / "lock").unlink()
                if not existed:
                    state_dir.rmdir()
            raise


def _check_empty(state_dir: Path, manifest: Manifest) -> None:
    found = {each.name for each in state_dir.iterdir()} - _HARMLESS if state_dir.exists() else set()
    if UNFINISHED in found:
        found -= {
            UNFINISHED,
            restores.NAME,
            *(Path(name).parts[0] for name in [*manifest.below(STATE), *manifest.links]),
        }
    if found:
        raise RopewalkError(
            f"the state directory {state_dir} is not empty: it has {min(found)}."
            " Stop the collector, move the directory aside, and run this again"
        )


def _clear(state_dir: Path) -> None:
    """Removes what an unfinished restore has put there, but not the folder that shows it to be unfinished."""
    staged = state_dir / UNFINISHED
    for each in [*state_dir.iterdir(), *staged.iterdir()] if staged.exists() else ():
        if each.name not in _HARMLESS and each != staged:
            shutil.rmtree(each) if each.is_dir() and not each.is_symlink() else each.unlink()


def _fill(backup: Path, manifest: Manifest, state_dir: Path, owner: tuple[int, int] | None) -> None:
    # Inside the state directory, which may be a disk of its own.
    staged = state_dir / UNFINISHED
    staged.mkdir(mode=0o700, exist_ok=True)
    sync_folder(state_dir)
    for name, entry in manifest.below(STATE).items():
        _copy(backup / STATE / name, staged / name, entry)
    leave_gap(staged, manifest.time, time.time())
    for folder in staged.glob("sinks/*/"):
        (folder / JUST_RESTORED).touch()
    for name in manifest.links:
        (staged / name).parent.mkdir(parents=True, exist_ok=True)
    for path in [*staged.rglob("*"), state_dir, state_dir / "lock"]:
        if owner:
            os.chown(path, *owner)
        sync(path)
    for name, target in manifest.links.items():
        (staged / name).symlink_to(target)
        sync_folder((staged / name).parent)
    for each in list(staged.iterdir()):
        each.rename(state_dir / each.name)
    sync_folder(state_dir)
    staged.rmdir()
    sync_folder(state_dir)
    sync_folder(state_dir.parent)


def _copy(original: Path, target: Path, entry: Entry) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(original, target)
    if fault := entry.fault_of(target):
        raise RopewalkError(f"the copy of {original} {fault}; one of the two disks may be failing")
    target.chmod(entry.mode)
    os.utime(target, ns=(entry.modified, entry.modified))


def _owner_for(state_dir: Path, manifest: Manifest) -> tuple[int, int] | None:
    """Files that root makes would be closed to the daemon. They go to the directory's owner, or else to the old one."""
    if os.geteuid():
        return None
    if (found := state_dir.stat()).st_uid:
        return found.st_uid, found.st_gid
    try:
        user = pwd.getpwnam(manifest.owner or "")
    except KeyError:
        return None
    return user.pw_uid, user.pw_gid


def places_of_config(manifest: Manifest, config: Path) -> dict[str, Path]:
    """Where each of the backup's configuration files belongs, if the main one is `config`."""
    return {name: config if name == manifest.config else config.parent / name for name in manifest.below(CONFIG)}


def restore_config(backup: Path, manifest: Manifest, config: Path) -> None:
    """It overwrites nothing. The main file comes last, since a restore that finds that one leaves the rest alone."""
    entries, owner = manifest.below(CONFIG), None if os.geteuid() else _owner_for(Path("/"), manifest)
    for name, place in sorted(places_of_config(manifest, config).items(), key=lambda each: each[1] == config):
        if not os.path.lexists(place):
            _copy(backup / CONFIG / name, place, entries[name])
            if owner:
                os.chown(place, -1, owner[1])  # The daemon reads it through its group.
            sync(place)
            sync_folder(place.parent)


def differing_config(manifest: Manifest, config: Path) -> list[Path]:
    """The backup's configuration and definition files that are missing here, or have another content."""
    entries = manifest.below(CONFIG)
    return [place for name, place in places_of_config(manifest, config).items() if entries[name].fault_of(place)]
