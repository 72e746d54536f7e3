"""Polls a node, and takes each new file through a copy on our disk."""

import hashlib
import io
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

from ropewalk.api import (
    FileSource,
    Outcome,
    RopewalkError,
    Signature,
    fingerprint,
    in_thread,
    safe_name,
    write_atomically,
)
from ropewalk_sftp.options import SftpOptions

_MAX_DEFINITION = 32 << 20


class SftpSource(FileSource):
    """Fetches files from a node."""

    name = "sftp"
    Options = SftpOptions
    options: SftpOptions

    def start(self) -> None:
        # paramiko is optional, and slow to import.
        from ropewalk_sftp.remote import Remote

        (format,) = self.context.formats.values()
        self._definitions: Path | None = getattr(format.options, "definitions", None)
        if self.options.fetch_definitions and (self._definitions is None or self._definitions.is_file()):
            raise RopewalkError("fetch_definitions needs definitions, as a folder that the daemon may write to")
        self._remote = Remote(self.options)
        self._fetched: dict[str, Signature] = {}
        self._spool = self.context.state_dir / "sftp" / self.context.name / "spool"
        shutil.rmtree(self._spool, ignore_errors=True)
        self._spool.mkdir(parents=True)
        super().start()

    def stopped(self) -> None:
        self._remote.close()

    def _copy_of(self, name: str, signature: Signature) -> Path:
        return self._spool / fingerprint(f"{name} {signature}", 32)

    def listing(self) -> Mapping[str, Signature]:
        found = self._remote.listing(lambda message: self.context.log.warning("%s", message))
        found = {name: each for name, each in found.items() if name not in self.options.fetch_definitions}
        # A file that waits, for its main file say, keeps its copy for as long as the node has it unchanged.
        if copies := set(self._spool.iterdir()):
            for stale in copies - {self._copy_of(name, each) for name, each in found.items()}:
                stale.unlink()
        return found

    def open(self, name: str, signature: Signature) -> BinaryIO | None:
        copy = self._copy_of(name, signature)
        if not copy.exists():
            if signature[0] > self.options.max_file_size:
                raise OSError(f"it has {signature[0]} bytes, more than max_file_size")
            partial = copy.with_suffix(".partial")
            with partial.open("wb") as file:
                self._remote.fetch(name, signature[0], file)
            if partial.stat().st_size != signature[0] or self._remote.signature(name) != signature:
                return None
            partial.rename(copy)
        return copy.open("rb")

    def dispose(self, name: str, signature: Signature, outcome: Outcome) -> bool:
        copy = self._copy_of(name, signature)
        if outcome.status == "failed" and copy.exists():
            kept = self._spool.with_name("failed") / f"{copy.name[:8]}-{safe_name(name.rpartition('/')[2])}"
            kept.parent.mkdir(exist_ok=True)
            kept.with_name(f"{kept.name}.reason.txt").write_text(f"{name}\n{outcome.reason}\n")
            copy.rename(kept)
        copy.unlink(missing_ok=True)
        deleting = (
            self.options.after == "delete" and outcome.status != "failed" and self._remote.signature(name) == signature
        )
        if deleting:
            self._remote.delete(name)
        return deleting

    def before_listing(self) -> None:
        """Definitions come first, so that the files after them are decoded with them."""
        installed = False
        for path in self.options.fetch_definitions:
            try:
                installed |= in_thread(self._fetch_definition, path)
            except (OSError, RopewalkError) as error:
                self.context.log.warning("the definition %s is not used: %s", path, error)
        if installed:
            self.context.reread_definitions()

    def _fetch_definition(self, path: str) -> bool:
        """Each content gets a name of its own, since older files may still need the older one."""
        signature, content = self._remote.signature(path), io.BytesIO()
        if self._fetched.get(path) == signature:
            return False
        self._remote.fetch(path, min(signature[0], _MAX_DEFINITION + 1), content)
        self._fetched[path], folder = signature, self._definitions
        assert folder
        name = f"{safe_name(Path(path).stem)}-{hashlib.sha256(content.getvalue()).hexdigest()[:12]}.xml"
        if (folder / name).exists():
            return False
        folder.mkdir(parents=True, exist_ok=True)
        # A file that the format refuses would keep the daemon from starting, so it is tried in a copy first.
        with tempfile.TemporaryDirectory(dir=self._spool.parent) as trial:
            shutil.copytree(folder, trial, dirs_exist_ok=True)
            Path(trial, name).write_bytes(content.getvalue())
            format = self.intake.format
            type(format)(format.options.model_copy(update={"definitions": Path(trial)}))
        write_atomically(folder / name, content.getvalue())
        self.context.log.info("fetched the definition %s as %s", path, folder / name)
        return True
