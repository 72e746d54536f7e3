"""Polls a node, and takes each new file through a copy on our disk."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import BinaryIO

from ropewalk.api import FileSource, Outcome, RopewalkError, Signature, in_thread, safe_name
from ropewalk_sftp.options import SftpOptions


class SftpSource(FileSource):
    """Fetches files from a node."""

    name = "sftp"
    Options = SftpOptions
    options: SftpOptions
    lasting_parts = 3

    def start(self) -> None:
        # These need paramiko, which is optional, and slow to import.
        from ropewalk_sftp.copies import Copies
        from ropewalk_sftp.definitions import Definitions
        from ropewalk_sftp.deleting import Deleter
        from ropewalk_sftp.remote import Remote
        from ropewalk_sftp.walk import Walker

        context, options, now = self.context, self.options, self.context.clock.monotonic
        self._folder = context.state_dir / "sftp" / context.name
        self._remote = Remote(options, context.stopping.is_set)
        if options.fetch_definitions:
            (format,) = context.formats.values()
            folder: Path | None = getattr(format.options, "definitions", None)
            if folder is None or folder.is_file():
                raise RopewalkError("fetch_definitions needs definitions, as a folder that the daemon may write to")
            self._definitions = Definitions(self._remote, folder, self._folder)
        self._walker = Walker(options, self._remote, now)
        self._copies = Copies(options, self._remote, self._folder / "spool", now)
        self._deleter = Deleter(self._remote, self._copies, options.delay_of_deletion, now)
        self._unused_definitions: dict[str, str] = {}
        self._loops: set[str] = set()
        super().start()

    def stopped(self) -> None:
        self._remote.close()

    def before_listing(self) -> None:
        """Definitions come first, so that the files after them are decoded with them."""
        in_thread(self._remote.read_known_hosts)
        self._unused_definitions, installed = {}, False
        try:
            for path in self.options.fetch_definitions:
                try:
                    if copy := in_thread(self._definitions.fetch, path, self.intake.format):
                        self.context.log.info("fetched the definition %s as %s", path, copy)
                        installed = True
                except (OSError, RopewalkError) as error:
                    self._unused_definitions[path] = f"the definition {Path(path).name} is not used: {error}"
        finally:
            if installed:
                self.context.reread_definitions()

    def listing(self) -> Mapping[str, Signature]:
        listing = self._walker.listing()
        for path in self.options.fetch_definitions:
            listing.files.pop(path, None)
        found = self._copies.signatures(listing)
        for link in sorted(listing.loops - self._loops):
            self.context.log.info("the link %s is not followed, since it leads to a folder above it", link)
            self.context.stats.count("link_loops")
        self._loops = listing.loops
        self.unmatched = [path for path in listing.unmatched if path not in self.options.fetch_definitions]
        bad_lines = {f"line {line} of known_hosts": why for line, why in self._remote.trusted.bad_lines.items()}
        not_deleted = self._deleter.delete_due(found, listing.passed_over)
        self.passed_over = listing.passed_over | not_deleted | self._unused_definitions | bad_lines
        return found

    def removed(self) -> Collection[str]:
        deleted, self._deleter.deleted = self._deleter.deleted, set()
        return deleted

    def open(self, name: str, signature: Signature) -> BinaryIO | None:
        try:
            copy = self._copies.fetch(name, signature)
        except OSError:
            self._walker.doubt(name)
            raise
        return copy.open("rb") if copy else None

    def dispose(self, name: str, signature: Signature, outcome: Outcome) -> bool:
        copy = self._copies.path_of(name, signature)
        if outcome.status == "failed" and copy.exists():
            kept = self._folder / "failed" / f"{copy.name[:8]}-{safe_name(name.rpartition('/')[2])}"
            kept.parent.mkdir(exist_ok=True)
            kept.with_name(f"{kept.name}.reason.txt").write_text(f"{name}\n{outcome.reason}\n")
            copy.rename(kept)
        copy.unlink(missing_ok=True)
        if self.options.after == "delete" and outcome.status != "failed":
            self._deleter.add(name, signature)
        return False
