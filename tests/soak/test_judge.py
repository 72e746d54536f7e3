"""The judge must pass stores that agree, and name what differs in those that do not."""

import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from helpers.commands import ropewalk
from helpers.servers import query
from soak.box import PATIENCE, Box
from soak.judge import against_sent, against_sqlite
from soak.stores import read_sqlite
from soak.sweeper import Sweeper

TABLE = "dxt_ticket_1"
HARMS = {"change": "values changed: 1, such as packets of", "drop": "rows lost: 1,", "double": "rows doubled: 1,"}


@pytest.fixture(scope="module")
def filled(tmp_path_factory, postgres):
    """The same 20 tickets in each kind of store."""
    place, url = tmp_path_factory.mktemp("box"), postgres.database()
    (place / "in").mkdir()
    ropewalk("simulate", "dxt-tickets", "--records", 20, "--intervals", 1, "--out", place / "in/tickets")
    source = {"type": "inbox", "format": "dxt-tickets", "version": 1, "path": "in", "settle": 0}
    folder = place / "out"
    sinks = {
        "sqlite": {"type": "sqlite", "path": str(folder / "records.db")},
        "parquet": {"type": "parquet", "path": str(folder / "lake"), "roll_age": 1},
        "jsonl": {"type": "jsonl", "path": str(folder / "export"), "roll_age": 1},
        "postgres": {"type": "postgres", "url": url},
    }
    sinks = {name: options | {"tables": [TABLE]} for name, options in sinks.items()}
    with Box(place, plugins=["inbox", "dxt-tickets", *sinks], sources={"in": source}, sinks=sinks) as box:
        box.start().settle(20, PATIENCE)
        assert box.stop() == 0
    query(url, f"CREATE TABLE intact AS TABLE {TABLE}")
    query(url, f"CREATE TABLE plain AS TABLE {TABLE}")
    query(url, f"DROP TABLE {TABLE}")
    query(url, f"ALTER TABLE plain RENAME TO {TABLE}")  # It has no key, so a row can be doubled.
    return folder, url


@pytest.fixture
def stores(filled, tmp_path):
    folder, url = shutil.copytree(filled[0], tmp_path / "out"), filled[1]
    query(url, f"TRUNCATE {TABLE}; INSERT INTO {TABLE} TABLE intact")
    sweeper, stored = Sweeper(folder / "export", tmp_path / "taken"), read_sqlite(folder / "records.db")
    assert len(stored[TABLE]) == 20

    def judge():
        return against_sqlite(stored, folder / "lake", sweeper.folders, url)

    return SimpleNamespace(folder=folder, url=url, sweeper=sweeper, stored=stored, judge=judge)


def harmful_sql(harm):
    one = f"record_id = (SELECT min(record_id) FROM {TABLE})"
    return {
        "change": f"UPDATE {TABLE} SET packets = packets + 1 WHERE {one}",
        "drop": f"DELETE FROM {TABLE} WHERE {one}",
        "double": f"INSERT INTO {TABLE} SELECT * FROM {TABLE} WHERE {one}",
    }[harm]


def harm_lake(stores, harm):
    path = next((stores.folder / "lake").rglob("*.parquet"))
    table = pq.ParquetFile(path).read()
    first, *rest = table.to_pylist()
    rows = {"change": [first | {"packets": first["packets"] + 1}], "drop": [], "double": [first, first]}[harm]
    pq.write_table(pa.Table.from_pylist(rows + rest, table.schema), path)


def harm_export(stores, harm):
    path = next((stores.folder / "export").rglob("*.jsonl"))
    first, *rest = path.read_text().splitlines(keepends=True)
    lines = {"change": [first.replace('"packets":', '"packets":9')], "drop": [], "double": [first, first]}[harm]
    path.write_text("".join(lines + rest))


def harm_postgres(stores, harm):
    query(stores.url, harmful_sql(harm))


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize(
    "store, do", [("the lake", harm_lake), ("the export", harm_export), ("PostgreSQL", harm_postgres)]
)
def test_one_row_that_differs_from_sqlite_is_named(stores, store, do, harm):
    assert stores.judge() == []
    do(stores, harm)
    (line,) = stores.judge()
    assert line.startswith(f"{store}, {TABLE}: {HARMS[harm]}")


@pytest.mark.parametrize("harm, wrong, lost", [("change", 1, 1), ("drop", 0, 1), ("double", 1, 0)])
def test_one_row_that_differs_from_what_was_sent_is_named(stores, harm, wrong, lost):
    assert against_sent("dxt-tickets", stores.stored, stores.stored) == ([], 20, 0)
    with closing(sqlite3.connect(stores.folder / "records.db", isolation_level=None)) as db:
        db.execute(harmful_sql(harm))
    lines, _, _ = against_sent("dxt-tickets", stores.stored, read_sqlite(stores.folder / "records.db"))
    wanted = ["dxt-tickets: rows doubled, changed or invented: 1"] * wrong + ["dxt-tickets: rows lost: 1"] * lost
    assert [line.partition(", such as")[0] for line in lines] == wanted


@pytest.mark.parametrize("how", [Sweeper.take_files, Sweeper.take_folders])
@pytest.mark.parametrize("everything", [False, True])
def test_what_the_sweeper_took_counts_and_a_second_export_shows(stores, filled, how, everything):
    how(stores.sweeper, everything)
    assert not list((stores.folder / "export").rglob("*.jsonl")) and stores.judge() == []
    shutil.copytree(filled[0] / "export", stores.folder / "export", dirs_exist_ok=True)
    how(stores.sweeper, everything)
    (line,) = stores.judge()
    assert line.startswith(f"the export, {TABLE}: rows doubled: 20,")
