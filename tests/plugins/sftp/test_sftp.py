"""Against a real OpenSSH server on loopback."""

import gzip
import os
import socket
import subprocess
import threading
from contextlib import suppress

import paramiko
import pytest

from helpers.rop_wire import IMSI_ONLY, footer, identified, main_file, name
from helpers.words import framed, stored
from ropewalk.testing import wait_until


def state(box):
    return box.status()["sources"]["node"]["state"]


def test_it_backs_off_and_then_fetches_each_file_once(appliance, node):
    node.put("sub/a.gz", gzip.compress(framed("a")))
    node.put("b.part", framed("b"))
    box = appliance(["sftp", "words"], node.source()).start()
    wait_until(lambda: "Unable to connect" in state(box))
    node.start()
    wait_until(lambda: stored(box) == ["a"], what=lambda: box.log)
    box.kill()
    box.start()
    node.put("same", framed("a"))
    (node.files / "b").symlink_to("b.part")
    wait_until(lambda: box.count("files") == 3)
    assert (stored(box), box.stop(), "Traceback" in box.log) == (["a", "b"], 0, False)
    assert not list(box.state_dir.glob("sftp/node/spool/*"))


def test_a_pinned_key_of_another_type_and_a_name_that_is_not_utf8(appliance, node, tool):
    subprocess.run([tool("ssh-keygen"), "-q", "-t", "rsa", "-N", "", "-f", node.folder / "rsa"], check=True)
    with (node.folder / "config").open("a") as config:
        config.write(f"HostKey {node.folder / 'rsa'}\n")
    node.put(os.fsdecode(b"caf\xe9"), framed("b"))
    node.put("good", framed("a"))
    box = appliance(["sftp", "words"], node.start().source(host_key=(node.folder / "rsa.pub").read_text())).start()
    wait_until(lambda: sorted(stored(box)) == ["a", "b"], what=lambda: box.log)
    assert {row["name"] for row in box.rows("files")} == {f"{node.files}/caf\\xe9", f"{node.files}/good"}


def test_delete_spares_a_damaged_file_whose_whole_copy_adds_the_rest(appliance, node):
    (node.folder / "known").write_text(f"[127.0.0.1]:{node.port} {node.key}\n")
    whole = framed(*(f"word {number}" for number in range(2000)))
    box = appliance(
        ["sftp", "words"],
        node.start().source(after="delete", delete_after=0, host_key=[], known_hosts=str(node.folder / "known")),
    ).start()
    node.put("file", whole[:5003])
    (note,) = wait_until(lambda: list(box.state_dir.glob("sftp/node/failed/*.reason.txt")), what=lambda: box.log)
    assert ("ends inside a record" in note.read_text(), (node.files / "file").exists()) == (True, True)
    node.put("file", whole)
    wait_until(lambda: not (node.files / "file").exists())
    wait_until(lambda: stored(box) == [f"word {number}" for number in range(2000)])


@pytest.mark.parametrize("fault", ["host key", "known_hosts", "login"])
def test_a_wrong_key_fetches_nothing(appliance, node, fault):
    other = (node.folder / "other.pub").read_text().strip()
    (node.folder / "known").write_text(f"[127.0.0.1]:{node.port} {other}\n")
    options, message = {
        "host key": ({"host_key": other}, "is not in host_key or known_hosts"),
        "known_hosts": ({"host_key": [], "known_hosts": str(node.folder / "known")}, "does not match"),
        "login": ({"key_file": str(node.folder / "other"), "key_password": None}, "Authentication failed"),
    }[fault]
    node.start().put("a", framed("a"))
    box = appliance(["sftp", "words"], node.source(**options)).start()
    wait_until(lambda: message in state(box), what=lambda: box.log)
    assert not stored(box)


def test_a_host_key_is_required(appliance, node):
    assert (
        "it needs host_key or known_hosts" in appliance(["sftp", "words"], node.source(host_key=[])).run("check").stderr
    )


def test_the_password_goes_only_to_a_server_with_the_right_fingerprint(appliance, node):
    """OpenSSH checks passwords against the system's accounts, so this server is paramiko's."""
    heard, key = [], paramiko.Ed25519Key(filename=node.folder / "host")

    class Server(paramiko.ServerInterface):
        def check_auth_password(self, username, password):
            heard.append(password)
            return paramiko.common.AUTH_FAILED

    def serve():
        with suppress(OSError):
            while True:
                transport = paramiko.Transport(listener.accept()[0])
                transport.add_server_key(key)
                transport.start_server(threading.Event(), Server())

    with socket.create_server(("127.0.0.1", node.port)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        login = {"key_file": None, "key_password": None, "password": "s3cret"}
        box = appliance(["sftp", "words"], node.source(host_key="SHA256:wrong", **login)).start()
        wait_until(lambda: key.fingerprint in state(box))
        assert not heard
        box.reload(sources=node.source(host_key=key.fingerprint, **login))
        wait_until(lambda: "Authentication failed" in state(box))
    assert (set(heard), "s3cret" in box.log) == ({"s3cret"}, False)


def test_it_fetches_the_nodes_definition_before_its_files(appliance, node, tmp_path):
    node.start().put("good.xml", IMSI_ONLY.encode())
    node.put("bad.xml", b"<eventspecification>")
    node.put(name(1), identified("001010000000001") + footer())
    node.put(name(0), main_file())
    fetched = [str(node.files / each) for each in ("bad.xml", "good.xml")]
    box = appliance(
        ["sftp", "gpeh"], node.source(format="gpeh", fetch_definitions=fetched, definitions=str(tmp_path / "xml"))
    ).start()
    wait_until(lambda: box.count("gpeh_internal_imsi"), what=lambda: box.log)
    assert (box.count("gpeh_undefined_event"), len(list((tmp_path / "xml").iterdir()))) == (0, 1)
    assert "bad.xml is not used" in box.log
