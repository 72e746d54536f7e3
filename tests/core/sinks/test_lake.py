"""The lake as DuckDB, pandas and Polars see it, by the lines of the manual."""

import os
import re
import subprocess
import sys
from contextlib import chdir, closing
from datetime import date
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ropewalk.api import TIME, Batch, SinkContext, Unavailable, sealed
from ropewalk.testing.sinks import batch_of
from ropewalk_parquet import ParquetSink

MANUAL = (Path(__file__).parents[3] / "docs/deployment.md").read_text()
TABLE = "dxt_ticket_1"
DAY = date(2026, 3, 14)


def opened(folder, collector=None):
    """With no collector, as under `decode`."""
    context = SinkContext("lake", collector, state_dir=collector and folder / collector)
    sink = ParquetSink(ParquetSink.Options(path=folder / "lake"), context)
    sink.open()
    return closing(sink)


def row(id, time=None, **columns):
    rows = batch_of([id], **{name: pa.array([value], type) for name, (value, type) in columns.items()}).rows
    return Batch(TABLE, rows if time is None else rows.set_column(0, "time", pa.array([time], TIME)))


def store(folder, *batches, collector=None):
    with opened(folder, collector) as sink:
        sink.write(batches, "cursor")
        sink.flush(True)


def rows_from(code):
    """Runs lines that set `rows`, in a process that also finds the pandas that `make install` puts apart."""
    code += "\nimport pyarrow, pyarrow.feather; pyarrow.feather.write_feather(pyarrow.table(rows), 'rows.arrow')"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": f"{sys.prefix}/pandas"}, check=True)
    return pa.ipc.open_file(Path("rows.arrow").read_bytes()).read_all()


def read(folder, reader, *columns):
    with chdir(folder):
        if reader == "DuckDB":
            source = re.search(r"read_parquet\('lake.*\)", MANUAL)[0]
            table = pa.table(duckdb.sql(f"SELECT * EXCLUDE (time) FROM {source}"))
        else:
            table = rows_from(re.search(rf"```python\n# {reader}\n(.*?)```", MANUAL, re.DOTALL)[1])
    return [tuple(each[name] for name in columns) for each in sorted(table.to_pylist(), key=lambda r: r["record_id"])]


def types(folder):
    found = {(field.name, str(field.type)) for path in folder.rglob("*.parquet") for field in pq.read_schema(path)}
    return sorted(each for each in found if each[0] not in ("time", "source", "record_id"))


@pytest.mark.parametrize("reader", ["DuckDB", "pandas", "Polars"])
def test_every_reader_finds_every_value(tmp_path, reader):
    store(tmp_path, row(1, n=(5, pa.uint32())), collector="a")
    store(tmp_path, row(2, n=(1 << 40, pa.int64()), late=(2**64 - 1, pa.uint64())), collector="a")
    store(tmp_path, row(3, n=(6, pa.uint8()), utc_day=("mine", pa.string())), row(4, time=1 << 62), collector="a")
    assert read(tmp_path, reader, "utc_day", "n", "n_int64", "late", "utc_day_2", "time_integer") == [
        (DAY, 5, None, None, None, None),
        (DAY, None, 1 << 40, 2**64 - 1, None, None),
        (DAY, 6, None, None, "mine", None),
        (date(1970, 1, 1), None, None, None, None, 1 << 62),
    ]


@pytest.mark.parametrize("collector", ["a", None])
def test_a_plain_read_of_the_folder_has_the_columns_of_later_files(tmp_path, collector):
    for id, name in enumerate("xyz"):
        store(tmp_path, row(id, **{name: (name, pa.string())}), collector=collector)
    store(tmp_path, row(3, time=86_400_000), collector=collector)
    folder = tmp_path / "lake" / TABLE
    for reader, options in (("pandas", ""), ("polars", "missing_columns='insert'")):
        with chdir(tmp_path):
            rows = rows_from(f"import {reader}; rows = {reader}.read_parquet({str(folder)!r}, {options})")
        assert (len(rows), [list(filter(None, rows[name].to_pylist())) for name in "xyz"]) == (4, [["x"], ["y"], ["z"]])
    assert {path.suffix for path in (tmp_path / "lake").rglob("*") if path.is_file()} == {".parquet"}


@pytest.mark.parametrize(
    ("first", "second", "wanted"),
    [
        (pa.float32(), pa.float64(), [("n", "float"), ("n_double", "double")]),
        (pa.float64(), pa.float32(), [("n", "double")]),
        (pa.uint32(), pa.int8(), [("n", "uint32"), ("n_int8", "int8")]),
        (pa.int64(), pa.uint32(), [("n", "int64")]),
        (pa.timestamp("s", "UTC"), TIME, [("n", "timestamp[ms, tz=UTC]")]),
    ],
)
def test_a_column_has_one_type(tmp_path, first, second, wanted):
    for id, type in enumerate([first, second, first, second]):
        store(tmp_path, row(id, n=(1, type)))
    assert types(tmp_path) == wanted


def test_a_list_keeps_its_column_from_run_to_run(tmp_path):
    for id in range(2):
        store(tmp_path, row(id, n=([{"at": 1}], pa.list_(pa.struct({"at": pa.timestamp("s", "UTC")})))))
    assert ([name for name, _ in types(tmp_path)], len(list(tmp_path.rglob("*.parquet")))) == (["n"], 2)


def test_types_outlast_a_sweep_of_the_whole_lake(tmp_path):
    store(tmp_path, row(1, n=(1, pa.int16())), collector="a")
    (tmp_path / "lake").rename(tmp_path / "taken")
    store(tmp_path, row(2, n=("x", pa.string())), row(3, n=(1, pa.int8())), collector="a")
    assert types(tmp_path) == [("n", "int16"), ("n_text", "string")]


def test_the_slower_of_two_collectors_gives_way_on_a_new_column(tmp_path):
    with opened(tmp_path, "a") as slower:
        slower.write([row(1, n=("x", pa.string()))], "cursor")
        store(tmp_path, row(2, n=(7, pa.int64())), collector="b")
        with pytest.raises(Unavailable, match="column n "):
            slower.flush(True)
    store(tmp_path, row(1, n=("x", pa.string())), collector="a")
    assert read(tmp_path, "DuckDB", "n", "n_text") == [(None, "x"), (7, None)]


@pytest.mark.parametrize("reader", ["DuckDB", "pandas", "Polars"])
def test_a_lake_of_the_first_release_is_carried_on(tmp_path, reader):
    """Its list of columns lies in the table's folder, and one of its columns has two widths."""
    (day := tmp_path / "lake" / TABLE / f"utc_day={DAY}").mkdir(parents=True)
    old = [row(1, n=(1, pa.uint8())), row(2, n=(1 << 40, pa.int64())), row(3, n_text=("x", pa.string()))]
    for number, batch in enumerate(old):
        pq.write_table(pa.table(batch.rows), day / f"2026-{number}.parquet")
    columns = [["n", "integer", "n"], ["n", "text", "n_text"], ["source", "text", "source"]]
    (day.parent / ".ropewalk-columns.json").write_text(sealed(1, {"columns": columns}))
    (day.parent / ".ropewalk-columns.lock").touch()
    store(tmp_path, collector="a")
    assert list(day.parent.iterdir()) == [day]
    store(tmp_path, row(4, n=(300, pa.uint16())), row(5, n=("y", pa.string())))
    assert read(tmp_path, reader, "n", "n_text") == [(1, None), (1 << 40, None), (None, "x"), (300, None), (None, "y")]
