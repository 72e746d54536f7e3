"""Applies `keep` and `max_size` to the files that the source has moved to its done and failed folders."""

import os
import threading
from contextlib import suppress
from pathlib import Path

from ropewalk.api import FilePruner, OwnFile, SourceContext, in_thread
from ropewalk_inbox.folder import REASON
from ropewalk_inbox.options import InboxOptions


class InboxPruner(FilePruner):
    """The nodes choose the names, so only the register tells which files we put there.

    It is kept also while nothing is to be deleted, for the day when `keep` is set.
    """

    roots_may_be_away = True

    def __init__(self, options: InboxOptions, context: SourceContext) -> None:
        roots = {"done": options.done_folder, "failed": options.failed_folder}
        super().__init__(roots, context.state_dir / "sources" / context.name, options, context.clock, context.log)
        self._context = context
        self._has_told = False
        self.turn = threading.Lock()
        """Held while a file is moved, and during each step of deleting."""

    def expect(self, kind: str, target: Path, status: os.stat_result) -> None:
        """Before a file is moved to `target`, so that no crash leaves it there unknown."""
        *folders, name = target.relative_to(self.folders.roots[kind]).parts
        now = self._context.clock.time()
        self.add([OwnFile("/".join([kind, *folders]), name, kind, status.st_size, int(status.st_mtime), now, now)])

    def run(self) -> None:
        self._context.watchers.append(self.concerns)
        try:
            while self._context.pause(0.5):
                if self.is_due and (deleted := in_thread(self._step)):
                    self._context.stats.count("deleted_files", deleted)
                self._tell_of_strangers()
        finally:
            in_thread(self._close)

    def _tell_of_strangers(self) -> None:
        if self.strangers and self.options.deletes and not self._has_told:
            self._has_told = True
            self.log.warning(
                "`keep` and `max_size` leave out %d of the files in %s and %s, since this source has no record of"
                " moving them there. If an earlier release did, delete them yourself",
                self.strangers,
                *self.folders.roots.values(),
            )

    def _step(self) -> int:
        with self.turn:
            return self.work()

    def _close(self) -> None:
        with self.turn:
            self.close()

    def may_be_ours(self, folder: str, name: str) -> bool:
        return not name.endswith(REASON)

    def with_file(self, descriptor: int, file: OwnFile) -> None:
        if file.kind == "failed":
            with suppress(FileNotFoundError):
                os.unlink(file.name + REASON, dir_fd=descriptor)
