"""From the options to an open SFTP channel. The host key is checked before any password or key is sent."""

import logging
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import paramiko
from paramiko.ssh_exception import IncompatiblePeer

from ropewalk.api import Unavailable
from ropewalk_sftp.algorithms import CERTIFICATE, LegacyRsaKey, Transport
from ropewalk_sftp.hostkeys import HostKeys
from ropewalk_sftp.options import SftpOptions
from ropewalk_sftp.session import Broken, Session

# It logs a traceback for each fault that it also raises.
logging.getLogger("paramiko").setLevel(logging.CRITICAL)

_ALLOW = "To allow SHA-1 for this source, set `legacy_algorithms: true`"


class _Untrusted(paramiko.SSHException):
    pass


def log_in(options: SftpOptions, trusted: HostKeys) -> Session:
    """Raises `Unavailable`. A node has a host key of each type and shows one, so the others are asked for in turn."""
    objections: list[str] = []
    unwanted: list[str] = []
    while True:
        attempt = _Attempt(options, trusted, unwanted)
        try:
            return attempt.run()
        except _Untrusted as error:
            objections.append(str(error))
            unwanted += attempt.algorithms_of_host_key()
            if attempt.transport and attempt.transport.preferred_keys:
                continue
            reason = objections[0]
        except (OSError, EOFError, ValueError, Broken, paramiko.SSHException, paramiko.SFTPError) as error:
            reason = str(error) or "the node closed the connection"
            if isinstance(error, TimeoutError):
                reason = f"it did not answer within {options.timeout:g} seconds"
            # A node may hang up as soon as it sees that we share no type of host key.
            if objections and isinstance(error, IncompatiblePeer | EOFError | ConnectionError):
                reason = objections[0]
            reason += attempt.advice(error)
        raise Unavailable(f"{options.host}: {reason}")


class _Attempt(paramiko.MissingHostKeyPolicy):
    def __init__(self, options: SftpOptions, trusted: HostKeys, unwanted_keys: list[str]) -> None:
        self._options = options
        self._trusted = trusted
        self._unwanted_keys = unwanted_keys
        self._key: paramiko.PKey | None = None
        self.transport: Transport | None = None

    def _make_transport(self, sock: Any, /, **_: object) -> Transport:
        self.transport = Transport(
            sock,
            legacy=self._options.legacy_algorithms,
            certificates=self._trusted.has_authority,
            unwanted_keys=self._unwanted_keys,
        )
        return self.transport

    def missing_host_key(self, client: paramiko.SSHClient, hostname: str, key: paramiko.PKey) -> None:
        """paramiko is given no host keys, so it asks here about each."""
        certificate = key.public_blob.key_blob if key.public_blob else None
        sha1 = self._options.legacy_algorithms
        if objection := self._trusted.objection(key.asbytes(), certificate, time.time(), sha1=sha1):
            raise _Untrusted(objection)

    def algorithms_of_host_key(self) -> list[str]:
        """One RSA key goes by three names."""
        assert self.transport
        name = str(self.transport.host_key_type)
        suffix = CERTIFICATE * name.endswith(CERTIFICATE)
        return [each + suffix for each in ("ssh-rsa", "rsa-sha2-256", "rsa-sha2-512")] if "rsa" in name else [name]

    def advice(self, error: Exception) -> str:
        if not self.transport or self._options.legacy_algorithms:
            return ""
        if needed := self.transport.legacy_needed():
            return f". The node offers {', '.join(needed)}. {_ALLOW}"
        refused = isinstance(error, paramiko.AuthenticationException)
        if refused and isinstance(self._key, paramiko.RSAKey) and not self.transport.takes_rsa_with_sha2():
            return f" The node may take RSA keys only with SHA-1. {_ALLOW}"
        return ""

    def run(self) -> Session:
        options, client = self._options, paramiko.SSHClient()
        client.set_missing_host_key_policy(self)
        self._key = _private_key(options)
        try:
            client.connect(
                options.host,
                options.port,
                options.user,
                options.password.get_secret_value() if options.password else None,
                pkey=self._key,
                allow_agent=False,
                look_for_keys=False,
                timeout=options.timeout,
                banner_timeout=options.timeout,
                auth_timeout=options.timeout,
                channel_timeout=options.timeout,
                transport_factory=self._make_transport,
            )
            assert self.transport
            channel = self.transport.open_session(timeout=options.timeout)
            channel.settimeout(options.timeout)
            # This one request heeds no timeout.
            watch = threading.Timer(options.timeout, self.transport.close)
            watch.start()
            try:
                channel.invoke_subsystem("sftp")
            except paramiko.SSHException:
                raise paramiko.SSHException("the login worked, but the node did not start SFTP") from None
            finally:
                watch.cancel()
            return Session(channel)
        except BaseException:
            client.close()
            raise


def _private_key(options: SftpOptions) -> paramiko.PKey | None:
    """With its certificate, if that lies beside it. If the key cannot be read, a password may still do."""
    if not options.key_file:
        return None
    path, secret = str(options.key_file).removesuffix("-cert.pub"), options.key_password or options.password
    rsa = LegacyRsaKey if options.legacy_algorithms else paramiko.RSAKey
    for kind in (paramiko.Ed25519Key, paramiko.ECDSAKey, rsa):
        with suppress(paramiko.SSHException, ValueError, IndexError):
            key = kind.from_private_key_file(path, secret.get_secret_value() if secret else None)
            if Path(certificate := f"{path}-cert.pub").is_file():
                key.load_certificate(certificate)
            return key
    if options.password:
        return None
    raise ValueError(f"{path} is not a private Ed25519, ECDSA or RSA key, or key_password is not its password")
