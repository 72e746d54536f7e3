"""Lists the folder, opens its files, and puts them away."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

from ropewalk.api import Concern, FileSource, Outcome, RopewalkError, Signature, to_bytes, to_text
from ropewalk_inbox.folder import REASON, listing, move, place_for, signature_of, write_note
from ropewalk_inbox.options import InboxOptions
from ropewalk_inbox.preview import preview, unmatched
from ropewalk_inbox.pruning import InboxPruner
from ropewalk_inbox.writers import is_open


class InboxSource(FileSource):
    """Takes files from a folder."""

    name = "inbox"
    Options = InboxOptions
    options: InboxOptions

    @classmethod
    def places(cls, options: InboxOptions) -> Sequence[Path]:
        return [options.path, options.failed_folder, *[options.done_folder] * (options.after == "move")]

    @classmethod
    def foresee(cls, options: InboxOptions) -> Iterable[Concern]:
        return preview(options)

    def start(self) -> None:
        try:
            self.options.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise RopewalkError(f"cannot make {self.options.path}: {error.strerror}") from None
        self._pruner = InboxPruner(self.options, self.context)
        super().start()
        self.context.spawn(self._pruner.run)

    def _path(self, name: str) -> Path:
        return self.options.path / os.fsdecode(to_bytes(name))

    def _name(self, path: Path) -> str:
        top = self.options.path
        return to_text(os.fsencode(path.relative_to(top) if path.is_relative_to(top) else path))

    def listing(self) -> Mapping[str, Signature]:
        stuck = self._bring_back_what_has_grown()
        found, passed_over = listing(self.options)
        self.unmatched = () if found or self.context.stats.last_data else unmatched(self.options)
        self.passed_over = {self._name(path): reason for path, reason in (stuck | passed_over).items()}
        return {self._name(path): signature for path, signature in found.items()}

    def _bring_back_what_has_grown(self) -> dict[Path, str]:
        """An upload that only stalled goes on writing to its file after that was moved. Returns what went wrong."""
        failed, stuck = self.options.failed_folder, {}
        notes = (Path(folder, name) for folder, _, names in os.walk(failed) for name in names if name.endswith(REASON))
        for note in notes:
            path = note.parent / note.name.removesuffix(REASON)
            try:
                if path.is_file() and path.stat().st_mtime_ns != note.stat().st_mtime_ns:
                    move(path, place_for(path, self.options.path / path.relative_to(failed)))
                    note.unlink()
            except FileNotFoundError:
                pass
            except OSError as error:
                stuck[path] = f"it cannot be moved back: {error.strerror}"
        return stuck

    def is_open(self, name: str) -> bool | None:
        return is_open(self._path(name))

    def grace(self, outcome: Outcome) -> float:
        """A file in `failed` needs none, since it comes back if it changes."""
        return 0 if outcome.status == "failed" or self.options.after == "keep" else self.options.give_up

    def open(self, name: str, signature: Signature) -> BinaryIO | None:
        descriptor = os.open(self._path(name), os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        if signature_of(os.fstat(descriptor)) == signature:
            return open(descriptor, "rb")
        os.close(descriptor)
        return None

    def dispose(self, name: str, signature: Signature, outcome: Outcome) -> bool:
        options, path = self.options, self._path(name)
        relative = path.relative_to(options.path)
        if signature_of(status := path.stat()) != signature:
            return False
        if outcome.status == "failed":
            with self._pruner.turn:
                target = place_for(path, options.failed_folder / relative)
                self._pruner.expect("failed", target, status)
                # The note comes first, so that a power cut leaves no file there without one.
                write_note(target.with_name(target.name + REASON), f"{outcome.reason}\n", signature[1])
                move(path, target)
        elif options.after == "move":
            with self._pruner.turn:
                target = place_for(path, options.done_folder / relative)
                self._pruner.expect("done", target, status)
                move(path, target)
        elif options.after == "delete":
            path.unlink()
        return outcome.status == "failed" or options.after != "keep"
