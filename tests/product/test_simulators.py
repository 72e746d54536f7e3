"""What a simulator sends must not hang on the clock, or tests and demos would pass at some hours and fail at others."""

import re

import pytest

from helpers.commands import ropewalk, rows_of
from helpers.simulated import FORMATS, decode_command

DATED = re.compile(r"time|^(period|record_id|name|file_set|path|exporter|ipdr_document)$")


@pytest.mark.parametrize("format", FORMATS)
def test_the_start_only_moves_the_traffic_in_time(tmp_path, format):
    def traffic(name, *flags):
        done = ropewalk(*decode_command(format, tmp_path / name, *flags))
        assert done.returncode == 0, done.stderr
        return [{name: value for name, value in row.items() if not DATED.search(name)} for row in rows_of(done)]

    noon = traffic("noon", "--start", "2026-03-14T12:00")
    assert any(row.get("imsi") for row in noon)
    assert traffic("new year", "--start", "2031-12-31T23:45") == noon
