"""`decode --to csv` writes one table as one file."""

import csv
import gzip
import json
from pathlib import Path

import pyarrow as pa
import pytest

from ropewalk.api import Batch, SinkContext
from ropewalk.cli.one_table import OneTable
from ropewalk.cli.pairs import from_pairs
from ropewalk_csv import CsvSink

TABLE = "ipdr_docsis_samis_type_1"
DECODE = "decode", "ipdr", "stream.bin", "-s", f"tables={TABLE}"


@pytest.fixture
def ids(terminal):
    assert terminal("simulate", "ipdr", "--out", "stream.bin", "--records", 7).code == 0
    found = [json.loads(line)["record_id"] for line in terminal(*DECODE).out.splitlines()]
    assert len(found) == 7
    return found


@pytest.mark.parametrize("out", [None, "-", "one.csv", "one.csv.gz"])
def test_to_a_file_or_standard_output(terminal, ids, out):
    said = terminal(*DECODE, "--to", "csv", *(["--out", out] if out else []))
    data = said.out.encode() if out in (None, "-") else Path(out).read_bytes()
    text = (gzip.decompress(data) if out == "one.csv.gz" else data).decode()
    assert [row["record_id"] for row in csv.DictReader(text.splitlines())] == ids
    assert not [path for path in Path().iterdir() if path.is_dir()]


def test_another_name_is_still_a_folder(terminal, ids):
    assert terminal(*DECODE, "--to", "csv", "--out", "folder").code == 0
    (file,) = Path("folder", TABLE).glob("*.csv")
    assert len(file.read_text().splitlines()) == 1 + len(ids)


def test_the_header_has_the_columns_that_come_later(tmp_path):
    sink = OneTable(CsvSink(from_pairs(CsvSink.Options, [f"path={tmp_path}/t.csv"]), SinkContext("csv", None)))
    sink.write([Batch("t", pa.record_batch({"a": [1]})), Batch("t", pa.record_batch({"b": ["=x"], "a": [2]}))], "")
    sink.flush(True)
    sink.close()
    assert list(csv.reader((tmp_path / "t.csv").read_text().splitlines())) == [["a", "b"], ["1", ""], ["2", "'=x"]]
