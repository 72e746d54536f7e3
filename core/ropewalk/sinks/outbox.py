"""Where a file sink's files grow, out of reach of the jobs that take the finished ones.

To roll, the files are synced, a manifest is written with the cursor and their final names, and then they are handed
over. A start finishes the handovers of the last manifest, and deletes the files that it does not list.
"""

import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from ropewalk.ground.errors import Unavailable
from ropewalk.ground.storage import sealed, sync_folder, unsealed, write_atomically
from ropewalk.ground.versions import StoredFormat
from ropewalk.sinks.base import SinkContext
from ropewalk.sinks.drafts import Draft, in_folder, sync_upwards
from ropewalk.sinks.handover import Handover

_FOLDER = "files"
_MANIFEST = "manifest.json"
_DAMAGED = "damaged"
"""The core knows what to do about a cursor that it cannot read."""


def _name_the_journal(manifest: dict[str, Any]) -> None:
    """Version 1 lay in the sink's folder, with the journal's id in its file name. `_take_over` fills that in."""
    manifest.update(cursors={"": manifest.pop("cursor")}, path=None)


_FORMAT = StoredFormat(_name_the_journal)


def _read(path: Path) -> dict[str, Any] | None:
    """None if there is no manifest, and empty if it is damaged."""
    try:
        return unsealed(path.read_bytes(), _FORMAT, path) or {}
    except (FileNotFoundError, NotADirectoryError):
        return None


class Outbox:
    """Of a sink in the daemon."""

    def __init__(self, root: Path, context: SinkContext) -> None:
        assert context.journal
        self._root = root
        self._context = context
        self._journal = context.journal
        self.folder = (context.state_dir or root / f".ropewalk-{self._journal}.state") / _FOLDER
        self._unfinished = self.folder / "unfinished"
        self._cursors: dict[str, str] = {}
        self._files: dict[str, BinaryIO] = {}

    def find_state(self) -> None:
        """Before `open`. It needs no room on the sink's disk."""
        if (_read(self.folder / _MANIFEST) or {}).get("path") != str(self._root):
            self._follow_rename()

    def open(self) -> str | None:
        """Returns the cursor, once all that it stands for is durable in the sink's folder."""
        manifest = _read(self.folder / _MANIFEST)
        self._unfinished.mkdir(parents=True, exist_ok=True)
        # The last worker may have been killed after it replaced the manifest, and before it synced that.
        sync_upwards(self.folder, self.folder.parent)
        if manifest:
            self._cursors = manifest["cursors"]
            self._hand_over(manifest["files"])
        self._take_over()
        if manifest == {}:
            self._cursors.setdefault(self._journal, _DAMAGED)
        elif manifest and manifest["path"] != str(self._root):
            self._save({})
        for path in self._unfinished.iterdir():
            path.unlink()
        in_folder(self._root, lambda: sync_upwards(self._root, self._root.parent))
        return self._cursors.get(self._journal)

    def new_file(self) -> tuple[str, BinaryIO]:
        """With its id."""
        id = uuid.uuid4().hex
        self._files[id] = (self._unfinished / id).open("wb")
        return id, self._files[id]

    def is_short_of_room(self, size: int) -> bool:
        """Whether files of this size should be finished early. They share a disk with the journal."""
        return shutil.disk_usage(self._unfinished).free < 2 * size

    def publish(self, names: Mapping[str, str], cursor: str) -> None:
        """`names` has the final name for each id."""
        for id in names:
            with self._files.pop(id) as file:
                file.flush()
                os.fsync(file.fileno())
            if not (self._unfinished / id).exists():
                raise Unavailable(f"{self._unfinished / id} was removed while it grew, so its rows are written again")
        sync_folder(self._unfinished)
        self._cursors[self._journal] = cursor
        self._save(names)
        self._hand_over(names)

    def close(self) -> None:
        """The files that no manifest can list yet are deleted, since they may be what has filled the disk."""
        while self._files:
            id, file = self._files.popitem()
            with suppress(OSError):
                file.close()
            (self._unfinished / id).unlink(missing_ok=True)

    def _save(self, names: Mapping[str, str]) -> None:
        values = {"path": str(self._root), "cursors": self._cursors, "files": dict(names)}
        write_atomically(self.folder / _MANIFEST, sealed(_FORMAT, values).encode())

    def _hand_over(self, names: Mapping[str, str]) -> None:
        for id, name in names.items():
            Handover(self._unfinished / id, self._root, name, self._context).run()
        sync_folder(self._unfinished)

    def _follow_rename(self) -> None:
        """Takes the state of a sink that wrote to the same folder, and is not in the configuration any more."""
        for retired in self._context.retired_dirs:
            if (_read(retired / _FOLDER / _MANIFEST) or {}).get("path") == str(self._root):
                if self.folder.exists():
                    shutil.rmtree(self.folder)
                self.folder.parent.mkdir(parents=True, exist_ok=True)
                (retired / _FOLDER).rename(self.folder)
                sync_folder(retired)
                return

    def _take_over(self) -> None:
        """Moves in the state of version 1: a manifest and a folder of unfinished files, hidden in the sink's folder."""
        hidden = self._root / f".ropewalk-{self._journal}"
        path = hidden.with_name(f"{hidden.name}.json")
        if self._journal not in self._cursors and (manifest := _read(path)) is not None:
            for id, name in manifest.get("files", {}).items():
                if (hidden / id).exists():
                    (self._root / name).parent.mkdir(parents=True, exist_ok=True)
                    (hidden / id).rename(self._root / name)
                sync_upwards((self._root / name).parent, self._root)
            self._cursors[self._journal] = manifest["cursors"][""] if manifest else _DAMAGED
            self._save({})
        for each in (path, path.with_name(f"{path.name}.partial")):
            with suppress(FileNotFoundError):
                each.unlink()
        shutil.rmtree(hidden, ignore_errors=True)


class Drafts:
    """Stands in for the outbox under `decode`, which has no state directory and never carries on."""

    folder = None

    def __init__(self, root: Path) -> None:
        self._root = root
        self._drafts: dict[str, Draft] = {}

    def open(self) -> None:
        self._root.mkdir(parents=True, exist_ok=True)

    def new_file(self) -> tuple[str, BinaryIO]:
        id = uuid.uuid4().hex
        self._drafts[id] = Draft(self._root, self._root / f".ropewalk-{id}.partial")
        return id, self._drafts[id].file

    def is_short_of_room(self, size: int) -> bool:
        return False

    def publish(self, names: Mapping[str, str], cursor: str) -> None:
        for id, name in names.items():
            self._drafts[id].sync()
            self._drafts[id].name(self._root / name)
            self._drafts.pop(id).close()
            sync_upwards((self._root / name).parent, self._root)

    def close(self) -> None:
        while self._drafts:
            self._drafts.popitem()[1].close()
