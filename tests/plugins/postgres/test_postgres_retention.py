"""`keep` and `max_size`, against a real server and with a clock that the test drives."""

from collections import Counter
from contextlib import ExitStack, closing

import pyarrow as pa
import pytest

from helpers.servers import query
from ropewalk.api import TIME, Batch, Census, RopewalkError, SinkContext
from ropewalk.testing import ManualClock, free_port, wait_until
from ropewalk_postgres import PostgresSink

DAY, MIB = 86400, 1 << 20
NOW = ManualClock().time()


@pytest.fixture
def sink_with(url):
    with ExitStack() as stack:

        def open(journal="ours", **options):
            counters = Counter()
            context = SinkContext("pg", journal, count=lambda key, n: counters.update({key: n}))
            sink = stack.enter_context(closing(PostgresSink(PostgresSink.Options(url=url, **options), context)))
            sink.clock, sink.counters = ManualClock(), counters
            sink.open()
            return sink

        yield open


def write(sink, numbers, days_old, table="t", time=TIME, **columns):
    times = pa.array([int(1000 * (NOW - days_old * DAY)) + n for n in numbers], TIME).cast(time)
    columns = {"time": times, "record_id": [f"{n:032}" for n in numbers], "text": ["x" * 300] * len(numbers)} | columns
    sink.write([Batch(table, pa.record_batch(columns))], "cursor")


def prune(sink):
    with closing(sink.pruner()) as pruner:
        while pruner.step():
            pass
    return pruner.complaint


def size(url, *tables):
    return sum(query(url, f"SELECT pg_total_relation_size('{table}') AS size")[0]["size"] for table in tables)


def numbers(url, table="t"):
    return [row["n"] for row in query(url, f"SELECT record_id::int AS n FROM {table} ORDER BY 1")]


def test_keep_gives_the_room_back_though_the_newest_rows_are_at_the_end(url, sink_with):
    sink = sink_with(keep="1 month")
    write(sink, range(9000), 40)
    write(sink, range(9000, 10_000), 20)
    assert size(url, "t") > 4 * MIB
    assert prune(sink) is None
    assert size(url, "t") < 0.7 * MIB
    assert numbers(url) == list(range(9000, 10_000))
    assert (sink.census(), sink.counters) == ({"t": Census(1000, 9000)}, {"rows_deleted_by_keep": 9000})


def test_max_size_takes_the_oldest_of_all_tables_and_then_no_more(url, sink_with):
    sink = sink_with(max_size="2MiB")
    for day in range(10):
        write(sink, range(1000 * day, 1000 * day + 1000), 10 - day, "tu"[day % 2])
    assert prune(sink) is None
    left = sorted(numbers(url) + numbers(url, "u"))
    assert left == list(range(left[0], 10_000))
    assert 1.5 * MIB < size(url, "t", "u") <= 2 * MIB
    prune(sink)
    assert sink.counters == {"rows_deleted_by_max_size": left[0]}


def test_rows_that_a_trigger_watches_are_not_moved_nor_deleted_twice_over(url, sink_with):
    sink = sink_with(max_size="1MiB")
    write(sink, range(5000), 1)
    query(
        url,
        """CREATE FUNCTION no() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''moved''; END';
           CREATE TRIGGER no BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION no()""",
    )
    assert prune(sink) is None
    left = numbers(url)
    assert prune(sink) is None
    assert (numbers(url), 1500 < len(left) < 2300) == (left, True)


def test_only_our_own_tables_are_touched(url, sink_with):
    query(url, "CREATE TABLE files (time timestamptz); INSERT INTO files VALUES ('2001-01-01')")
    write(sink_with("theirs"), range(3), 40, "billing")
    sink = sink_with(keep="7d", tables="!left_out")
    write(sink, range(3), 40, "files")
    write(sink, range(3), 40, "left_out")
    assert prune(sink) is None
    assert sink.census() == {"billing": Census(0, 0), "files": Census(0, 3), "left_out": Census(3, 0)}
    assert (len(query(url, "SELECT * FROM files")), numbers(url, "billing")) == (1, [0, 1, 2])


def test_wide_tables_partitions_and_times_that_are_text(url, sink_with):
    query(
        url,
        """CREATE TABLE cut (time timestamptz, source text, record_id text, text text, UNIQUE (record_id, time))
               PARTITION BY RANGE (time);
           CREATE TABLE rest PARTITION OF cut DEFAULT""",
    )
    sink = sink_with(keep="7d")
    for number, days_old in enumerate([40, 1]):
        write(sink, [number], days_old, "wide", **{f"c{at}": [at] for at in range(1100)})
        write(sink, [number], days_old, "cut")
        write(sink, [number], days_old, "fine", pa.timestamp("ns", "UTC"))
    assert prune(sink) is None
    assert [numbers(url, table) for table in ("wide__1", "wide__2", "cut", "fine")] == [[1]] * 4


def test_each_collector_has_its_own_census_of_a_shared_table(url, sink_with):
    ours, theirs = sink_with(keep="7d"), sink_with("theirs")
    write(theirs, range(30), 40)
    write(ours, range(20, 30), 40)
    write(ours, range(30, 70), 1)
    assert (ours.census(), theirs.census()) == ({"t": Census(50, 0)}, {"t": Census(30, 0)})
    prune(ours)
    assert (sum(ours.census()["t"]), sum(theirs.census()["t"])) == (50, 30)
    query(url, "DELETE FROM t WHERE record_id::int = 69")
    assert sum(ours.census()["t"]) == 49


def test_a_table_that_refuses_deletes_is_named_and_holds_up_nothing(url, sink_with):
    sink = sink_with(keep="7d")
    write(sink, range(5), 40)
    write(sink, range(5), 40, "u")
    query(
        url,
        """CREATE FUNCTION no() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''legal hold''; END';
           CREATE TRIGGER no BEFORE DELETE ON t FOR EACH ROW EXECUTE FUNCTION no()""",
    )
    wait_until(lambda: sink.flush(False) and sink.complaint())
    write(sink, [5], 0)
    sink.flush(False)
    assert "table t: legal hold" in sink.complaint()
    assert (sink.census(), sink.counters) == ({"t": Census(6, 0), "u": Census(0, 5)}, {"rows_deleted_by_keep": 5})


def test_a_census_of_an_empty_schema_and_of_a_server_that_is_down(url):
    def census(url):
        return PostgresSink(PostgresSink.Options(url=url), SinkContext("pg", "ours")).census()

    assert census(url) == {}
    with pytest.raises(RopewalkError, match="refused"):
        census(f"postgresql://test@127.0.0.1:{free_port()}/none")
