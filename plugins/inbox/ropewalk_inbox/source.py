"""Watches the folder, and hands each file to the core's intake once it is whole."""

import os
from dataclasses import dataclass
from pathlib import Path

from ropewalk.api import Intake, Origin, Outcome, RopewalkError, Source, in_thread, to_text
from ropewalk_inbox.folder import Signature, listing, move, signature_of
from ropewalk_inbox.options import InboxOptions

_RETRY = 60


@dataclass
class _Seen:
    signature: Signature
    since: float
    due: float
    """When to try it; never again, once it is done with."""
    replaced: bool


class InboxSource(Source):
    """Takes files from a folder."""

    name = "inbox"
    Options = InboxOptions
    options: InboxOptions

    def start(self) -> None:
        self._intake = Intake(self.context, self.options)
        self._intake.format.framer(Origin("check"))
        try:
            self.options.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise RopewalkError(f"cannot make {self.options.path}: {error.strerror}") from None
        self._seen: dict[Path, _Seen] = {}
        self.context.spawn(self._watch)

    def _name(self, path: Path) -> str:
        return to_text(os.fsencode(path.relative_to(self.options.path)))

    def _watch(self) -> None:
        context, clock = self.context, self.context.clock
        while True:
            began = clock.monotonic()
            try:
                self._look(in_thread(listing, self.options))
            except OSError as error:
                context.stats.state = f"cannot list {self.options.path}: {error.strerror}"
                context.log.warning("%s", context.stats.state)
                pause = self.options.poll
            else:
                now = clock.monotonic()
                pause = max(self.options.poll, 20 * (now - began))
                due = {self._name(path): path for path, seen in self._seen.items() if seen.due <= now}
                for name in self._intake.format.in_order(sorted(due)):
                    if context.stopping.is_set():
                        return
                    self._try(name, due[name], now)
                waiting = sum(seen.due < float("inf") for seen in self._seen.values())
                context.stats.state = f"{waiting} waiting" if waiting else ""
            if not context.pause(pause):
                return

    def _look(self, found: dict[Path, Signature]) -> None:
        now = self.context.clock.monotonic()
        # An empty folder may be a mount that is missing, and its files must not be new when it is back.
        for path in self._seen.keys() - found.keys() if found or self.options.after != "keep" else ():
            self._forget(path)
        for path, signature in found.items():
            if path not in self._seen or self._seen[path].signature != signature:
                self._seen[path] = _Seen(signature, now, now + self.options.settle, path in self._seen)

    def _forget(self, path: Path) -> None:
        del self._seen[path]
        self.context.memory.put(f"path {self._name(path)}", None)
        self.context.barrier()

    def _try(self, name: str, path: Path, now: float) -> None:
        context, seen = self.context, self._seen[path]
        try:
            outcome = self._take(name, path, seen, now - seen.since)
            if outcome and outcome.status == "waiting":
                seen.due = now + outcome.retry_after
            elif outcome:
                seen.due = float("inf")
                if in_thread(self._dispose, path, seen.signature, outcome):
                    self._forget(path)
        except (FileNotFoundError, InterruptedError):
            pass
        except Exception as error:
            seen.due = now + _RETRY
            context.stats.count("file_errors")
            context.log.warning("%s: %s; next try in a minute", name, error, exc_info=not isinstance(error, OSError))

    def _take(self, name: str, path: Path, seen: _Seen, unchanged_for: float) -> Outcome | None:
        """None if the file is not as it was when the folder was listed."""
        memory, key = self.context.memory, f"path {name}"
        earlier = memory.get(key)
        # Where files stay, the inode does not count: a restore or a new mount changes it.
        known = 2 if self.options.after == "keep" and not seen.replaced else 3
        if earlier and tuple(earlier["signature"][:known]) == seen.signature[:known]:
            self.context.barrier().wait()
            return Outcome(earlier["status"], earlier["reason"])

        def done(outcome: Outcome) -> None:
            memory.put(
                key, {"version": 1, "signature": seen.signature, "status": outcome.status, "reason": outcome.reason}
            )

        with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
            if signature_of(os.fstat(file.fileno())) != seen.signature:
                return None
            outcome = self._intake.take(name, file, unchanged_for, done)
        if outcome.status == "failed":
            self.context.log.warning("%s: %s", name, outcome.reason)
        return outcome

    def _dispose(self, path: Path, signature: Signature, outcome: Outcome) -> bool:
        """Says whether it is gone. One that has changed since it was read stays, for what is new in it."""
        options, relative = self.options, path.relative_to(self.options.path)
        if signature_of(path.stat()) != signature:
            return False
        if outcome.status == "failed":
            moved = move(path, options.failed_folder / relative)
            moved.with_name(f"{moved.name}.reason.txt").write_text(f"{outcome.reason}\n")
        elif options.after == "move":
            move(path, options.done_folder / relative)
        elif options.after == "delete":
            path.unlink()
        return outcome.status == "failed" or options.after != "keep"
