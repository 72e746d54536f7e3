"""Tables, views and columns. `type` is what `ropewalk describe` says, and `sqlite` is the type declared there."""

import json
import sqlite3
from contextlib import closing

import pyarrow as pa
from command_line import output_of
from registered import classes

from ropewalk.api import Batch, SinkContext
from ropewalk.testing.formats import load_format


def entries(folder):
    recording = folder / "ipdr.bin"
    output_of("simulate", "ipdr", "--out", recording, "--records", 5, "--mobile-records", 5)
    tables = []
    for name in classes("format"):
        options = _fullest_options(name, folder)
        words = [f"--option={key}={value}" for key, value in options.items()] + [recording] * (name == "ipdr")
        for table, about in json.loads(output_of("describe", name, "--json", *words)).items():
            yield f"table {table}", {}
            for column in about["columns"]:
                unit = {"unit": column["unit"]} if column["unit"] else {}
                yield f"table {table}.{column['name']}", {"type": column["type"], **unit}
        tables += load_format(name, **options).tables()
    _store_a_row_in_each(tables, folder / "declared.db")
    yield from in_database(folder / "declared.db")


def _fullest_options(name, folder):
    """The options with which a format has the most columns: its simulator's made-up definitions, and layer 3."""
    simulator = classes("simulator").get(name)
    _, source = (simulator and simulator.demo_source(folder)) or (None, {})
    wanted = {"l3": True} | {key: str(value) for key, value in source.items() if key == "definitions"}
    return {key: value for key, value in wanted.items() if key in classes("format")[name].Options.model_fields}


def _store_a_row_in_each(tables, path):
    """The sink makes a table at its first row, and a view when the tables that it reads are there."""

    def views(present):
        return {name: sql for format in classes("format").values() for name, sql in format.views(present).items()}

    sqlite = classes("sink")["sqlite"]
    batches = [Batch(table.name, pa.RecordBatch.from_pylist([{}], table.schema)) for table in tables]
    with closing(sqlite(sqlite.Options(path=path), SinkContext("db", None, views))) as sink:
        sink.open()
        sink.write(batches, "")
        sink.flush(True)


def in_database(path):
    with closing(sqlite3.connect(path)) as db:
        query = "SELECT type, name FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT GLOB '_ropewalk*'"
        for kind, name in db.execute(query).fetchall():
            yield f"{kind} {name}", {}
            for column, declared in db.execute("SELECT name, type FROM pragma_table_info(?)", (name,)):
                # What SQLite says of the type of a view's column depends on its version.
                yield f"{kind} {name}.{column}", {"sqlite": declared} if kind == "table" else {}
