"""SFTP servers on loopback."""

import getpass
import os
import socket
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import paramiko
from paramiko import sftp

from ropewalk.testing import free_port, wait_until


class OpenSshNode:
    """A real sshd, with key login."""

    def __init__(self, folder, tool):
        self.folder, self.files, self.port, self.sshd, self.process = (
            folder,
            folder / "files",
            free_port(),
            tool("sshd"),
            None,
        )
        self.files.mkdir(parents=True)
        for key, password in (("host", ""), ("user", "open sesame"), ("other", "")):
            subprocess.run([tool("ssh-keygen"), "-q", "-t", "ed25519", "-N", password, "-f", folder / key], check=True)
        settings = {
            "ListenAddress": f"127.0.0.1:{self.port}",
            "HostKey": folder / "host",
            "AuthorizedKeysFile": folder / "user.pub",
        }
        settings |= {"StrictModes": "no", "PidFile": "none", "UsePAM": "no", "PasswordAuthentication": "no"}
        settings |= {"Subsystem": "sftp internal-sftp", "ForceCommand": "internal-sftp"}
        (folder / "config").write_text("".join(f"{key} {value}\n" for key, value in settings.items()))
        self.key = (folder / "host.pub").read_text().strip()
        if not os.geteuid():
            Path("/run/sshd").mkdir(exist_ok=True)  # As root, sshd does not start without it.

    def start(self):
        self.process = subprocess.Popen([self.sshd, "-D", "-f", self.folder / "config", "-E", self.folder / "log"])

        def listening():
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
                return True

        wait_until(listening)
        return self

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait()

    def configure(self, *lines):
        """Before `start`. These come first, so they win."""
        (self.folder / "config").write_text("\n".join([*lines, (self.folder / "config").read_text()]))

    def put(self, path, data):
        (self.files / path).parent.mkdir(exist_ok=True)
        (self.files / ".coming").write_bytes(data)
        (self.files / ".coming").rename(self.files / path)

    def source(self, **options):
        login = {"host": "127.0.0.1", "port": self.port, "user": getpass.getuser(), "host_key": self.key}
        login |= {"key_file": str(self.folder / "user"), "key_password": "open sesame"}
        return {
            "node": {
                "type": "sftp",
                "format": "words",
                "path": str(self.files),
                "poll": "100ms",
                "settle": "100ms",
                **login,
                **options,
            }
        }


class OddNode(paramiko.ServerInterface):
    """paramiko's server, with the faults of embedded ones. It serves our own paths, for any password.

    `faults` has, for a request and a file's name, the status to answer with, or "hang" or "close".
    """

    def __init__(self, files):
        self.files, self.faults, self.requests, self.channels = files, {}, [], []
        self.untold = ()
        """The attributes that it leaves out. "type" is the upper part of the mode."""
        self.largest_read = 1 << 20
        self.resolves_links = True
        self.key, self._transports = paramiko.ECDSAKey.generate(), []
        self._listener = socket.create_server(("127.0.0.1", 0))
        files.mkdir()
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                sock = self._listener.accept()[0]
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._transports.append(transport := paramiko.Transport(sock))
                transport.add_server_key(self.key)
                transport.set_subsystem_handler("sftp", _OddSftp, _OddFiles)
                transport.start_server(threading.Event(), self)

    def stop(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        for transport in self._transports:
            transport.close()

    def check_auth_password(self, username, password):
        return paramiko.common.AUTH_SUCCESSFUL

    def check_channel_request(self, kind, chanid):
        return paramiko.common.OPEN_SUCCEEDED

    put = OpenSshNode.put

    def source(self, **options):
        login = {"host": "127.0.0.1", "port": self._listener.getsockname()[1], "user": "any", "password": "any"}
        source = {"type": "sftp", "format": "words", "path": str(self.files), "poll": "100ms", "settle": 0}
        return {"node": source | login | {"host_key": self.key.fingerprint} | options}


class _OddSftp(paramiko.SFTPServer):
    def _process(self, kind, number, message):
        node = self.server.node
        if self.sock not in node.channels:
            node.channels.append(self.sock)
        name = os.path.basename(paramiko.Message(message.get_remainder()).get_string().decode(errors="replace"))
        node.requests.append(request := (sftp.CMD_NAMES[kind], name))
        match node.faults.get(request):
            case None:
                try:
                    super()._process(kind, number, message)
                except OSError as error:
                    self._send_status(number, self.convert_errno(error.errno))
            case "close":
                self.sock.close()
            case "hang":
                pass
            case status:
                self._send_status(number, status)


class _OddFiles(paramiko.SFTPServerInterface):
    def __init__(self, node):
        self.node = node

    def _told(self, status, name=None):
        attributes = paramiko.SFTPAttributes.from_stat(status, name)
        for each in self.node.untold:
            if each == "type":
                attributes.st_mode &= 0o7777
            else:
                setattr(attributes, f"st_{each}", None)
        return attributes

    def list_folder(self, path):
        return [self._told(each.stat(follow_symlinks=False), each.name) for each in list(os.scandir(path))]

    def stat(self, path):
        return self._told(os.stat(path))

    def readlink(self, path):
        return os.readlink(path)

    def canonicalize(self, path):
        return os.path.realpath(path) if self.node.resolves_links else os.path.normpath(path)

    def open(self, path, flags, attr):
        content, handle = Path(path).read_bytes(), paramiko.SFTPHandle()
        handle.read = lambda offset, length: content[offset : offset + min(length, self.node.largest_read)]
        return handle

    def remove(self, path):
        os.remove(path)
        return sftp.SFTP_OK
