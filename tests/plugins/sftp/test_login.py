"""Host keys and algorithms, against OpenSSH. Its ssh-keygen makes the keys, hashes and certificates."""

import base64
import subprocess

import pytest

from ropewalk.api import Unavailable
from ropewalk_sftp.hostkeys import HostKeys
from ropewalk_sftp.options import SftpOptions
from ropewalk_sftp.remote import Remote
from ropewalk_sftp.session import Session

KEY = b"\0\0\0\x0bssh-ed25519\0\0\0\x20" + bytes(range(32))
LINE = f"ssh-ed25519 {base64.b64encode(KEY).decode()}"


def objection(known_hosts, port=22, pinned=()):
    return HostKeys("RNC1.example.net", port, pinned, known_hosts.encode()).objection(KEY, None, 0)


@pytest.mark.parametrize(
    ("names", "port", "trusted"),
    [
        ("rnc1.example.net", 22, True),
        ("192.0.2.1,Rnc1.Example.Net", 22, True),
        ("rnc?.*", 22, True),
        ("*.example.net,!rnc1.*", 22, False),
        ("!other", 22, False),
        ("rnc[0-9].example.net", 22, False),
        ("[rnc1.example.net]:2222", 2222, True),
        ("[*.example.net]:2222", 2222, True),
        ("[rnc1.example.net]:2222", 22, False),
        ("[rnc1.example.net]:2222", 2223, False),
        ("rnc1.example.net", 2222, True),
        ("@cert-authority rnc1.example.net", 22, False),
        ("# rnc1.example.net", 22, False),
    ],
)
def test_which_hosts_a_line_names(names, port, trusted):
    assert (objection(f"\ufeff  {names}\t{LINE} a comment\r\n", port) is None) == trusted


@pytest.mark.parametrize("start", ["@revoked *", "@revoked other.example.net", "@REVOKED *", "@revoked"])
def test_a_revoked_key_is_refused_whatever_else_vouches_for_it(start):
    assert "revoked by line 2" in objection(f"* {LINE}\n{start} {LINE}\n", pinned=[LINE])


def test_bad_lines_are_named_and_the_others_count():
    future = base64.b64encode(b"\0\0\0\x0assh-future\0\0\0\x01x").decode()
    lines = ["<<<<<<< HEAD", f"* {LINE[:-8]}", f"@trusted * {LINE}", f"|1|x|y {LINE}", "old 1024 35 1234", "a b ö"]
    text = "\n".join([*lines, f"* ssh-future {future}", "", f"* {LINE} Malmö"]).encode("latin-1")
    keys = HostKeys("rnc1", 22, (), text)
    assert (list(keys.bad_lines), keys.objection(KEY, None, 0)) == ([1, 2, 3, 4, 5, 6], None)


@pytest.fixture
def keygen(node, tool):
    return lambda *words: subprocess.run([tool("ssh-keygen"), "-q", *words], cwd=node.folder, check=True)


def refusal(node, **options):
    """Why the login fails, or None."""
    keys = node.source(**options)["node"]
    remote = Remote(SftpOptions.model_validate({key: keys[key] for key in keys if key != "type"}), lambda: False)
    try:
        remote.call(Session.stat, str(node.files))
    except Unavailable as error:
        return str(error)
    finally:
        remote.close()
    return None


@pytest.fixture
def quick(node, keygen):
    """A user's key without a password, which takes no time to read."""
    node.configure(f"AuthorizedKeysFile {node.folder / 'other.pub'} {node.folder / 'rsa.pub'}")
    return {"key_file": str(node.folder / "other"), "key_password": None}


def test_hashed_names_and_a_key_of_another_type_than_the_first_shown(node, keygen, quick):
    keygen("-t", "ecdsa", "-N", "", "-f", "ecdsa")
    node.configure(f"HostKey {node.folder / 'ecdsa'}")
    (known := node.folder / "known").write_text(f"[127.0.0.1]:{node.port} {(node.folder / 'ecdsa.pub').read_text()}")
    keygen("-H", "-f", "known")
    assert known.read_text().startswith("|1|")
    assert refusal(node.start(), host_key=[], known_hosts=str(known), **quick) is None


@pytest.mark.parametrize(
    ("signing", "revoked", "reason"),
    [
        (["-s", "other", "-h", "-n", "127.0.0.1"], None, None),
        (["-s", "other", "-h", "-n", "rnc2"], None, "is for another host"),
        (["-s", "other", "-h", "-V", "20200101:20210101"], None, "has expired"),
        (["-s", "host", "-h"], None, "an authority that known_hosts does not have"),
        (["-s", "other", "-h"], "other.pub", "an authority that is revoked by line 2"),
        (["-s", "other", "-h"], "host.pub", "is revoked by line 2"),
    ],
)
def test_a_host_certificate(node, keygen, quick, signing, revoked, reason):
    keygen(*signing, "-I", "node", "host.pub")
    node.configure(f"HostCertificate {node.folder / 'host-cert.pub'}")
    lines = f"@cert-authority * {(node.folder / 'other.pub').read_text()}"
    lines += f"@revoked * {(node.folder / revoked).read_text()}" if revoked else ""
    (node.folder / "known").write_text(lines)
    said = refusal(node.start(), host_key=[], known_hosts=str(node.folder / "known"), **quick)
    assert reason in said if reason else said is None


@pytest.mark.parametrize(
    "setting",
    [
        "KexAlgorithms diffie-hellman-group14-sha1",
        "KexAlgorithms diffie-hellman-group1-sha1",
        "KexAlgorithms diffie-hellman-group-exchange-sha1",
        "HostKeyAlgorithms ssh-rsa",
        "HostKeyAlgorithms ssh-dss",
    ],
)
def test_sha1_is_for_the_source_that_asks_for_it(node, keygen, quick, setting, tool):
    if setting.startswith("HostKey"):
        if setting.split()[1] not in subprocess.check_output([tool("ssh"), "-Q", "key"], text=True).split():
            pytest.skip("this OpenSSH was built without that type of key")
        keygen("-t", "rsa" if "rsa" in setting else "dsa", "-b", "1024", "-N", "", "-f", "old")
        node.configure(f"HostKey {node.folder / 'old'}")
        node.key = (node.folder / "old.pub").read_text()
    node.configure(setting)
    assert refusal(node.start(), legacy_algorithms=True, **quick) is None
    advice = f"The node offers {setting.split()[1]}. To allow SHA-1 for this source, set `legacy_algorithms: true`"
    assert advice in refusal(node, **quick)
    assert "is not in host_key" in refusal(node, legacy_algorithms=True, host_key="SHA256:wrong", **quick)


def test_an_rsa_login_with_sha1(node, keygen, quick, monkeypatch):
    """A node that is older than RFC 8308 does not say which signatures it takes. Ours does, so that is not heard."""
    monkeypatch.setattr("paramiko.Transport._parse_ext_info", lambda *_: None)
    keygen("-t", "rsa", "-b", "2048", "-N", "", "-f", "rsa")
    node.configure("PubkeyAcceptedAlgorithms ssh-rsa")
    login = quick | {"key_file": str(node.folder / "rsa")}
    assert refusal(node.start(), legacy_algorithms=True, **login) is None
    assert "legacy_algorithms" in refusal(node, **login)


def test_a_wrong_key_password_is_named(node):
    assert "key_password is not its password" in refusal(node, key_password="wrong")
