"""Lists the folder, opens its files, and puts them away."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

from ropewalk.api import FileSource, Outcome, RopewalkError, Signature, to_bytes, to_text
from ropewalk_inbox.folder import listing, move, signature_of
from ropewalk_inbox.options import InboxOptions

_REASON = ".reason.txt"


class InboxSource(FileSource):
    """Takes files from a folder."""

    name = "inbox"
    Options = InboxOptions
    options: InboxOptions

    def start(self) -> None:
        try:
            self.options.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise RopewalkError(f"cannot make {self.options.path}: {error.strerror}") from None
        super().start()

    def _path(self, name: str) -> Path:
        return self.options.path / os.fsdecode(to_bytes(name))

    def listing(self) -> Mapping[str, Signature]:
        self._bring_back_what_has_grown()
        found, unreadable = listing(self.options)
        for folder in unreadable:
            self.context.log.warning("%s may not be read", folder)
        return {to_text(os.fsencode(path.relative_to(self.options.path))): each for path, each in found.items()}

    def _bring_back_what_has_grown(self) -> None:
        """An upload that only stalled goes on writing to its file after that was moved."""
        failed = self.options.failed_folder
        for note in failed.rglob(f"*{_REASON}"):
            path = note.with_name(note.name.removesuffix(_REASON))
            if path.is_file() and path.stat().st_mtime_ns != note.stat().st_mtime_ns:
                note.unlink()
                move(path, self.options.path / path.relative_to(failed))

    def open(self, name: str, signature: Signature) -> BinaryIO | None:
        descriptor = os.open(self._path(name), os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        if signature_of(os.fstat(descriptor)) == signature:
            return open(descriptor, "rb")
        os.close(descriptor)
        return None

    def dispose(self, name: str, signature: Signature, outcome: Outcome) -> bool:
        options, path = self.options, self._path(name)
        relative = path.relative_to(options.path)
        if signature_of(path.stat()) != signature:
            return False
        if outcome.status == "failed":
            moved = move(path, options.failed_folder / relative)
            note = moved.with_name(moved.name + _REASON)
            note.write_text(f"{outcome.reason}\n")
            os.utime(note, ns=(signature[1], signature[1]))
        elif options.after == "move":
            move(path, options.done_folder / relative)
        elif options.after == "delete":
            path.unlink()
        return outcome.status == "failed" or options.after != "keep"
