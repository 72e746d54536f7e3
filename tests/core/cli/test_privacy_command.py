"""`ropewalk privacy` says what a sink really gets."""

import shutil
import sqlite3
from contextlib import closing

from helpers.commands import ropewalk, rows_of
from ropewalk_ebm.simulate import MADE_UP

HASHED = {"type": "sqlite", "identities": "hash", "hash_key": "sixteen characters"}


def fates(done, table):
    assert done.returncode == 0, done.stderr
    return {row["column"]: row["fate"] for row in rows_of(done, table)}


def test_the_tables_of_formats_are_listed_before_any_data(appliance):
    sources = {
        "sapc": {"type": "ebm", "listen": 0, "definitions": str(MADE_UP)},
        "probes": {"type": "dxt", "listen": 0},
    }
    sinks = {"db": HASHED | {"drop_columns": "name", "tables": "!ebm_session_ended"}}
    box = appliance(["ebm", "dxt-tickets"], sources, sinks=sinks)
    done = box.run("privacy", "db", "--json")
    expected = {"imsi": "hashed", "connection_apn": "clear", "rules[].name": "dropped", "rules[].uplink_rate": "clear"}
    assert fates(done, "ebm_session_created").items() >= expected.items()
    assert set(fates(done, "ebm_session_ended").values()) == {"dropped"}
    assert fates(done, "dxt_ticket_4").items() >= {"http_host": "dropped", "http_path": "dropped"}.items()
    assert box.run("privacy", "db", "--table", "rejects").stdout.startswith(
        "rejects\n  dropped: raw(raw), context(raw)\n"
    )
    assert "has no sink bd" in box.run("privacy", "bd").stderr


def test_tables_that_the_data_declares_come_from_the_journal_or_the_store(appliance):
    sinks = {"db": HASHED | {"drop_columns": "service_gate_id"}}
    box = appliance(["ipdr"], {"in": {"type": "ipdr", "listen": 0}}, sinks=sinks)
    ropewalk("simulate", "ipdr", "--connect", box.start().address("in"), "--records", 2)
    box.settle(2)
    table = "ipdr_docsis_samis_type_1"
    listed = fates(box.run("privacy", "db", "--json"), table)
    assert (listed["cm_mac_addr"], listed["service_gate_id"], listed["rec_type"]) == ("hashed", "dropped", "clear")
    box.stop()
    with closing(sqlite3.connect(box.state_dir / "records.db")) as db:
        stored = [name for (name,) in db.execute("SELECT name FROM pragma_table_info(?)", (table,))]
    assert stored == [name for name, fate in listed.items() if fate != "dropped"]

    elsewhere = box.folder / "elsewhere"
    elsewhere.mkdir()
    shutil.copy(box.state_dir / "records.db", elsewhere)
    listed = {name: listed[name] for name in stored}
    assert fates(box.run("privacy", "db", "--json", "--state-dir", elsewhere), table) == listed
