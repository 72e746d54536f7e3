import os

import pytest

from soak.disks import Disk, why_no_disks
from soak.faults import kinds
from soak.run import soak


@pytest.mark.timeout(900)
def test_each_kind_of_fault_once(tmp_path, postgres, tool):
    """Where nothing can be mounted there are no power cuts, and a limit on file sizes stands in for a full disk."""
    tool("sshd")
    names = kinds(disks := not why_no_disks())
    result = soak(tmp_path, len(names), 1, postgres, disks, brief=True)
    assert sorted(result.faults) == sorted(names)
    assert min(result.rows[format] for format in ("dxt-tickets", "dxt-events", "ebm", "ipdr")) > 100


def test_a_power_cut_takes_what_was_not_synced_and_a_failure_keeps_the_rest(tmp_path):
    if reason := why_no_disks():
        pytest.skip(reason)
    with pytest.raises(InterruptedError), Disk(tmp_path / "disk", 16) as disk:
        with (disk.path / "file").open("wb", buffering=0) as file:
            file.write(b"synced")
            os.fsync(file.fileno())
            file.write(b", and not")
        disk.lose_power()
        raise InterruptedError
    assert not os.path.ismount(disk.path) and list(tmp_path.iterdir()) == [disk.path]
    assert (disk.path / "file").read_bytes() == b"synced"
