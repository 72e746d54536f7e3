"""Decides whether a host key is the node's, by `host_key` and by a known_hosts file as sshd(8) describes it."""

import base64
import hashlib
import hmac
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatchcase

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization as ssh

_SHA1_SIGNATURE = b"\0\0\0\x07ssh-rsa"


def fingerprint_of(key: bytes) -> str:
    return "SHA256:" + base64.b64encode(hashlib.sha256(key).digest()).decode().rstrip("=")


def _type_of(key: bytes) -> str:
    """A key starts with the name of its type (RFC 4253, section 6.6)."""
    return key[4 : 4 + int.from_bytes(key[:4])].decode(errors="replace")


def _key_in(word: str) -> bytes:
    """A key of any type is a row of strings, each after its length. Raises `ValueError` for anything else."""
    with suppress(ValueError):
        key, end, strings = base64.b64decode(word.rstrip("=") + "=" * (-len(word.rstrip("=")) % 4), validate=True), 0, 0
        while end < len(key):
            end, strings = end + 4 + int.from_bytes(key[end : end + 4]), strings + 1
        if strings > 1 and (end == len(key) or "-cert-" in _type_of(key)):
            return key
    raise ValueError("its key is cut off, or is not base64")


def _names(patterns: str, host: str) -> bool:
    """Whether the first field of a line names this host. Raises `ValueError`."""
    if patterns.startswith("|"):
        with suppress(ValueError):
            _, version, salt, digest = patterns.split("|")
            if version == "1" and len(hashed := base64.b64decode(digest)) == 20:
                return hmac.digest(base64.b64decode(salt), host.encode(), "sha1") == hashed
        raise ValueError("its hashed host name is damaged")
    # Only * and ? are wild. Brackets belong to the name, as in [host]:2222.
    hits = [each for each in patterns.lower().split(",") if fnmatchcase(host, each.lstrip("!").replace("[", "[[]"))]
    return bool(hits) and not any(each.startswith("!") for each in hits)


class HostKeys:
    """What is trusted for one node. Keys are compared as bytes, so a line may have a type that we do not know."""

    def __init__(self, host: str, port: int, pinned: Sequence[str], known_hosts: bytes) -> None:
        self._host = host.lower()
        self._pinned = {word.rstrip("=") for each in pinned for word in each.split()}
        self._revoked: dict[bytes, int] = {}
        self.bad_lines: dict[int, str] = {}
        """Why each line that is passed over is, by its number."""
        # Like ssh, use the lines without a port if none has this one.
        lines = self._lines_for(self._host if port == 22 else f"[{self._host}]:{port}", known_hosts)
        lines = lines or self._lines_for(self._host, known_hosts)
        self._keys = {key: number for number, marker, key in lines if not marker}
        self._authorities = {key for _, marker, key in lines if marker}

    def _lines_for(self, host: str, known_hosts: bytes) -> list[tuple[int, str, bytes]]:
        """The number, marker and key of each line that vouches for this host. It notes bad and revoking ones."""
        lines = []
        for number, line in enumerate(known_hosts.splitlines(), 1):
            words = line.decode("utf-8-sig", "replace").split()
            if not words or words[0].startswith("#"):
                continue
            marker = words.pop(0).lower() if words[0].startswith("@") else ""
            # A revoked key is refused whichever hosts the line names, and even if the rest of the line is bad.
            for word in words if marker == "@revoked" else ():
                with suppress(ValueError):
                    self._revoked[_key_in(word)] = number
            try:
                if marker not in ("", "@revoked", "@cert-authority"):
                    raise ValueError("its marker is neither @revoked nor @cert-authority")
                if len(words) < 3:
                    raise ValueError("it needs a host name, a key type and a key")
                if words[1].isdigit():
                    raise ValueError("it has a key of SSH version 1")
                key = _key_in(words[2])
                if _names(words[0], host) and marker != "@revoked":
                    lines.append((number, marker, key))
            except ValueError as error:
                self.bad_lines[number] = str(error)
        return lines

    @property
    def has_authority(self) -> bool:
        return bool(self._authorities)

    def objection(self, key: bytes, certificate: bytes | None, now: float, *, sha1: bool = False) -> str | None:
        """Why this is not the node's key, or None if it is."""
        name = f"its {_type_of(key)} host key {fingerprint_of(key)}"
        if number := self._revoked.get(key) or self._revoked.get(certificate or b""):
            return f"{name} is revoked by line {number} of known_hosts"
        if key in self._keys or self._pinned & {fingerprint_of(key), base64.b64encode(key).decode().rstrip("=")}:
            return None
        if certificate and self._authorities:
            fault = self._fault_of(certificate, now, sha1)
            return fault and f"the certificate of {name} {fault}"
        if others := [number for other, number in self._keys.items() if _type_of(other) == _type_of(key)]:
            return f"{name} does not match line {others[0]} of known_hosts"
        return f"{name} is not in host_key or known_hosts"

    def _fault_of(self, blob: bytes, now: float, sha1: bool) -> str | None:
        try:
            certificate = ssh.load_ssh_public_identity(_type_of(blob).encode() + b" " + base64.b64encode(blob))
            if not isinstance(certificate, ssh.SSHCertificate):
                return "is no certificate"
            certificate.verify_cert_signature()
        except (ValueError, InvalidSignature, UnsupportedAlgorithm):
            return "is damaged, or of a type that is not supported"
        line = certificate.signature_key().public_bytes(ssh.Encoding.OpenSSH, ssh.PublicFormat.OpenSSH)
        authority = base64.b64decode(line.split()[1])
        if authority in self._revoked:
            return f"is from an authority that is revoked by line {self._revoked[authority]} of known_hosts"
        if authority not in self._authorities:
            return "is from an authority that known_hosts does not have for this node"
        # The signature comes last, after the authority's key.
        if not sha1 and _SHA1_SIGNATURE in blob.rpartition(authority)[2]:
            return "is signed with SHA-1, which needs `legacy_algorithms: true`"
        if certificate.type != ssh.SSHCertificateType.HOST or certificate.critical_options:
            return "is not a plain host certificate"
        if certificate.valid_principals and self._host.encode() not in map(bytes.lower, certificate.valid_principals):
            return "is for another host"
        if not certificate.valid_after <= now < certificate.valid_before:
            return "has expired, or is not valid yet"
        return None
