"""The options of the source."""

import shlex
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ropewalk.api import Duration, Existing, FileSourceOptions, Many, Period, Secret, Size, require


class SftpOptions(FileSourceOptions):
    host: str
    """The node."""
    port: Annotated[int, Field(ge=1, le=65535)] = 22
    """Its SSH port."""
    user: str
    """The account there."""
    password: Secret | None = None
    """Its password."""
    key_file: Existing | None = None
    """Or its private key."""
    key_password: Secret | None = None
    """The key's password."""
    host_key: Many[str] = ()
    """The node's key: its SHA256: fingerprint, or the line of its .pub file."""
    known_hosts: Existing | None = None
    """Or a file in OpenSSH's format that has it."""
    legacy_algorithms: bool = False
    """Also allows key exchanges and keys that rest on SHA-1, for an old node that has no others."""
    path: Many[str]
    """The folders there, with those below them."""
    after: Literal["keep", "delete"] = "keep"
    """What becomes of the node's file once its records are durable. A damaged one always stays."""
    delete_after: Duration | None = None
    """How long a stored file must stay unchanged before it is deleted. Default: 10 times `poll`, and at least 10 s."""
    fetch_definitions: Many[str] = ()
    """XML files there, which are copied into the folder `definitions` whenever they change."""
    poll: Period = 60
    """How often the node is asked."""
    timeout: Period = 30
    """How long the node may take over any step."""
    max_file_size: Size = 4 << 30
    """A larger file is left where it is, and `status` names it."""

    @property
    def delay_of_deletion(self) -> float:
        return max(10 * self.poll, 10) if self.delete_after is None else self.delete_after

    @model_validator(mode="after")
    def _can_log_in(self) -> Self:
        require("paramiko", "sftp")
        if not (self.password or self.key_file):
            raise ValueError("it needs password or key_file")
        if not (self.host_key or self.known_hosts):
            command = f"ssh-keyscan -p {self.port} {shlex.quote(self.host)} | ssh-keygen -lf -"
            raise ValueError(f"it needs host_key or known_hosts; for host_key, take the SHA256: words of `{command}`")
        return self
