"""One SFTP session with a node. All of it blocks."""

import base64
import hashlib
import logging
import posixpath
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

import paramiko
from paramiko.ssh_exception import IncompatiblePeer

from ropewalk.api import Signature, Unavailable
from ropewalk_sftp.options import SftpOptions

# It logs a traceback for each fault that it also raises.
logging.getLogger("paramiko").setLevel(logging.CRITICAL)

MAX_ENTRIES = 1_000_000
_MAX_DEPTH = 16


class _Pinned(paramiko.MissingHostKeyPolicy):
    def __init__(self, trusted: tuple[str, ...]) -> None:
        self._words = {word.rstrip("=") for each in trusted for word in each.split()}

    def missing_host_key(self, client: paramiko.SSHClient, hostname: str, key: paramiko.PKey) -> None:
        fingerprint = "SHA256:" + base64.b64encode(hashlib.sha256(key.asbytes()).digest()).decode().rstrip("=")
        if not self._words & {fingerprint, key.get_base64().rstrip("=")}:
            raise _Unknown(key.get_name(), fingerprint)


class _Unknown(paramiko.SSHException):
    def __init__(self, type: str, fingerprint: str) -> None:
        super().__init__(f"its {type} host key {fingerprint} is not in host_key or known_hosts")
        self.algorithms = [type, "rsa-sha2-256", "rsa-sha2-512"] if type == "ssh-rsa" else [type]


class _Lenient(paramiko.Message):
    """Gives a name that is not UTF-8 with U+FFFD in it, where paramiko would fail the whole listing."""

    def get_text(self) -> str:
        return self.get_string().decode(errors="replace")


class _Client(paramiko.SFTPClient):
    def _request(self, *arguments: Any) -> tuple[int, paramiko.Message]:
        type, message = super()._request(*arguments)  # type: ignore[misc]
        return type, _Lenient(message.get_remainder())


def signature_of(attributes: paramiko.SFTPAttributes) -> Signature:
    return attributes.st_size or 0, int(attributes.st_mtime or 0)


class Remote:
    def __init__(self, options: SftpOptions) -> None:
        self._options = options
        self._client: paramiko.SSHClient | None = None
        self._sftp: paramiko.SFTPClient | None = None

    def close(self) -> None:
        client, self._client, self._sftp = self._client, None, None
        if client:
            client.close()

    def _is_up(self) -> bool:
        transport = self._client.get_transport() if self._client else None
        return bool(self._sftp and transport and transport.is_active())

    def _connect(self) -> paramiko.SFTPClient:
        """A node has a host key of each type and offers one, so the others are asked for in turn."""
        refused: list[_Unknown] = []
        while True:
            try:
                return self._log_in([algorithm for each in refused for algorithm in each.algorithms])
            except _Unknown as error:
                refused.append(error)
            except IncompatiblePeer:
                if refused:
                    raise refused[0] from None
                raise

    def _log_in(self, unwanted_keys: list[str]) -> paramiko.SFTPClient:
        options = self._options
        self.close()
        self._client = client = paramiko.SSHClient()
        if options.known_hosts:
            client.load_system_host_keys(str(options.known_hosts))
        client.set_missing_host_key_policy(_Pinned(options.host_key))
        client.connect(
            options.host,
            options.port,
            options.user,
            options.password.get_secret_value() if options.password else None,
            key_filename=str(options.key_file) if options.key_file else None,
            passphrase=options.key_password.get_secret_value() if options.key_password else None,
            allow_agent=False,
            look_for_keys=False,
            timeout=options.timeout,
            banner_timeout=options.timeout,
            auth_timeout=options.timeout,
            channel_timeout=options.timeout,
            disabled_algorithms={"keys": unwanted_keys},
        )
        transport = client.get_transport()
        assert transport
        channel = transport.open_session(timeout=options.timeout)
        channel.settimeout(options.timeout)
        # This one request heeds no timeout.
        watch = threading.Timer(options.timeout, transport.close)
        watch.start()
        try:
            channel.invoke_subsystem("sftp")
        finally:
            watch.cancel()
        return _Client(channel)

    @contextmanager
    def _session(self) -> Iterator[paramiko.SFTPClient]:
        """An `OSError` that gets out concerns one file. Anything else ends the session."""
        try:
            if not self._is_up():
                self._sftp = self._connect()
            assert self._sftp
            yield self._sftp
        except (OSError, EOFError, ValueError, paramiko.SSHException, paramiko.SFTPError) as error:
            if isinstance(error, OSError) and not isinstance(error, TimeoutError) and self._is_up():
                raise
            self.close()
            raise Unavailable(f"{self._options.host}: {error or type(error).__name__}") from None

    def listing(self, warn: Callable[[str], None]) -> dict[str, Signature]:
        options, count = self._options, 0
        found: dict[str, Signature] = {}
        folders = [(path, 0) for path in options.path]
        with self._session() as sftp:
            while folders:
                folder, depth = folders.pop()
                try:
                    entries = sftp.listdir_attr(folder)
                except (FileNotFoundError, PermissionError) as error:
                    if not depth and len(options.path) == 1:
                        raise OSError(f"cannot list {folder} on {options.host}: {error}") from None
                    warn(f"cannot list {folder}: {error}")
                    continue
                if (count := count + len(entries)) > MAX_ENTRIES:
                    raise OSError(f"there are more than {MAX_ENTRIES} entries below {', '.join(options.path)}")
                for entry in (
                    each for each in entries if "/" not in each.filename and each.filename not in (".", "..")
                ):
                    path = posixpath.join(folder, entry.filename)
                    if "\ufffd" in entry.filename:
                        warn(f"{path} is left out, since its name is not UTF-8")
                    elif stat.S_ISDIR(entry.st_mode or 0):
                        folders += [(path, depth + 1)] * (
                            depth < _MAX_DEPTH and not options.is_temporary(entry.filename)
                        )
                    elif options.wants(entry.filename):
                        # An RNC offers its files as links.
                        with suppress(FileNotFoundError, PermissionError):
                            target = sftp.stat(path) if stat.S_ISLNK(entry.st_mode or 0) else entry
                            found |= {path: signature_of(target)} if stat.S_ISREG(target.st_mode or 0) else {}
        return found

    def signature(self, path: str) -> Signature:
        with self._session() as sftp:
            return signature_of(sftp.stat(path))

    def fetch(self, path: str, size: int, into: BinaryIO) -> None:
        with self._session() as sftp, sftp.open(path, "rb") as file:
            file.prefetch(size, 64)
            while size > 0 and (data := file.read(min(size, 1 << 20))):
                size -= into.write(data)
        into.flush()

    def delete(self, path: str) -> None:
        with self._session() as sftp:
            sftp.remove(path)
