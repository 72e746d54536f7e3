"""Someone else's job, which takes things out of the export folder while the sink writes to it."""

import os
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path

from ropewalk.api import sync_folder


class Sweeper:
    """Each sweep goes to a folder of its own, so that a file which is exported again under its old name shows.

    A sweep is synced when it is done. Otherwise a power cut would undo it, and the sweeper would double rows itself.
    """

    def __init__(self, export, elsewhere):
        self._export, self._numbers = export, count(1)
        self._copies, self._moved = elsewhere, export.with_name("taken")
        self.folders = [export, self._copies, self._moved]
        """All that was exported is in one of these."""

    def take_files(self, hidden_too):
        """Copies and then deletes, as a transfer to another machine does."""
        target = self._copies / str(next(self._numbers))
        for folder, _, names in os.walk(self._export):
            for path in (Path(folder, name) for name in names):
                relative = path.relative_to(self._export)
                if hidden_too or not any(part.startswith(".") for part in relative.parts):
                    (target / relative).parent.mkdir(parents=True, exist_ok=True)
                    with suppress(FileNotFoundError):
                        shutil.copyfile(path, target / relative)
                        path.unlink()
            with suppress(FileNotFoundError):
                sync_folder(Path(folder))

    def take_folders(self, root_too):
        """Moves away the export folder itself, or else all that is in it."""
        target = self._moved / str(next(self._numbers))
        target.mkdir(parents=True)
        with suppress(FileNotFoundError):
            for path in [self._export] if root_too else list(self._export.iterdir()):
                with suppress(FileNotFoundError):
                    path.rename(target / path.name)
        sync_folder(target)
