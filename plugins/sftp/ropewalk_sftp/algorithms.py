"""Which SSH algorithms one connection offers. Those that rest on SHA-1 are added here, since paramiko 5 has none."""

import hashlib
from collections.abc import Collection
from socket import socket
from typing import Any

import paramiko
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import utils
from paramiko.kex_gex import KexGexSHA256
from paramiko.kex_group14 import KexGroup14SHA256

CERTIFICATE = "-cert-v01@openssh.com"


class _Group14(KexGroup14SHA256):
    name = "diffie-hellman-group14-sha1"
    hash_algo = staticmethod(hashlib.sha1)


class _GroupExchange(KexGexSHA256):
    name = "diffie-hellman-group-exchange-sha1"
    hash_algo = staticmethod(hashlib.sha1)
    min_bits = 1024


class _Group1(_Group14):
    name = "diffie-hellman-group1-sha1"
    # Oakley group 2 (RFC 2409, section 6.2).
    P = int(
        "FFFFFFFFFFFFFFFFC90FDAA22168C234C4C6628B80DC1CD129024E088A67CC74020BBEA63B139B22514A08798E3404DD"
        "EF9519B3CD3A431B302B0A6DF25F14374FE1356D6D51C245E485B576625E7EC6F44C42E9A637ED6B0BFF5CB6F406B7ED"
        "EE386BFB5A899FA5AE9F24117C4B1FE649286651ECE65381FFFFFFFFFFFFFFFF",
        16,
    )


class LegacyRsaKey(paramiko.RSAKey):
    HASHES = paramiko.RSAKey.HASHES | {"ssh-rsa": hashes.SHA1, "ssh-rsa" + CERTIFICATE: hashes.SHA1}  # type: ignore[misc]


class _DsaHostKey(paramiko.PKey):
    """The public half of an ssh-dss key (RFC 4253, section 6.6)."""

    def __init__(self, message: paramiko.Message) -> None:
        # cryptography means to drop DSA, and that must not stop the sources which do not need it.
        from cryptography.hazmat.primitives.asymmetric import dsa

        self.public_blob = None
        self._blob = message.asbytes()
        message.get_string()
        p, q, g, y = (message.get_mpint() for _ in range(4))
        self._key = dsa.DSAPublicNumbers(y, dsa.DSAParameterNumbers(p, q, g)).public_key()

    def asbytes(self) -> bytes:
        return self._blob

    def get_name(self) -> str:
        return "ssh-dss"

    def verify_ssh_sig(self, data: bytes, msg: paramiko.Message) -> bool:
        name, pair = msg.get_string(), msg.get_string()
        signature = utils.encode_dss_signature(int.from_bytes(pair[:20]), int.from_bytes(pair[20:]))
        try:
            self._key.verify(signature, data, hashes.SHA1())
        except InvalidSignature:
            return False
        return name == b"ssh-dss"


_EXCHANGES = {each.name: each for each in (_Group14, _GroupExchange, _Group1)}
_HOST_KEYS = {"ssh-rsa": LegacyRsaKey, "ssh-rsa" + CERTIFICATE: LegacyRsaKey, "ssh-dss": _DsaHostKey}
_LEGACY = {*_EXCHANGES, *_HOST_KEYS, "ssh-dss" + CERTIFICATE}


def _modern(names: Collection[str]) -> tuple[str, ...]:
    """paramiko 3 and 4 offer SHA-1 unasked."""
    return tuple(name for name in names if name not in _LEGACY)


class Transport(paramiko.Transport):
    """Changes nothing in paramiko's classes, so what one source allows does not reach another."""

    _kex_info: dict[str, Any]
    _key_info: dict[str, Any]
    server_extensions: dict[str, bytes]

    def __init__(self, sock: socket, *, legacy: bool, certificates: bool, unwanted_keys: Collection[str]) -> None:
        super().__init__(sock)
        self._legacy = legacy
        self._certificates = certificates
        self._unwanted_keys = unwanted_keys
        self._offered: list[list[str]] = []
        if legacy:
            self._kex_info = self._kex_info | _EXCHANGES
            self._key_info = self._key_info | _HOST_KEYS

    @property
    def preferred_kex(self) -> tuple[str, ...]:
        return _modern(super().preferred_kex) + tuple(_EXCHANGES) * self._legacy

    @property
    def preferred_keys(self) -> tuple[str, ...]:
        names = _modern(super().preferred_keys) + tuple(_HOST_KEYS) * self._legacy
        wanted = (name for name in names if name not in self._unwanted_keys)
        return tuple(sorted(wanted, key=lambda name: name.endswith(CERTIFICATE) != self._certificates))

    @property
    def preferred_pubkeys(self) -> tuple[str, ...]:
        modern = _modern(super().preferred_pubkeys)
        if not self._legacy:
            return modern
        return (*modern, "ssh-rsa") if self.takes_rsa_with_sha2() else ("ssh-rsa", *modern)

    def takes_rsa_with_sha2(self) -> bool:
        """Whether the node says that it does, for a login (RFC 8332, section 3.3)."""
        return b"rsa-sha2-" in self.server_extensions.get("server-sig-algs", b"")

    def _really_parse_kex_init(self, *arguments: Any, **keywords: Any) -> Any:
        lists = super()._really_parse_kex_init(*arguments, **keywords)  # type: ignore[misc]
        self._offered = self._offered or [lists["kex_algo_list"], lists["server_key_algo_list"]]
        return lists

    def legacy_needed(self) -> list[str]:
        """The node's SHA-1 algorithms, of the kinds for which it has nothing that we offered."""
        kinds = zip(self._offered, (self.preferred_kex, self.preferred_keys), strict=False)
        lacking = [name for theirs, ours in kinds if not set(theirs) & set(ours) for name in theirs]
        return [] if self._legacy else [name for name in lacking if name in _LEGACY]
