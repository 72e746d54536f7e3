import sqlite3
import time
from contextlib import closing

import pyarrow as pa
import pytest

from ropewalk.api import TIME, Batch, SinkContext, Unavailable, Unwritable, column
from ropewalk_sqlite.sink import SqliteSink


@pytest.fixture
def path(tmp_path):
    return tmp_path / "records.db"


def opened(path, **options):
    sink = SqliteSink(SqliteSink.Options(path=path, **options), SinkContext("db", "journal"))
    sink.cursor = sink.open()
    return sink


def batch(table="t", **columns):
    return Batch(table, pa.record_batch(columns))


def query(path, sql):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(sql).fetchall()


def test_values_are_as_the_design_says(path):
    columns = {
        "big": pa.array([2**64 - 1, 5, None], pa.uint64()),
        "ms": pa.array([1773531900274, 2**62, -(2**62)], TIME),
        "us": pa.array([1773531900274000, 1773531900274001, None], pa.timestamp("us", "UTC")),
        "raw": pa.array([b"\0\xff", b"", None]),
        "list": pa.array(
            [[{"n": 2**64 - 1, "b": b"\1"}], [], None], pa.list_(pa.struct({"n": pa.uint64(), "b": pa.binary()}))
        ),
        "text": pa.array(["007", "'; DROP TABLE t; --", None]),
        "float": pa.array([1.3333, float("nan"), None], pa.float32()),
        "flag": pa.array([True, False, None]),
    }
    opened(path).write([batch(**columns)], "1")
    assert list(zip(*query(path, "SELECT * FROM t"), strict=True)) == [
        ("18446744073709551615", 5, None),
        ("2026-03-14T23:45:00.274Z", str(2**62), str(-(2**62))),
        ("2026-03-14T23:45:00.274000Z", "2026-03-14T23:45:00.274001Z", None),
        (b"\0\xff", b"", None),
        ('[{"n":18446744073709551615,"b":"01"}]', "[]", None),
        ("007", "'; DROP TABLE t; --", None),
        (1.3333, "NaN", None),
        (1, 0, None),
    ]


def test_an_unsigned_time_beyond_any_date_keeps_its_integer(path):
    rows = pa.record_batch([pa.array([-1], TIME)], pa.schema([column("at", TIME, unsigned="yes")]))
    opened(path).write([Batch("t", rows)], "1")
    assert query(path, "SELECT * FROM t") == [(str(2**64 - 1),)]


@pytest.mark.parametrize("count", [1, 101, 5003])
def test_constant_and_varying_columns_in_any_number_of_rows(path, count):
    opened(path).write(
        [batch(same=["x"] * count, n=range(count), none=pa.nulls(count, pa.int8()), also=[7] * count)], "1"
    )
    assert query(path, "SELECT * FROM t") == [("x", n, None, 7) for n in range(count)]


@pytest.mark.parametrize("count", [3, 40_003])
def test_small_integers_and_nulls_keep_their_types(path, count):
    values = {"i": [-(2**31), None, 2**31 - 1], "u": [2**32 - 1, 0, None], "t": ["1", None, ""], "b": [None, b"", b"1"]}
    types = {"i": pa.int32(), "u": pa.uint32(), "t": pa.string(), "b": pa.binary()}
    columns = {name: (own * count)[:count] for name, own in values.items()}
    opened(path).write([batch(**{name: pa.array(own, types[name]) for name, own in columns.items()})], "1")
    assert query(path, "SELECT * FROM t") == list(zip(*columns.values(), strict=True))
    assert query(path, "SELECT DISTINCT typeof(i), typeof(u), typeof(t), typeof(b) FROM t") == [
        ("integer", "integer", "text", "null"),
        ("null", "integer", "null", "blob"),
        ("integer", "null", "text", "blob"),
    ]


@pytest.mark.parametrize("distinct", [2, 3000])
@pytest.mark.parametrize("nulls", ["mask", "encode"])
def test_coded_columns_with_few_or_many_values(path, distinct, nulls):
    numbers = [None if at % 7 == 0 else at % distinct - 1 for at in range(3000)]
    columns = {"n": numbers, "t": [(each and str(each)) or None for each in numbers]}
    columns["b"] = [each and each.encode() for each in columns["t"]]
    opened(path).write([batch(**{name: pa.array(own).dictionary_encode(nulls) for name, own in columns.items()})], "1")
    assert query(path, "SELECT * FROM t") == list(zip(*columns.values(), strict=True))


def test_a_new_field_adds_a_column_and_a_changed_type_a_second(path):
    for columns in [{"a": [1]}, {"a": [2], "b": [3]}, {"a": ["x"]}, {"a": pa.array([4], pa.int8()), "a_text": ["y"]}]:
        with closing(opened(path)) as sink:
            sink.write([batch(**columns)], "1")
    assert query(path, "SELECT a, b, a_text, a_text_text FROM t") == [
        (1, None, None, None),
        (2, 3, None, None),
        (None, None, "x", None),
        (4, None, None, "y"),
    ]


def test_the_cursor_commits_with_the_rows_or_not_at_all(path):
    sink = opened(path)
    sink.write([batch(a=[1])], "first")
    with pytest.raises(Unwritable, match="too many columns"):
        sink.write([batch(a=[2], b=[2]), batch("wide", **{f"c{n}": [n] for n in range(2001)})], "second")
    sink.close()
    assert (opened(path).cursor, query(path, "SELECT * FROM t")) == ("first", [(1,)])


def test_a_reader_never_blocks_it_and_a_writer_is_an_outage(path):
    sink = opened(path)
    sink.write([batch(a=[1])], "1")
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN")
        assert other.execute("SELECT count(*) FROM t").fetchone() == (1,)
        sink.write([batch(a=[2], b=[2])], "2")
        other.execute("COMMIT")
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(Unavailable, match="locked"):
            sink.write([batch(a=[3])], "3")
    assert query(path, "SELECT a FROM t") == [(1,), (2,)]


def test_indexes_follow_the_configuration_and_leave_the_users_alone(path):
    def indexes():
        return sorted(
            name.rpartition("index:")[2]
            for (name,) in query(path, "SELECT name FROM sqlite_master WHERE sql LIKE '%INDEX%'")
        )

    with closing(opened(path, indexes={"*": ["imsi+time"], "u*": "a"})) as sink:
        sink.write([batch(a=[1], imsi=["1"], time=pa.array([0], TIME)), batch("u", a=[1])], "1")
    query(path, "CREATE INDEX mine ON t (a)")
    assert indexes() == ["mine", "t:imsi+time", "u:a"]
    opened(path, indexes=["imsi"]).close()
    assert indexes() == ["mine", "t:imsi"]


def test_retention_deletes_old_rows_of_matching_tables(path):
    now = int(1000 * time.time())
    times = pa.array([now - 3 * 86400_000, now, 10**18], TIME)
    sink = opened(path, keep={"t": "2d"})
    sink.write([batch(time=times, n=[1, 2, 3]), batch("u", time=times)], "1")
    sink.flush(False)
    assert (query(path, "SELECT n FROM t"), query(path, "SELECT count(*) FROM u")) == ([(2,), (3,)], [(3,)])


def test_a_dropped_table_comes_back(path):
    with closing(opened(path)) as sink:
        sink.write([batch(a=[1])], "1")
    query(path, "DROP TABLE t")
    opened(path).write([batch(a=[2])], "2")
    assert query(path, "SELECT * FROM t") == [(2,)]


def test_a_list_has_a_view_of_its_items_that_follows_new_members(path):
    sink = opened(path)
    big = pa.array([[{"n": 2**64 - 1}, {"n": 5}], []], pa.list_(pa.struct({"n": pa.uint64()})))
    sink.write([batch(record_id=["a", "b"], usage=big, tags=pa.array([[2**64 - 1], None], pa.list_(pa.uint64())))], "1")
    sink.write([batch(record_id=["c"], usage=[[{"item": "x"}]])], "2")
    assert query(path, "SELECT * FROM t__usage") == [
        ("a", 0, str(2**64 - 1), None),
        ("a", 1, 5, None),
        ("c", 0, None, "x"),
    ]
    assert query(path, "SELECT value FROM t__tags") == [(str(2**64 - 1),)]


@pytest.mark.parametrize("count", [1, 100])
def test_coded_unsigned_numbers_are_exact(path, count):
    opened(path).write([batch(n=pa.array([2**64 - 1, 5, None] * count, pa.uint64()).dictionary_encode())], "1")
    assert query(path, "SELECT * FROM t") == [(str(2**64 - 1),), (5,), (None,)] * count


def test_views_are_corrected_or_dropped_on_opening(path):
    def offering(views, *prefixes):
        sink = SqliteSink(SqliteSink.Options(path=path), SinkContext("db", "journal", lambda _: views, prefixes))
        with closing(sink):
            sink.open()

    opened(path).write([batch("a_rows", n=[1]), batch("b_rows", n=[2])], "1")
    wrong = "SELECT -n FROM a_rows"
    old = {"a_total": wrong, "a_gone": wrong, "a_on_top": "SELECT * FROM a_gone", "a_replaced": wrong}
    offering(old | {"b_total": "SELECT n FROM b_rows"}, "a_", "b_")
    with closing(sqlite3.connect(path)) as db:
        db.executescript("DROP VIEW a_replaced; CREATE VIEW a_replaced AS SELECT 7; CREATE VIEW a_mine AS SELECT 8")
    # The format of b_rows is not loaded this time.
    offering({"a_total": "SELECT n FROM a_rows"}, "a_")
    views = [name for (name,) in query(path, "SELECT name FROM sqlite_master WHERE type = 'view'")]
    assert {name: query(path, f"SELECT * FROM {name}")[0][0] for name in views} == {
        "a_total": 1,
        "a_replaced": 7,
        "a_mine": 8,
        "b_total": 2,
    }


def test_a_table_that_a_query_searches_often_is_indexed_for_the_reader_and_never_stale(path):
    sink = opened(path)
    sink.write([batch(time=["a"], ue_context=[1])], "1")
    often = "SELECT " + " + ".join(["(SELECT count(*) FROM t WHERE ue_context = 1)"] * 8) + " AS n"
    with closing(sink.reader()) as reader:
        assert reader.query(often) == [{"n": 8}]
        assert not [row for row in reader.query(f"EXPLAIN QUERY PLAN {often}") if "SCAN t" in row["detail"]]
        sink.write([batch(time=["b"], ue_context=[1])], "2")
        assert reader.query("SELECT count(*) AS n FROM t") == [{"n": 2}]
        assert reader.query(often) == [{"n": 16}]
    assert query(path, "SELECT name FROM pragma_index_list('t')") == []
