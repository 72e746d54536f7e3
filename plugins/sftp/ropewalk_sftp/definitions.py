"""Copies the node's definition files into the format's folder `definitions`."""

import hashlib
import shutil
import tempfile
from pathlib import Path

from ropewalk.api import Format, RopewalkError, safe_name, to_text, write_atomically
from ropewalk_sftp.remote import Remote
from ropewalk_sftp.session import Session
from ropewalk_sftp.walk import Told

_MAX_SIZE = 32 << 20


class Definitions:
    """All of it blocks."""

    def __init__(self, remote: Remote, folder: Path, scratch: Path) -> None:
        self._remote = remote
        self._folder = folder
        self._scratch = scratch
        self._fetched: dict[str, tuple[Told, str | None]] = {}
        """What the node told of each file when it was fetched, and why the format refused it."""

    def fetch(self, path: str, format: Format) -> Path | None:
        """The copy, if it is new. Raises `OSError`, or `RopewalkError` for as long as the format refuses the file."""
        name = to_text(path.encode())
        told = Told.of(self._remote.call(Session.stat, name))
        earlier, refusal = self._fetched.get(path, (None, None))
        if told == earlier and all(told):
            if refusal:
                raise RopewalkError(refusal)
            return None
        content = self._remote.call(lambda session: b"".join(session.blocks(name, 0, _MAX_SIZE + 1, told.size)))
        try:
            copy = self._install(path, content, format)
        except RopewalkError as error:
            self._fetched[path] = told, str(error)
            raise
        self._fetched[path] = told, None
        return copy

    def _install(self, path: str, content: bytes, format: Format) -> Path | None:
        """Each content gets a name of its own, since older files may still need the older one."""
        if len(content) > _MAX_SIZE:
            raise RopewalkError(f"it is larger than {_MAX_SIZE >> 20} MiB")
        copy = self._folder / f"{safe_name(Path(path).stem)}-{hashlib.sha256(content).hexdigest()[:12]}.xml"
        if copy.exists():
            return None
        self._folder.mkdir(parents=True, exist_ok=True)
        # A file that the format refuses would keep the daemon from starting, so it is tried in a copy first.
        with tempfile.TemporaryDirectory(dir=self._scratch) as trial:
            shutil.copytree(self._folder, trial, dirs_exist_ok=True)
            Path(trial, copy.name).write_bytes(content)
            try:
                type(format)(format.options.model_copy(update={"definitions": Path(trial)}))
            except RopewalkError as error:
                raise RopewalkError(str(error).replace(f"{trial}/", "")) from None
        write_atomically(copy, content)
        return copy
