"""Every format into every sink. tox also runs this with the lowest versions of the libraries that we declare."""

import csv
import json

import pyarrow.parquet as pq
import yaml

from helpers.commands import ropewalk
from helpers.servers import query
from ropewalk.testing import Appliance

SAMIS = "ipdr_docsis_samis_type_1"
FORMATS = ("dxt_ticket", "dxt_event", "ebm_", "gpeh_", "ue_trace_", "ipdr_")
FILE_READERS = {
    "csv": lambda path: csv.DictReader(path.read_text().splitlines(keepends=True)),
    "jsonl": lambda path: map(json.loads, path.read_text().splitlines()),
    "parquet": lambda path: pq.ParquetFile(path).read(["record_id"]).to_pylist(),
}


def ids(rows):
    return sorted(row["record_id"] for row in rows)


def test_what_the_demo_collected_reaches_every_sink(postgres, kafka, tmp_path):
    demo = ropewalk("demo", "--dir", tmp_path)
    assert demo.returncode == 0, demo.stderr

    # A sink that is added later gets all that the journal holds.
    url, config = postgres.database(), yaml.safe_load((tmp_path / "ropewalk.yaml").read_text())
    config["sinks"] |= {name: {"type": name, "path": name, "roll_age": "1s"} for name in FILE_READERS}
    config["sinks"] |= {"pg": {"type": "postgres", "url": url}, "bus": kafka.options(tables=[SAMIS])}
    with Appliance(tmp_path, **config) as box:
        box.start().settle(timeout=120)
        assert box.stop() == 0

    names = [row["name"] for row in box.query("SELECT name FROM sqlite_master WHERE type = 'table'")]
    tables = [name for name in names if not name.startswith(("_", "sqlite_"))]
    assert all(any(table.startswith(format) for table in tables) for format in FORMATS), tables
    assert box.count(SAMIS) == 5000
    assert ids(kafka.rows(SAMIS)) == ids(box.rows(SAMIS))
    for table in tables:
        expected = ids(box.rows(table))
        assert ids(query(url, f'SELECT record_id FROM "{table}"')) == expected, (table, box.log)
        for sink, read in FILE_READERS.items():
            files = (box.state_dir / sink / table).rglob(f"*.{sink}")
            assert ids(row for path in files for row in read(path)) == expected, (sink, table, box.log)
