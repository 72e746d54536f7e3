"""What a simulator sends must not hang on the clock, or tests and demos would pass at some hours and fail at others."""

import re

import pytest

from commands import ropewalk, rows_of
from ropewalk_ebm.simulate import MADE_UP as EBM_DEFINITION
from ropewalk_gpeh.simulate import MADE_UP as GPEH_DEFINITIONS

DATED = re.compile(r"time|^(period|record_id|name|path|exporter|ipdr_document)$")


@pytest.mark.parametrize(
    ("format", "simulated", "options"),
    [
        ("dxt-tickets", ["--records", 20], ["-o", "version=1"]),
        ("dxt-events", ["--records", 20], []),
        ("ebm", ["--records", 20], ["-o", f"definitions={EBM_DEFINITION}"]),
        ("gpeh", ["--calls", 5], ["-o", f"definitions={GPEH_DEFINITIONS}"]),
        ("ue-trace", ["--traced", 1], []),
        ("ipdr", ["--records", 5, "--mobile-records", 5], []),
    ],
)
def test_the_start_only_moves_the_traffic_in_time(tmp_path, format, simulated, options):
    def traffic(name, *flags):
        out = tmp_path / name
        assert ropewalk("simulate", format, "--out", out, *simulated, *flags).returncode == 0
        files = sorted(path for path in out.iterdir() if path.is_file()) if out.is_dir() else [out]
        done = ropewalk("decode", format, *files, *options)
        assert done.returncode == 0, done.stderr
        return [{name: value for name, value in row.items() if not DATED.search(name)} for row in rows_of(done)]

    noon = traffic("noon", "--start", "2026-03-14T12:00")
    assert any(row.get("imsi") for row in noon)
    assert traffic("new year", "--start", "2031-12-31T23:45") == noon
