"""Ways into a folder that never pass through a link. Only the configured folder itself may be one."""

import errno
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

_FOLDER = os.O_RDONLY | os.O_DIRECTORY


class Folders:
    """A folder is named by the key of its root, then the path below that: `done/cmts-north`."""

    def __init__(self, roots: Mapping[str, Path]) -> None:
        self.roots = roots

    def path(self, folder: str, name: str = "") -> Path:
        """For messages."""
        root, *below = folder.split("/")
        return Path(self.roots[root], *below, name)

    @contextmanager
    def opened(self, folder: str) -> Iterator[int]:
        """Its descriptor. Raises `FileNotFoundError` if it is gone, or if a link or a file has taken its place."""
        root, *below = folder.split("/")
        descriptor = _open(self.roots[root], _FOLDER, None)
        try:
            for name in below:
                descriptor, above = _open(name, _FOLDER | os.O_NOFOLLOW, descriptor), descriptor
                os.close(above)
            yield descriptor
        finally:
            os.close(descriptor)

    def remove_if_empty(self, folder: str, depth: int) -> None:
        """And then those above it, but none that is `depth` or fewer levels below its root."""
        with suppress(OSError):
            while folder.count("/") > depth:
                folder, _, name = folder.rpartition("/")
                with self.opened(folder) as descriptor:
                    os.rmdir(name, dir_fd=descriptor)


def _open(path: Path | str, flags: int, within: int | None) -> int:
    try:
        return os.open(path, flags, dir_fd=within)
    except OSError as error:
        if error.errno in (errno.ELOOP, errno.ENOTDIR):
            raise FileNotFoundError(errno.ENOENT, "it is not a folder", str(path)) from None
        raise
