"""File systems that can lose their power: ext4 images on loop devices.

What a process has written and not synced is in the mounted file system's cache, and not yet in the image. So a copy of
the image is the disk as a power cut would leave it.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from ropewalk.testing import wait_until

# Nothing is committed or written early unless a program asks for it. Our power cuts spare the image's own cache, so
# the loop device need not pass flushes on to the real disk.
_OPTIONS = "loop,commit=3600,noauto_da_alloc,nobarrier"


def _run(program, *arguments):
    found = shutil.which(program, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/sbin"]))
    if not found:
        raise OSError(f"{program} is not installed")
    done = subprocess.run([found, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise OSError(" ".join(done.stderr.split()))


class Disk:
    """Mounted on `path` for the time of a `with`. If that ends with an error, `path` keeps a copy of the files."""

    def __init__(self, path, megabytes):
        self.path, self._size = path, megabytes << 20
        self._image, self._copy = path.with_suffix(".img"), path.with_suffix(".copy")

    def __enter__(self):
        self.path.mkdir(exist_ok=True)
        with self._image.open("xb") as image:
            image.truncate(self._size)
        layout = "-b", 4096, "-i", 8192, "-m", 0, "-E", "lazy_itable_init=0,lazy_journal_init=0"
        _run("mkfs.ext4", "-q", *layout, self._image)
        self._mount()
        return self

    def __exit__(self, failure, *_):
        kept = self.path.with_suffix(".kept")
        try:
            if failure:
                shutil.copytree(self.path, kept, ignore=shutil.ignore_patterns("*.sock", "lost+found"))
        finally:
            self._unmount()
            self._image.unlink()
            self._copy.unlink(missing_ok=True)
        if failure:
            kept.replace(self.path)

    def _mount(self):
        """The kernel detaches a loop device that `mount` has set up when it is unmounted."""
        _run("mount", "-o", _OPTIONS, self._image, self.path)

    def _unmount(self):
        def unmounted():
            if os.path.ismount(self.path):
                subprocess.run(["umount", self.path], capture_output=True)
            return not os.path.ismount(self.path)

        # It is busy until the last killed process has gone.
        try:
            wait_until(unmounted, 120, lambda: f"{self.path} is still in use")
        except BaseException:
            subprocess.run(["umount", "--lazy", self.path], capture_output=True)
            raise

    def _writes(self):
        """How many writes the device has finished, and how many requests are under way."""
        device = self.path.stat().st_dev
        numbers = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text().split()
        return int(numbers[4]), int(numbers[8])

    def _copied_at_rest(self):
        """A copy that is made while the kernel writes is of no one moment, and could be corrupt."""
        finished, _ = self._writes()
        _run("cp", "--sparse=always", self._image, self._copy)
        return self._writes() == (finished, 0)

    def lose_power(self):
        """Whatever uses the disk must have been killed."""
        wait_until(self._copied_at_rest, 120, lambda: f"{self.path} is still being written")
        self._unmount()
        self._copy.replace(self._image)
        self._mount()


def why_no_disks():
    """None if a `Disk` works here."""
    with tempfile.TemporaryDirectory(prefix="ropewalk-disk-") as folder:
        try:
            with Disk(Path(folder, "trial"), 16) as disk:
                disk._writes()
        except OSError as error:
            return f"power cuts need root, mkfs.ext4 and loop devices: {error}"
    return None
