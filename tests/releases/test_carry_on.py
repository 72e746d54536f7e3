"""Today's daemon starts on a copy of what each earlier release stored, and loses and doubles nothing.

Rows that are decoded today are compared by their ids and counts, since a later release may correct or add a column.
"""

import json
import re
import shutil

import pytest

from helpers.commands import ropewalk, rows_of
from helpers.servers import query
from releases import outputs, traffic
from releases.frozen import RELEASES, server_sinks

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=str)

SAMIS = "ipdr_docsis_samis_type_1"
FILE_SINKS = ("lake", "csv", "jsonl", "captures", "xdr", "xml")
DERIVED = re.compile(r"ipdr_sp_.*|gpeh_ue_context")
"""Tables whose rows are conclusions and not records. Today's code may conclude more than the release did."""
HELD = {"rejects", "gpeh_undefined_event"}
"""Tables with a row for each record that was held for replay."""
OVERLAP = 60
"""The `resume_overlap` of DXT events, in seconds."""


def assert_same_ids(found, wanted):
    """A table that the release did not have is left out."""
    for table, ids in wanted.items():
        assert DERIVED.fullmatch(table) or found.get(table) == ids, table


def assert_sinks_agree(box):
    """Every sink has exactly the records that SQLite has, each of them once."""
    status = box.settle()
    assert not any(sink["missed"] for sink in status["sinks"].values())
    assert not list(box.folder.rglob("damaged-*")), box.log
    ids = outputs.sqlite_ids(box)
    assert [table for table, each in ids.items() if len(set(each)) < len(each)] == []
    for sink in ("lake", "csv", "jsonl"):
        assert outputs.file_ids(box.state_dir / sink) == ids, sink
    messages = box.rows("gpeh_message") + box.rows("ue_trace_message")
    payloads = sorted(row["payload"] for row in messages if row["payload"])
    assert outputs.captured_payloads(box.state_dir / "captures") == payloads
    octets = sorted(row["service_octets_passed"] for row in box.rows(SAMIS))
    xml = "".join(path.read_text() for path in outputs.finished_files(box.state_dir / "xml"))
    assert sorted(map(int, re.findall(r"<ServiceOctetsPassed>(\d+)", xml))) == octets
    xdr = rows_of(ropewalk("decode", "ipdr", *outputs.finished_files(box.state_dir / "xdr")), SAMIS)
    assert sorted(row["service_octets_passed"] for row in xdr) == octets
    return ids


def published(box):
    return {path: path.read_bytes() for sink in FILE_SINKS for path in outputs.finished_files(box.state_dir / sink)}


def replay(box):
    done = box.run("replay")
    assert done.returncode == 0, done.stdout + done.stderr
    box.wait_for(lambda status: not any(sink["held"] for sink in status["sinks"].values()))


def check_backlog_is_delivered(box, release):
    unfinished = [outputs.unfinished_files(box.state_dir / sink) for sink in FILE_SINKS]
    assert all(unfinished)
    status = box.start().settle()
    assert status["journal"]["id"] == release.expected["journal_id"]
    assert 3600 <= status["time"] - release.expected["frozen_at"] < 7200, "the daemon's clock was not set"
    held = sum(release.expected["rows"][table]["caught_up"] for table in HELD)
    box.wait_for(lambda status: status["sinks"]["db"]["held"] == held)
    assert_same_ids(assert_sinks_agree(box), release.record_ids("caught_up"))
    assert not any(path.exists() for paths in unfinished for path in paths)


def check_held_rejects_become_rows_once(box, release):
    traffic.add_definitions(box)
    replay(box)
    replay(box)
    assert_same_ids(assert_sinks_agree(box), release.record_ids("replayed"))


def check_senders_resume(box, release):
    starts = traffic.send_round(box, traffic.LATER)
    for table, start in starts.items():
        newest = max(time for time, _ in traffic.timed_records(box.folder, table, traffic.BACKLOG))
        assert start == (newest - OVERLAP if table == "dxt_event" else newest), table
    counts = {table: len(ids) for table, ids in assert_sinks_agree(box).items()}
    sent = traffic.RECORDS * len(traffic.ROUNDS)
    assert {table: counts[table] for table in traffic.FEEDERS} == dict.fromkeys(traffic.FEEDERS, sent)
    assert sorted(row["sequence"] for row in box.rows(SAMIS)) == list(range(sent))
    assert box.status()["sources"]["cmts"]["counters"]["duplicates"] == sent - traffic.RECORDS
    assert box.count("ipdr_sp_gap") == 0
    # This covers the table `files`, which would have a further row for any old file that was taken again.
    for table, rows in release.expected["rows"].items():
        assert DERIVED.fullmatch(table) or counts[table] == rows["finished"], table


def check_old_content_is_known(box):
    """A file that the release stored comes again, in another folder."""
    before = box.count("ue_trace_message")
    shutil.copytree(box.folder / f"traffic/{traffic.STORED}/traces", box.folder / "again")
    (box.folder / "again").rename(box.folder / "inbox/traces/again")
    box.wait_for(lambda status: status["sources"]["traces"]["counters"].get("files_duplicate"))
    assert box.stop() == 0
    assert box.count("ue_trace_message") == before


def check_the_ledger_has_an_opening_balance(box):
    done = box.run("audit", "--json", "--verify")
    assert done.returncode == 0, done.stdout + done.stderr
    rows = [row for row in map(json.loads, done.stdout.splitlines()) if (row["source"], row["sink"]) == ("cmts", "db")]
    assert [(row["opening"], row["stored"]) for row in rows] == [(True, traffic.RECORDS), (False, 2 * traffic.RECORDS)]


def test_the_daemon_carries_on(release, tmp_path):
    """As one test, since each step needs the one before, and seven sinks take a while to start."""
    with release.appliance(tmp_path / "copy") as box, release.appliance(tmp_path / "untouched") as untouched:
        files = published(box)
        check_backlog_is_delivered(box, release)
        check_held_rejects_become_rows_once(box, release)
        check_senders_resume(box, release)
        check_old_content_is_known(box)
        check_the_ledger_has_an_opening_balance(box)

        assert files.items() <= published(box).items()
        assert outputs.sqlite_ids(untouched) == release.record_ids("stored")
        for table in release.record_ids("stored"):
            now = {row["record_id"]: row for row in box.rows(table)}
            for row in untouched.rows(table):
                assert row.items() <= now[row["record_id"]].items(), table


def test_postgres_and_kafka_carry_on(release, tmp_path, postgres, kafka):
    database, stored = postgres.database(), release.record_ids("stored")
    plugins = [*release.config()["plugins"], "postgres", "kafka"]

    def ids_in_postgres(tables):
        return {
            table: sorted(row["record_id"] for row in query(database, f"SELECT record_id FROM {table}"))
            for table in tables
        }

    with release.appliance(tmp_path, plugins=plugins, sinks=server_sinks(database, kafka)) as box:
        query(database, (box.folder / "postgres.sql").read_text())
        assert ids_in_postgres(stored) == stored
        box.start().settle()
        caught_up, replayed = release.record_ids("caught_up"), release.record_ids("replayed")
        assert_same_ids(ids_in_postgres(caught_up), caught_up)
        # A chunk's id is its message's key.
        sent_before = {bytes.fromhex(each["key"]) for each in json.loads((box.folder / "kafka.json").read_text())}
        sent_now = [each.key() for each in kafka.messages()]
        assert len({*sent_before, *sent_now}) == len(sent_before) + len(sent_now) == box.status()["journal"]["chunks"]
        traffic.add_definitions(box)
        replay(box)
        assert_same_ids(ids_in_postgres(replayed), replayed)


def test_chunks_in_kafka_are_read(release, tmp_path, appliance, kafka):
    """A decoding machine is upgraded while the release's chunks wait in the topic."""
    folder, stored = release.unpack(tmp_path / "edge"), release.record_ids("stored")
    messages = json.loads((folder / "kafka.json").read_text())
    for each in messages:
        kafka.producer.produce(kafka.topic, bytes.fromhex(each["value"]), bytes.fromhex(each["key"]))
    assert kafka.producer.flush(30) == 0
    formats = {name: {"definitions": str(folder / "definitions" / name)} for name in ("ebm", "gpeh")}
    box = appliance([*release.config()["plugins"], "kafka"], kafka.source(formats=formats)).start()
    box.wait_for(lambda status: status["journal"]["chunks"] >= len(messages), 60)
    box.settle()
    # This machine has the definitions, so what the edge held for replay is rows here.
    found, replayed = outputs.sqlite_ids(box), release.record_ids("replayed")
    for table in stored.keys() - HELD:
        assert DERIVED.fullmatch(table) or set(stored[table]) <= set(found[table]) <= set(replayed[table]), table
    assert "rejects" not in found
