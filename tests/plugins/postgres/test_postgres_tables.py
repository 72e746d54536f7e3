"""Tables that other people make, read, move and empty."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import psycopg
import pyarrow as pa
import pytest

from helpers.servers import query
from ropewalk.api import SinkContext, Unavailable
from ropewalk.testing import wait_until
from ropewalk.testing.sinks import batch_of
from ropewalk_postgres import PostgresSink

COMMON = "time timestamptz, source text, record_id text"


def rows(ids, table="conformance", **more):
    return replace(batch_of(ids, n=pa.array(ids), **more), table=table)


def numbers(url, table="conformance"):
    return [row["n"] for row in query(url, f"SELECT n FROM {table} ORDER BY n")]


def columns(url, table):
    found = query(url, f"SELECT attname FROM pg_attribute WHERE attrelid = '{table}'::regclass AND attnum > 0")
    return {row["attname"] for row in found}


@pytest.mark.parametrize(
    "theirs",
    [
        "CREATE TABLE files (id serial PRIMARY KEY, n bigint)",
        "CREATE TABLE files (time timestamptz, source text, record_id integer, n bigint)",
        f"CREATE TABLE files ({COMMON}, owner text)",
        "CREATE VIEW files AS SELECT 1 AS n WHERE false",
        # As 0.1.0 left a table that it had written into.
        f"""CREATE TABLE files (id integer, {COMMON}, n bigint); INSERT INTO _ropewalk_columns VALUES
        ('files', 'record_id', 'text', 'record_id'), ('files', 'n', 'integer', 'n')""",
    ],
    ids=["plain", "other key", "other columns", "view", "altered"],
)
def test_somebody_elses_table_is_left_alone(url, opened, caplog, theirs):
    sink = opened(url)
    query(url, theirs)
    before = columns(url, "files")
    sink.write([rows([1], "files")], "1")
    assert (columns(url, "files"), query(url, "SELECT * FROM files")) == (before, [])
    assert "those rows go to ropewalk_files" in caplog.text
    query(url, "DROP VIEW files" if "VIEW" in theirs else "DROP TABLE files")
    opened(url).write([rows([2], "files")], "2")
    assert numbers(url, "ropewalk_files") == [1, 2]


@pytest.mark.parametrize(
    "made",
    [
        f"({COMMON} PRIMARY KEY, n bigint, note text)",
        f"(id serial, {COMMON} UNIQUE, n integer)",
        f"({COMMON}, n bigint)",
        f"""({COMMON}, n bigint, PRIMARY KEY (record_id, time)) PARTITION BY RANGE (time);
        CREATE TABLE all_times PARTITION OF conformance DEFAULT""",
    ],
    ids=["as ours", "with a serial", "with no key", "partitioned"],
)
def test_a_table_that_was_made_for_the_sink_takes_each_row_once(url, opened, made):
    query(url, f"CREATE TABLE conformance {made}")
    before = columns(url, "conformance")
    opened(url).write([rows([1, 2])], "1")
    opened(url).write([rows([2, 3], more=pa.array(["x", "y"]))], "1")
    assert (numbers(url), columns(url, "conformance")) == ([1, 2, 3], before | {"more"})


def test_a_moved_table_keeps_the_meaning_of_its_columns(url, opened):
    def both(first):
        return [rows([first], a=pa.array([7])), rows([first + 1], a=pa.array(["007"]))]

    opened(url).write(both(1), "1")
    query(url, "DROP TABLE _ropewalk_columns, _ropewalk_cursors, _ropewalk_format")
    opened(url).write(both(3)[::-1], "2")
    found = query(url, "SELECT a, a_text FROM conformance ORDER BY n")
    assert [tuple(row.values()) for row in found] == [(7, None), (None, "007")] * 2


def test_a_column_that_would_round_is_not_used(url, opened):
    query(url, f"CREATE TABLE conformance ({COMMON} PRIMARY KEY, n real)")
    opened(url).write([rows([2**40 + 1])], "1")
    assert query(url, "SELECT n, n_integer FROM conformance") == [{"n": None, "n_integer": 2**40 + 1}]


@pytest.mark.parametrize(
    ("change", "left"),
    [
        ("DROP TABLE conformance", []),
        ("ALTER TABLE conformance RENAME TO archive", [1]),
        ("TRUNCATE conformance", []),
        ("ALTER TABLE conformance RENAME n TO old", []),
    ],
)
def test_the_sink_goes_on_from_its_cursor_when_its_rows_are_taken(url, opened, change, left):
    sink = opened(url, "journal")
    sink.write([rows([1])], "1")
    query(url, change)
    try:
        sink.write([rows([2])], "2")
    except Unavailable:
        assert query(url, "SELECT cursor FROM _ropewalk_cursors") == [{"cursor": "1"}]
        opened(url, "journal").write([rows([2])], "2")
    assert (list(filter(None, numbers(url))), numbers(url, "archive")) == ([2], left)


def test_a_new_column_gives_way_to_readers(url, opened):
    sink, longer = opened(url), rows([2], more=pa.array(["x"]))
    sink.write([rows([1])], "1")
    with psycopg.connect(url) as report:
        report.execute("SELECT * FROM conformance")
        with pytest.raises(Unavailable, match="table conformance needs other columns"):
            sink.write([longer], "2")
        assert query(url, "SELECT 1 FROM pg_locks WHERE NOT granted") == []
    sink.write([longer], "2")
    assert numbers(url) == [1, 2]


def test_a_row_that_another_collector_commits_meanwhile_is_no_reject(url, opened):
    sink = opened(url)
    sink.write([rows([1])], "1")
    with ThreadPoolExecutor(1) as thread:
        with psycopg.connect(url) as other:
            other.execute("INSERT INTO conformance (record_id, n) VALUES ('2', 2)")
            writing = thread.submit(sink.write, [replace(rows([2]), repeat=True)], "2")
            wait_until(lambda: query(url, "SELECT 1 FROM pg_locks WHERE NOT granted"))
        writing.result()
    assert numbers(url) == [1, 2]


def test_columns_that_an_earlier_release_put_beside_those_of_a_table_are_given_up(url, opened):
    """It left the key empty, so that every row was refused."""
    sink = opened(url)
    query(
        url,
        f"""CREATE TABLE conformance ({COMMON} PRIMARY KEY, n bigint, record_id_text text, n_integer bigint);
        INSERT INTO _ropewalk_columns VALUES
        ('conformance', 'record_id', 'text', 'record_id_text'), ('conformance', 'n', 'integer', 'n_integer')""",
    )
    sink.write([rows([1])], "1")
    assert query(url, "SELECT record_id, n, n_integer FROM conformance") == [
        {"record_id": "1", "n": 1, "n_integer": None}
    ]


def test_diverted_rows_are_counted(url):
    query(url, "CREATE TABLE files (id integer)")
    counted = []
    context = SinkContext("pg", "journal", count=lambda *each: counted.append(each))
    for ids in ([1, 2], [3]):
        with closing(PostgresSink(PostgresSink.Options(url=url), context)) as sink:
            sink.open()
            sink.write([rows(ids, "files"), rows(ids)], str(ids))
    assert counted == [("diverted_to_ropewalk_files", 2), ("diverted_to_ropewalk_files", 1)]
