"""Rows that the server would not take as they are: against a constraint, too wide, or in another alphabet."""

from dataclasses import replace

import pyarrow as pa
import pytest

from helpers.servers import query
from helpers.words import SOURCES, framed, send
from ropewalk.api import RowsRefused
from ropewalk.testing.sinks import batch_of

RAISING = """
CREATE FUNCTION judge() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''not this one''; END';
CREATE CONSTRAINT TRIGGER judge AFTER INSERT ON conformance INITIALLY DEFERRED
FOR EACH ROW WHEN (NEW.n IN (7, 8, 99)) EXECUTE FUNCTION judge()
"""


def numbered(numbers):
    return batch_of(numbers, n=pa.array(numbers), text=pa.array([f'"\n{number}' for number in numbers]))


def wide(ids, count, value=lambda id, column: id + column):
    return batch_of(ids, **{f"c{column}": pa.array([value(id, column) for id in ids]) for column in range(count)})


def values(url, table="conformance"):
    rows = query(url, f"SELECT * FROM {table} ORDER BY record_id")
    return [[value for name, value in row.items() if name.startswith("c")] for row in rows]


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("ALTER TABLE conformance ADD CONSTRAINT lucky CHECK (n NOT IN (7, 8, 99))", 'check constraint "lucky"'),
        ("CREATE UNIQUE INDEX one ON conformance ((0)) WHERE n IN (0, 7, 8, 99)", 'unique constraint "one"'),
        (RAISING, "not this one"),
        (RAISING.replace("RAISE", "ASSERT false,"), "not this one"),
        (RAISING.replace("RAISE ''not this one''", "PERFORM (SELECT generate_series(1, 2))"), "more than one row"),
    ],
    ids=["check", "unique", "deferred trigger", "assertion", "lookup"],
)
def test_all_refused_rows_are_named_at_once(url, opened, rule, cause):
    sink = opened(url)
    sink.write([numbered([0, 1])], "first")
    query(url, rule)
    with pytest.raises(RowsRefused) as raised:
        sink.write([numbered(range(100))], "second")
    assert list(raised.value.causes) == [("conformance", id) for id in ("7", "8", "99")]
    assert all(cause in each for each in raised.value.causes.values())
    assert query(url, "SELECT cursor, (SELECT count(*) FROM conformance) FROM _ropewalk_cursors") == [
        {"cursor": "first", "count": 2}
    ]
    good = [*range(7), *range(9, 99)]
    sink.write([numbered([*good, 50])], "second")
    assert [row["text"] for row in query(url, "SELECT text FROM conformance ORDER BY n")] == [f'"\n{n}' for n in good]


def test_a_refused_row_is_a_reject_until_it_is_replayed(url, appliance):
    box = appliance(["words", "postgres"], SOURCES, sinks={"pg": {"type": "postgres", "url": url}}).start()
    send(box, "a")
    box.settle()
    query(url, "ALTER TABLE words ADD CONSTRAINT polite CHECK (word <> 'damn')")
    send(box, "b", "damn", "c")
    assert box.settle()["sinks"]["pg"]["held"] == 1
    assert [row["word"] for row in query(url, "SELECT word FROM words ORDER BY 1")] == ["a", "b", "c"]
    (reject,) = query(url, "SELECT * FROM rejects")
    assert (reject["raw"], reject["replayable"]) == (framed("damn"), True)
    assert reject["reason"].startswith("sink pg cannot take a row of words: ")
    assert reject["reason"].endswith(f'"polite" (record_id {reject["record_id"]})')
    query(url, "ALTER TABLE words DROP CONSTRAINT polite")
    assert box.run("replay").returncode == 0
    assert query(url, "SELECT record_id FROM words WHERE word = 'damn'") == [{"record_id": reject["record_id"]}]


def test_a_table_is_split_when_a_row_is_too_wide_and_reads_as_before(url, opened, role):
    def few(id, column):
        return column if column % 2 else None

    def sparse(id):
        return batch_of([id], **{f"c{n}": pa.array([few(id, n)], pa.int64()) for n in range(1200)})

    sink = opened(url)
    sink.write([sparse(1)], "1")
    assert query(url, "SELECT to_regclass('conformance__1') AS part") == [{"part": None}]
    query(url, f"GRANT SELECT ON conformance TO {role}")
    sink.write([wide([2], 1), wide([1, 3], 1200)], "2")
    expected = [[few(1, n) for n in range(1200)], [2] + [None] * 1199, list(range(3, 1203))]
    assert values(url.replace("test@", f"{role}@")) == expected

    # After a restart come a new field, and a row that is sent again.
    opened(url).write([replace(wide([1], 1201), repeat=True)], "3")
    assert values(url) == [list(range(1, 1202)), *([*row, None] for row in expected[1:])]


def test_short_texts_make_a_row_too_wide_as_well(url, opened):
    opened(url).write([wide([1], 700, lambda id, column: f"{column:023}")], "1")
    assert values(url) == [[f"{column:023}" for column in range(700)]]


def test_more_columns_than_a_table_can_have(url, opened):
    opened(url).write([wide([1], 1900)], "1")
    assert values(url) == [list(range(1, 1598))]
    assert values(url, "conformance__1")[0] + values(url, "conformance__2")[0] == list(range(1, 1901))
    query(url, "DROP VIEW conformance")
    opened(url).write([wide([2], 1900)], "2")
    assert [row[-1] for row in values(url)] == [1597, 1598]


def test_a_table_beyond_our_limit_costs_only_its_own_rows(url, opened):
    with pytest.raises(RowsRefused, match="row 2 of huge is refused: too many columns") as raised:
        opened(url).write([numbered([1]), replace(wide([2], 4001), table="huge")], "1")
    assert len(raised.value.causes) == 1


@pytest.mark.parametrize(
    ("encoding", "stored"),
    [
        ("LATIN1", "é \\u20ac \\U0001f600 \\x00 \x85"),
        ("WIN1252", "é € \\U0001f600 \\x00 \\u0085"),
        ("SQL_ASCII", "é € 😀 \\x00 \x85"),
    ],
)
def test_a_character_that_the_database_lacks_is_escaped(postgres, opened, encoding, stored):
    url, text = postgres.database(encoding), "é € 😀 \0 \x85"
    opened(url).write([batch_of([1, 2], text=pa.array([text, None]), list=pa.array([[text, "\\u20ac"], None]))], "1")
    assert query(f"{url}?client_encoding=UTF8", "SELECT text, list FROM conformance ORDER BY record_id") == [
        {"text": stored, "list": [stored, "\\u20ac"]},
        {"text": None, "list": None},
    ]
