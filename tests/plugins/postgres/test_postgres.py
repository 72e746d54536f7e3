"""The sink against a real server."""

from contextlib import closing

import pyarrow as pa

from helpers.commands import ropewalk, start
from helpers.servers import query
from ropewalk.api import TIME, Batch, SinkContext
from ropewalk.testing import free_port, wait_until
from ropewalk.testing.sinks import batch_of
from ropewalk_postgres import PostgresSink

SAMIS = "ipdr_docsis_samis_type_1"


def write(url, *batches):
    with closing(PostgresSink(PostgresSink.Options(url=url), SinkContext("pg", "j"))) as sink:
        sink.open()
        sink.write(batches, "cursor")


def count(url):
    return sum(row["count"] for row in query(url, f"SELECT count(*) FROM {SAMIS}"))


def collector(appliance, url, name="box", **sinks):
    sources = {"cmts": {"type": "ipdr", "listen": free_port()}}
    return appliance(
        ["ipdr", "postgres"], sources, name, sinks={"pg": {"type": "postgres", "url": url}, **sinks}
    ).start()


def test_types_are_native_and_what_they_cannot_hold_is_kept(postgres):
    url, long = postgres.database(), "n" * 70
    columns = {
        "xmin": pa.array([2**64 - 1], pa.uint64()),
        "text": pa.array(["a\0b"]),
        "list": pa.array([["\0\0", "\\u0000"]]),
        "moment": pa.array([2**62], TIME),
        long + "1": pa.array([b"1"]),
        long + "2": pa.array([True]),
    }
    write(url, batch_of([1], **columns))
    (row,) = query(url, "SELECT * FROM conformance")
    assert list(row.values())[3:] == [2**64 - 1, "a\\x00b", ["\\x00\\x00", "\\u0000"], None, b"1", True, 2**62]
    types = query(url, "SELECT udt_name FROM information_schema.columns WHERE table_name = 'conformance'")
    assert {each["udt_name"] for each in types} == {"timestamptz", "text", "numeric", "jsonb", "bytea", "bool", "int8"}


def test_a_row_that_comes_twice_stays_and_one_that_is_replayed_is_replaced(postgres):
    url = postgres.database()
    write(url, batch_of([1, 2], a=pa.array(["old"] * 2)))
    write(url, batch_of([2, 3], a=pa.array(["twice"] * 2)))
    write(url, Batch("conformance", batch_of([1], a=pa.array(["new"])).rows, repeat=True))
    assert [row["a"] for row in query(url, "SELECT a FROM conformance ORDER BY record_id")] == ["new", "old", "twice"]


def test_thousands_of_small_batches_that_are_there_already(postgres):
    url, batches = postgres.database(), [batch_of([number]) for number in range(5000)]
    write(url, *batches)
    write(url, *batches)
    assert query(url, "SELECT count(*) FROM conformance") == [{"count": 5000}]


def test_a_server_that_stops_under_load_holds_up_no_other_sink(appliance, postgres):
    url = postgres.database()
    box = collector(appliance, url, db={"type": "sqlite"})
    with start("simulate", "ipdr", "--connect", box.address("cmts"), "--records", 20000, "--rate", 5000) as exporter:
        wait_until(lambda: count(url))
        postgres.stop()
        try:
            assert exporter.wait(60) == 0
            wait_until(lambda: box.count(SAMIS) == 20000)
            assert box.status()["sinks"]["pg"]["lag"]["records"] > 0
            shown = box.run("status").stdout
            assert "sink pg (postgres): failing" in shown and "Connection refused" in shown
        finally:
            postgres.start()
    box.settle()
    assert count(url) == 20000


def test_two_collectors_that_both_got_the_records_double_nothing(appliance, postgres, tmp_path):
    url = postgres.database()
    boxes = [collector(appliance, url, name) for name in ("primary", "secondary")]
    ropewalk("simulate", "ipdr", "--out", tmp_path / "stream", "--records", 5000)
    players = [
        start("simulate", "ipdr", "--connect", box.address("cmts"), "--play", tmp_path / "stream") for box in boxes
    ]
    assert [(player.communicate(), player.returncode)[1] for player in players] == [0, 0]
    assert [box.settle(5000)["sinks"]["pg"]["rejects"] for box in boxes] == [{}, {}]
    assert count(url) == 5000
