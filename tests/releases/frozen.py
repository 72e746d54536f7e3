"""Unpacks a copy of what an earlier release stored, for any test to use.

@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_something(release, tmp_path):
    with release.appliance(tmp_path) as box:
        box.start().settle()
"""

import json
import os
import tarfile
import time
from pathlib import Path

import yaml

from ropewalk.testing import Appliance

HERE = Path(__file__).resolve().parent
ARCHIVE = "files.tar.xz"

_SET_CLOCK = """\
import time

_real = time.time_ns
time.time_ns = lambda: _real() - {behind} * 10**9
time.time = lambda: time.time_ns() / 1e9
"""


def server_sinks(database, kafka):
    """The two sinks that need a server. The release ran with them too, so its state directory knows their names."""
    return {"central": {"type": "postgres", "url": database}, "bus": kafka.options(send="chunks")}


class Release:
    def __init__(self, folder):
        self.folder = folder
        self.expected = yaml.safe_load((folder / "expected.yaml").read_text())

    def __str__(self):
        return self.folder.name

    def config(self):
        return yaml.safe_load((self.folder / "ropewalk.yaml").read_text())

    def record_ids(self, stage):
        """For each table, the sorted ids that the release itself had at a stage of `expected.yaml`."""
        with tarfile.open(self.folder / ARCHIVE) as tar:
            return json.load(tar.extractfile("record_ids.json"))[stage]

    def unpack(self, folder):
        """Fills the folder with `ropewalk.yaml`, `state`, `inbox` and the rest, and returns it."""
        with tarfile.open(self.folder / ARCHIVE) as tar:
            tar.extractall(folder, filter="data")
        (folder / "ropewalk.yaml").write_bytes((self.folder / "ropewalk.yaml").read_bytes())
        return folder

    def appliance(self, folder, **changes):
        """Today's daemon on a copy, not yet started. `changes` replace top-level keys of the configuration.

        Its clock reads one hour after the freeze, because some checkpoints expire whatever the configuration says.
        """
        clock = self.unpack(folder) / "clock"
        clock.mkdir()
        behind = int(time.time()) - self.expected["frozen_at"] - 3600
        (clock / "sitecustomize.py").write_text(_SET_CLOCK.format(behind=behind))
        path = os.pathsep.join(filter(None, [str(clock), os.environ.get("PYTHONPATH")]))
        return Appliance(folder, {"PYTHONPATH": path}, **self.config() | changes)


RELEASES = [Release(path.parent) for path in sorted(HERE.glob("*/expected.yaml"))]
