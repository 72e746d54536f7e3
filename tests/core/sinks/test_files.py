"""Parquet and CSV, beyond what all sinks share."""

import csv
import os
import signal
import time
from contextlib import closing

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from helpers.commands import ropewalk
from helpers.words import SOURCES, send, stored
from ropewalk.api import TIME, Batch, SinkContext
from ropewalk.testing import wait_until
from ropewalk.testing.sinks import batch_of
from ropewalk_csv import CsvSink
from ropewalk_parquet import ParquetSink


def write(sink_type, folder, *batches):
    with closing(sink_type(sink_type.Options(path=folder), SinkContext("test", None))) as sink:
        sink.open()
        sink.write(batches, "")
        sink.flush(True)


def in_lake(box):
    files = [str(path) for path in box.state_dir.glob("lake/words/*/*.parquet")]
    return sorted(word for (word,) in duckdb.sql(f"SELECT word FROM read_parquet({files})").fetchall()) if files else []


def test_parquet_is_zstd_by_table_and_day_and_keeps_times_that_are_no_dates(tmp_path):
    rows = batch_of(range(4)).rows
    rows = rows.set_column(0, "time", pa.array([-1, 2**62, 86_400_000, 172_799_999], TIME))
    write(ParquetSink, tmp_path, Batch("t", rows))
    files = sorted(tmp_path.glob("t/*/*.parquet"))
    days = ["1969-12-31", "1970-01-01", "1970-01-02"]
    assert [path.parent.name for path in files] == [f"utc_day={day}" for day in days]
    assert pq.read_metadata(files[0]).row_group(0).column(0).compression == "ZSTD"
    assert duckdb.sql(f"SELECT time IS NULL, time_integer FROM '{files[1]}'").fetchall() == [(True, 2**62)]


def test_a_broken_clock_opens_few_files(tmp_path):
    rows = batch_of(range(5000)).rows.set_column(0, "time", pa.array(range(0, 5000 * 10**8, 10**8), TIME))
    write(ParquetSink, tmp_path, Batch("t", rows))
    files = list(tmp_path.glob("t/*/*.parquet"))
    assert (len(files), sum(pq.read_metadata(path).num_rows for path in files)) == (33, 5000)


def test_no_cell_starts_a_formula_whatever_the_separator(tmp_path):
    texts = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", "a;=1", "a\n=1", "'", "a-b"]
    write(CsvSink, tmp_path, batch_of(range(10), text=pa.array(texts), number=pa.array([-1] * 10)))
    (path,) = tmp_path.glob("conformance/*.csv")
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    safe = ["'=1+1", "'+1", "'-1", "'@SUM(A1)", "' =1", "\t'=1", "a;'=1", "a\n'=1", "''", "a-b"]
    assert ([row["text"] for row in rows], rows[0]["number"]) == (safe, "-1")


def test_two_collectors_agree_on_a_columns_type(tmp_path):
    sinks = [ParquetSink(ParquetSink.Options(path=tmp_path), SinkContext("lake", journal)) for journal in "ab"]
    for sink in sinks:
        sink.open()
        sink.write([batch_of([0])], "")
    for sink, value in zip(sinks, (7, "text"), strict=True):
        sink.write([batch_of([1], a=pa.array([value]))], "")
        sink.flush(True)
    found = duckdb.sql(
        f"SELECT max(a), max(a_text) FROM read_parquet('{tmp_path}/*/*/*.parquet', union_by_name = true)"
    )
    assert found.fetchall() == [(7, "text")]


def test_decode_writes_a_lake(tmp_path):
    ropewalk("simulate", "ipdr", "--out", tmp_path / "in", "--records", 50)
    assert ropewalk("decode", "ipdr", tmp_path / "in", "--to", "parquet", "--out", tmp_path / "lake").returncode == 0
    assert len(duckdb.sql(f"SELECT record_id FROM '{tmp_path}/lake/ipdr_docsis*/*/*.parquet'").fetchall()) == 50


def test_a_lake_added_later_starts_from_the_oldest_chunk_and_survives_kills(appliance):
    box = appliance(["words", "parquet"], SOURCES).start()
    send(box, "w00")
    lake = {"type": "parquet", "path": "lake", "roll_age": "300ms"}
    assert box.reload(sinks={"db": {"type": "sqlite"}, "lake": lake}) is None
    for number in range(1, 13):
        send(box, f"w{number:02}")
        time.sleep(0.1 * (number % 4))
        if number % 4 == 0:
            os.kill(wait_until(lambda: box.status()["sinks"]["lake"]["pid"]), signal.SIGKILL)
            wait_until(lambda number=number: box.status()["sinks"]["lake"]["restarts"] == number // 4)
            box.settle()
        assert len(found := in_lake(box)) == len(set(found))
    box.settle()
    assert in_lake(box) == stored(box) == [f"w{number:02}" for number in range(13)]
