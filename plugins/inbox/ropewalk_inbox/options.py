"""The options of the source."""

from pathlib import Path
from typing import Literal

from ropewalk.api import FileSourceOptions, Location


class InboxOptions(FileSourceOptions):
    path: Location
    """The folder to watch, with those below it."""
    after: Literal["keep", "move", "delete"] = "keep"
    """What becomes of a file once its records are durable."""
    done: Location | None = None
    """Where files are moved to. Default: `done` in the folder."""
    failed: Location | None = None
    """Where damaged files go, each beside a note of the reason. Default: `failed` in the folder."""

    @property
    def done_folder(self) -> Path:
        return self.done or self.path / "done"

    @property
    def failed_folder(self) -> Path:
        return self.failed or self.path / "failed"
