"""The rows that SQLite selects from our own image are those that Python would have bound."""

import sqlite3
from contextlib import closing

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ropewalk.api import TIME, Batch, SinkContext, Unavailable, Unwritable
from ropewalk_sqlite.cells import Cells, Numbers, Strings
from ropewalk_sqlite.image import TABLE, Image
from ropewalk_sqlite.insert import Bound, Prepared, Staged
from ropewalk_sqlite.sink import SqliteSink


def integers(bits, signed):
    low, high = (-(1 << bits - 1), (1 << bits - 1) - 1) if signed else (0, (1 << bits) - 1)
    edges = [sign * (1 << power) + step for power in (0, 7, 15, 31, 63, 64) for sign in (1, -1) for step in (-1, 0)]
    return st.sampled_from([each for each in edges if low <= each <= high]) | st.integers(low, high)


TEXTS = st.text(max_size=5) | st.sampled_from([57, 58, 8185, 8186]).map("x".__mul__)  # Where a type gets longer.
KINDS = {
    **{getattr(pa, f"int{bits}")(): integers(bits, True) for bits in (8, 16, 32, 64)},
    **{getattr(pa, f"uint{bits}")(): integers(bits, False) for bits in (8, 16, 32, 64)},
    pa.bool_(): st.booleans(),
    pa.float32(): st.floats(width=32),
    pa.float64(): st.floats(),
    pa.string(): TEXTS,
    pa.large_string(): TEXTS,
    pa.binary(): st.binary(max_size=70),
    pa.binary(2): st.binary(min_size=2, max_size=2),
    TIME: st.integers(0, 1 << 42) | st.just(1 << 62),
    pa.date32(): st.dates(),
    pa.list_(pa.string()): st.lists(st.text(max_size=3), max_size=3),
    pa.struct({"n": pa.uint64()}): st.fixed_dictionaries({"n": integers(64, False)}),
}


@st.composite
def batches(draw):
    count, skip = draw(st.sampled_from([64, 131, 700])), draw(st.integers(0, 9))
    columns = {"n": pa.array(range(skip + count))}
    for at, type in enumerate(draw(st.lists(st.sampled_from(list(KINDS)), max_size=8))):
        values = draw(st.lists(st.none() | KINDS[type], min_size=1, max_size=5))
        array = pa.array((values * (skip + count))[: skip + count], type)
        coding = None if pa.types.is_nested(type) else draw(st.sampled_from([None, None, "mask", "encode"]))
        columns[f"c{at}"] = array.dictionary_encode(coding) if coding else array
    return pa.record_batch(columns).slice(skip)


def opened(path):
    sink = SqliteSink(SqliteSink.Options(path=path), SinkContext("db", "journal"))
    sink.open()
    return closing(sink)


def stored(path, batches, staging):
    """The rows that are there afterwards, and the way that each part took. With `staging` None, the sink decides."""
    with opened(path) as sink:
        prepared = sink.prepare(batches) if staging is None else Prepared(batches, staging=staging)
        sink.write(prepared, "1")
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        rows = [repr(row) for batch in batches for row in db.execute(f"SELECT * FROM {batch.table}")]
    return rows, [type(part) for parts in prepared.parts for part in parts]


@given(st.lists(batches(), min_size=1, max_size=3))
def test_any_columns(tmp_path_factory, rows):
    folder, batches = tmp_path_factory.mktemp("image"), [Batch(f"t{at}", each) for at, each in enumerate(rows)]
    assert stored(folder / "staged", batches, True)[0] == stored(folder / "bound", batches, False)[0]


def test_cells_are_as_the_file_format_says():
    numbers = Numbers([pa.array([-129, None]), pa.array([1.5, 0.0]), pa.array([7, 8], pa.uint64())], 2)
    cells = Cells(numbers, [Strings.of(pa.array(["é", None])), Strings.of(pa.array([b"", b"\xff"]))])
    assert cells.encoded(127).tobytes() == bytes.fromhex(
        "808014 8080807f  8007 01 02 07 11 0c  07 ff7f 3ff8000000000000 c3a9"
        "808011 80808100  8007 01 00 07 00 0e  08      0000000000000000 ff"
    )


@pytest.mark.parametrize("sizes", [[5], [32750, 32750], [32750, 32751], [32750, 32752], [65489] * 3, list(range(3000))])
def test_sqlite_finds_an_image_sound(sizes):
    """Of one leaf, of one that is full to the byte, of a byte or two more, of the largest cells, and of many."""
    values, image = [bytes([at % 256]) * size for at, size in enumerate(sizes)], Image()
    assert image.add(Cells(Numbers([], len(sizes)), [Strings.of(pa.array(values))])) == range(1, len(sizes) + 1)
    with closing(sqlite3.connect(":memory:")) as db:
        db.deserialize(image.finished)
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        found = [
            db.execute(f"SELECT c0 FROM {TABLE} WHERE rowid = ?", (at + 1,)).fetchone()[0] for at in range(len(sizes))
        ]
    assert found == values


@pytest.mark.parametrize(
    ("odd", "ways"),
    [
        ("x" * 65_000, [Staged, Staged, Staged]),
        ("x" * 70_000, [Staged, Bound, Staged]),
        (float("nan"), [Staged, Staged, Staged]),
    ],
    ids=["long", "longer than a page", "NaN"],
)
def test_one_odd_value_among_many_rows(tmp_path, odd, ways):
    values = [odd if at == 10_000 else type(odd)(at) for at in range(20_000)]
    rows = [repr(("NaN" if each != each else each,)) for each in values]
    assert stored(tmp_path / "db", [Batch("t", pa.record_batch({"v": values}))], True) == (rows, ways)


def test_coded_texts_are_not_written_out_without_bound(tmp_path):
    texts = pa.DictionaryArray.from_arrays([0, 1] * 8192, ["a" * 3000, "b" * 3000])
    rows, ways = stored(tmp_path / "db", [Batch("t", pa.record_batch({"v": texts}))], True)
    assert (rows, ways) == ([repr((each,)) for each in texts.to_pylist()], [Staged, Bound])


def test_the_widest_table(tmp_path):
    rows = pa.record_batch({f"c{at}": [at << 40, None] * 32 for at in range(2000)})
    found, ways = stored(tmp_path / "db", [Batch("t", rows)], True)
    assert (found[-2:], ways) == ([repr(tuple(at << 40 for at in range(2000))), repr((None,) * 2000)], [Staged])


def test_a_database_in_utf_16(tmp_path):
    with closing(sqlite3.connect(tmp_path / "db")) as db:
        db.executescript("PRAGMA encoding = 'UTF-16'; CREATE TABLE mine (a)")
    rows, _ = stored(tmp_path / "db", [Batch("t", pa.record_batch({"v": ["é", "ü"] * 50}))], None)
    assert rows == ["('é',)", "('ü',)"] * 50


def test_a_bad_image_does_not_cost_the_database(tmp_path, monkeypatch):
    batches = [Batch("t", pa.record_batch({"n": range(100)}))]
    stored(tmp_path / "db", batches, True)
    monkeypatch.setattr("ropewalk_sqlite.image._LEAF", 99)
    with pytest.raises(Unwritable, match="laid out wrongly"):
        stored(tmp_path / "db", batches, True)
    assert len(stored(tmp_path / "db", batches, False)[0]) == 200


@pytest.mark.parametrize("damaged", ["schema", "table"])
def test_a_bad_database_is_not_blamed_on_the_rows(tmp_path, damaged):
    batches = [Batch("t", pa.record_batch({"n": range(100)}))]
    stored(path := tmp_path / "db", batches, True)
    with opened(path) as sink:
        with closing(sqlite3.connect(path, isolation_level=None)) as db:
            (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 't'").fetchone()
            if damaged == "schema":
                db.execute("PRAGMA writable_schema = ON")
                db.executescript(
                    "UPDATE sqlite_master SET sql = 'CREATE (' WHERE name = 't'; PRAGMA schema_version = 999"
                )
            else:
                with path.open("r+b") as file:
                    file.seek(16384 * (page - 1))
                    file.write(bytes(100))
        with pytest.raises(Unavailable, match="is damaged"):
            sink.write(batches, "2")


def test_what_is_prepared_can_be_written_twice(tmp_path):
    with opened(tmp_path / "db") as sink:
        prepared = sink.prepare([Batch("t", pa.record_batch({"n": range(100)}))])
        sink.write(prepared, "1")
        sink.write(prepared, "2")
    assert stored(tmp_path / "db", prepared, None)[0] == [repr((n,)) for n in range(100)] * 3


@pytest.mark.parametrize("count", [2, 100])
def test_a_null_stays_null_in_a_column_with_a_default(tmp_path, count):
    rows = pa.record_batch({"n": range(count), "v": pa.nulls(count, pa.int8())})
    stored(path := tmp_path / "db", [Batch("t", rows.slice(0, 1))], None)
    with closing(sqlite3.connect(path)) as db:
        db.executescript("DROP TABLE t; CREATE TABLE t (n INTEGER, v INTEGER DEFAULT 0)")
    assert stored(path, [Batch("t", rows)], None)[0] == [repr((n, None)) for n in range(count)]


def test_text_that_is_not_utf_8_is_refused(tmp_path):
    texts = pa.array([b"a", b"\xff"] * 50).view(pa.string())
    with pytest.raises(pa.ArrowInvalid, match="UTF8"):
        stored(tmp_path / "db", [Batch("t", pa.record_batch({"v": texts}))], None)
