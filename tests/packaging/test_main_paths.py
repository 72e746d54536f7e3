"""Every format into every sink. tox also runs this with the lowest versions of the libraries that we declare."""

import csv
import json

import pyarrow.parquet as pq
import pytest

from commands import ropewalk, rows_of
from ropewalk.testing import free_port
from servers import query
from simulated import FORMATS, decode_command

SAMIS = "ipdr_docsis_samis_type_1"


def lines_in(folder):
    return [line for path in folder.iterdir() for line in path.read_text().splitlines()]


def test_an_ipdr_stream_reaches_every_sink(appliance, postgres, kafka):
    url, files = postgres.database(), ["csv", "jsonl", "parquet"]
    sinks = {name: {"type": name, "path": name, "roll_age": "1s"} for name in files}
    sinks |= {"db": {"type": "sqlite"}, "pg": {"type": "postgres", "url": url}, "bus": kafka.options()}
    sources = {"cmts": {"type": "ipdr", "listen": free_port()}}
    box = appliance(["ipdr", "postgres", "kafka", *files], sources, sinks=sinks).start()
    assert ropewalk("simulate", "ipdr", "--connect", box.address("cmts"), "--records", 300).returncode == 0
    box.settle(300)
    assert box.stop() == 0

    expected = sorted(row["record_id"] for row in box.rows(SAMIS))
    assert len(set(expected)) == 300
    for sink, rows in {
        "postgres": query(url, f"SELECT record_id FROM {SAMIS}"),
        "kafka": kafka.rows(SAMIS),
        "csv": csv.DictReader(lines_in(box.state_dir / "csv" / SAMIS)),
        "jsonl": map(json.loads, lines_in(box.state_dir / "jsonl" / SAMIS)),
        "parquet": pq.read_table(box.state_dir / "parquet" / SAMIS).to_pylist(),
    }.items():
        assert sorted(row["record_id"] for row in rows) == expected, (sink, box.log)


@pytest.mark.parametrize("format", FORMATS)
def test_each_format_reaches_postgres(postgres, tmp_path, format):
    url, decode = postgres.database(), decode_command(format, tmp_path / "made")
    printed = rows_of(ropewalk(*decode))
    done = ropewalk(*decode, "--to", "postgres", "-s", f"url={url}")
    assert printed and done.returncode == 0, done.stderr
    tables = {row["table"] for row in printed}
    stored = [row["record_id"] for table in tables for row in query(url, f'SELECT record_id FROM "{table}"')]
    assert sorted(stored) == sorted(row["record_id"] for row in printed)
