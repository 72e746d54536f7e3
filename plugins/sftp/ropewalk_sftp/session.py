"""The requests of SFTP version 3 that the source makes, on one channel. All of them block.

A name is any bytes on the wire, and is written here as `to_text` writes it. An `OSError` is the node's answer about one
file or folder, and `Broken` means that the session is of no more use.
"""

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import paramiko
from paramiko import Message, SFTPAttributes, sftp

from ropewalk.api import to_bytes, to_text

_BLOCK = 32768
"""The largest read that every server must take."""
_READS_AHEAD = 64
_ERRORS = {sftp.SFTP_NO_SUCH_FILE: FileNotFoundError, sftp.SFTP_PERMISSION_DENIED: PermissionError}


class Broken(Exception):
    """The channel closed, the node stopped answering, or it sent nonsense."""


class _Answers(dict[int, tuple[int, Message]]):
    """paramiko hands each answer to the object that its request was sent for."""

    def _async_response(self, kind: int, message: Message, number: int) -> None:
        self[number] = kind, message


class Session:
    """Uses paramiko's client for the framing only. Its own calls fail on a name that is not UTF-8, give one kind of
    error for a bad file and a closed channel, and leave a thread behind when a download fails.
    """

    def __init__(self, channel: paramiko.Channel) -> None:
        self._channel = channel
        self._answers = _Answers()
        with self._wire():
            self._client: Any = paramiko.SFTPClient(channel)

    def close(self) -> None:
        self._channel.get_transport().close()

    @property
    def is_open(self) -> bool:
        return not (self._channel.closed or self._channel.eof_received) and self._channel.get_transport().is_active()

    @contextmanager
    def _wire(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, paramiko.SSHException, paramiko.SFTPError) as error:
            self.close()
            if isinstance(error, TimeoutError):
                raise Broken(f"the node did not answer within {self._channel.gettimeout():g} seconds") from None
            raise Broken(f"the SFTP session ended ({str(error).rstrip(': ') or 'end of file'})") from None

    def _send(self, kind: int, *arguments: object) -> int:
        with self._wire():
            return int(self._client._async_request(self._answers, kind, *arguments))

    def _receive(self, number: int) -> tuple[int, Message]:
        with self._wire():
            while number not in self._answers:
                self._client._read_response()
        return self._answers.pop(number)

    def _answer(self, number: int, expected: int) -> Message | None:
        """None for the end of a file or folder."""
        kind, message = self._receive(number)
        if kind == sftp.CMD_STATUS:
            code = message.get_int()
            if code == sftp.SFTP_EOF and expected in (sftp.CMD_DATA, sftp.CMD_NAME):
                return None
            if code != sftp.SFTP_OK:
                text = to_text(message.get_string()[:200]) or f"SFTP error {code}"
                if code in (sftp.SFTP_NO_CONNECTION, sftp.SFTP_CONNECTION_LOST):
                    raise Broken(text)
                raise _ERRORS.get(code, OSError)(text)
        if kind != expected:
            raise OSError(f"the node answered with an SFTP packet of type {kind}, where {expected} was due")
        return message

    def _ask(self, kind: int, expected: int, name: str, *arguments: object) -> Message:
        message = self._answer(self._send(kind, to_bytes(name), *arguments), expected)
        if message is None:
            raise OSError("the node gave an empty answer")
        return message

    @contextmanager
    def _handle(self, kind: int, name: str, *arguments: object) -> Iterator[bytes]:
        handle = self._ask(kind, sftp.CMD_HANDLE, name, *arguments).get_string()
        try:
            yield handle
        finally:
            with suppress(Broken):
                self._receive(self._send(sftp.CMD_CLOSE, handle))

    def stat(self, name: str) -> SFTPAttributes:
        """Of what a link leads to."""
        return _attributes(self._ask(sftp.CMD_STAT, sftp.CMD_ATTRS, name))

    def real_path(self, name: str) -> str:
        return self._one_name(sftp.CMD_REALPATH, name)

    def link_target(self, name: str) -> str:
        return self._one_name(sftp.CMD_READLINK, name)

    def _one_name(self, kind: int, name: str) -> str:
        message = self._ask(kind, sftp.CMD_NAME, name)
        if not (message.get_int() and (answer := message.get_string())):
            raise OSError("the node gave an empty answer")
        return to_text(answer)

    def remove(self, name: str) -> None:
        self._ask(sftp.CMD_REMOVE, sftp.CMD_STATUS, name)

    def try_as_folder(self, name: str) -> None:
        with self._handle(sftp.CMD_OPENDIR, name):
            pass

    def entries(self, folder: str) -> Generator[tuple[str, SFTPAttributes], None, None]:
        with self._handle(sftp.CMD_OPENDIR, folder) as handle:
            while (message := self._answer(self._send(sftp.CMD_READDIR, handle), sftp.CMD_NAME)) is not None:
                if not (count := message.get_int()):
                    return
                for _ in range(count):
                    name, _line_of_ls = message.get_string(), message.get_string()
                    yield to_text(name), _attributes(message)

    def blocks(self, name: str, start: int, stop: int, likely_size: int) -> Generator[bytes, None, None]:
        """The content from `start`, up to `stop` or its end. Up to `likely_size`, many reads are under way at once."""
        with self._handle(sftp.CMD_OPEN, name, sftp.SFTP_FLAG_READ, SFTPAttributes()) as handle:
            asked: deque[tuple[int, int]] = deque()
            block, ahead = _BLOCK, start
            try:
                while start < stop:
                    while not asked or (ahead < min(stop, max(likely_size, 2 * start)) and len(asked) < _READS_AHEAD):
                        size = min(block, stop - ahead)
                        asked.append((self._send(sftp.CMD_READ, handle, sftp.int64(ahead), size), size))
                        ahead += size
                    number, size = asked.popleft()
                    message = self._answer(number, sftp.CMD_DATA)
                    if message is None or not (data := message.get_string()[:size]):
                        return
                    start += len(data)
                    if len(data) < size:
                        # Some servers give less than was asked. The reads that are under way would leave a gap.
                        self._drop(asked)
                        block, ahead = max(len(data), 512), start
                    yield data
            finally:
                with suppress(Broken):
                    self._drop(asked)

    def _drop(self, asked: deque[tuple[int, int]]) -> None:
        while asked:
            self._receive(asked.popleft()[0])


def _attributes(message: Message) -> SFTPAttributes:
    attributes: SFTPAttributes = SFTPAttributes._from_msg(message)  # type: ignore[attr-defined]
    return attributes
