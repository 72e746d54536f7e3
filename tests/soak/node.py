"""An OpenSSH server on loopback, which plays an RNC whose files are fetched by SFTP."""

import getpass
import os
import shutil
import signal
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

from soak.box import patiently


def _children(pid):
    with suppress(OSError):
        return [int(each) for each in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
    return []


def _last_descendants(pid):
    return [last for child in _children(pid) for last in _last_descendants(child) or [child]]


class Node:
    def __init__(self, folder, host, port):
        self._folder, self._address, self._process = folder, (host, port), None
        self.files = folder / "files"

    def __enter__(self):
        self.files.mkdir(parents=True)
        for key in ("host", "user"):
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self._folder / key], check=True)
        settings = [
            "ListenAddress {}:{}".format(*self._address),
            f"HostKey {self._folder / 'host'}",
            f"AuthorizedKeysFile {self._folder / 'user.pub'}",
            "AuthenticationMethods publickey",
            "StrictModes no",
            "PidFile none",
            "UsePAM no",
            "Subsystem sftp internal-sftp",
            "ForceCommand internal-sftp",
        ]
        (self._folder / "config").write_text("\n".join([*settings, ""]))
        if not os.geteuid():
            Path("/run/sshd").mkdir(exist_ok=True)  # As root, sshd does not start without it.
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        sshd = shutil.which("sshd", path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
        assert sshd, "sshd is not installed"
        self._process = subprocess.Popen([sshd, "-D", "-f", self._folder / "config", "-E", self._folder / "log"])

        def listening():
            assert self._process.poll() is None, (self._folder / "log").read_text()
            with suppress(OSError), socket.create_connection(self._address):
                return True

        patiently(listening, lambda: "sshd does not listen")

    def stop(self):
        """Sessions outlive their server, so they are ended first."""
        if self._process.poll() is None:
            self._kill(_children(self._process.pid))
            self._process.terminate()
            self._process.wait()

    def close_channels(self):
        """Kills the processes that serve files. The connections that they served stay up."""
        self._kill(_last_descendants(self._process.pid))

    def _kill(self, pids):
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    def login(self):
        """The options of an `sftp` source, but for `host`."""
        return {
            "port": self._address[1],
            "user": getpass.getuser(),
            "key_file": str(self._folder / "user"),
            "host_key": (self._folder / "host.pub").read_text().strip(),
            "path": str(self.files),
        }
