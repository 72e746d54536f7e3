"""The SQLite views: totals by tap group, and on stores that withhold identities."""

import sqlite3
from contextlib import closing

import pytest

from helpers.commands import ropewalk
from helpers.dxt_wire import fields_1, fields_2, type_4
from releases.frozen import RELEASES

TAP_GROUP = 15
"""Its place among the fields of types 1 and 2."""


def twice(fields):
    """The same packets, in tap groups 6 and 2."""
    return b"".join([*fields, *fields[:TAP_GROUP], b"\2\0", *fields[TAP_GROUP + 1 :]])


def store(path, *settings):
    http = type_4()
    for version, data in {
        1: twice(fields_1()),
        2: twice(fields_2()),
        4: http + http[:68] + b"\2\0" + http[70:],
    }.items():
        words = ["-o", f"version={version}", "--to", "sqlite", "--out", path]
        done = ropewalk(
            "decode", "dxt-tickets", *words, *(word for each in settings for word in ("-s", each)), input=data
        )
        assert done.returncode == 0, done.stderr
    return closing(sqlite3.connect(path))


@pytest.mark.parametrize("identities", ["", "hash", "drop"])
def test_totals_keep_tap_groups_apart_whatever_the_store_withholds(tmp_path, identities):
    settings = {"": [], "hash": ["identities=hash", "hash_key=" + "k" * 32], "drop": ["identities=drop"]}[identities]
    subscribers = None if identities == "drop" else 1
    with store(tmp_path / "db", *settings) as db:
        for by, tables in {"link": 2, "cell": 2, "apn": 1}.items():
            query = f"SELECT tap_group_id, sum(packets), max(subscribers) FROM dxt_volume_by_{by} GROUP BY 1"
            assert db.execute(query).fetchall() == [(group, 10 * tables, subscribers) for group in (2, 6)]
        query = "SELECT tap_group_id, billing_bytes, http_host, length(imsi) FROM dxt_http_billing ORDER BY 1"
        who = {"": ("example.com", 15), "hash": (None, 32), "drop": (None, None)}[identities]
        assert db.execute(query).fetchall() == [(2, 10, *who), (6, 10, *who)]
        columns = {name for (name,) in db.execute("SELECT name FROM pragma_table_info('dxt_ticket_4')")}
        assert columns & {"http_host", "http_path"} == (set() if identities else {"http_host", "http_path"})


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_an_earlier_releases_database_gets_the_tap_group_in_its_views(release, tmp_path):
    path = release.unpack(tmp_path) / "state/records.db"
    done = ropewalk("decode", "dxt-tickets", "-o", "version=4", "--to", "sqlite", "--out", path, input=type_4())
    assert done.returncode == 0, done.stderr
    with closing(sqlite3.connect(path)) as db:
        for view in ("dxt_http_billing", "dxt_volume_by_cell"):
            groups = {group for (group,) in db.execute(f"SELECT tap_group_id FROM {view}")}
            assert groups == ({1, 6} if "http" in view else {1})
