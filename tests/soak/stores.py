"""Reads each kind of store with no help from ropewalk, and compares rows by their values.

A reader gives lists of rows by table. A row has its values in one spelling, and leaves out those that are null.
"""

import json
import re
import sqlite3
from collections import Counter, defaultdict
from contextlib import closing
from datetime import UTC, datetime
from decimal import Decimal

import psycopg
import pyarrow.parquet as pq
from psycopg.rows import dict_row

_TIME = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d+))?Z")
_EXAMPLES = 3


def _plain(value):
    match value:
        case int() | float():
            return value
        case str():
            time = value.endswith("Z") and _TIME.fullmatch(value)
            return f"{time[1]}.{time[2] or '':0<9}Z" if time else value
        case datetime():
            return f"{value.astimezone(UTC):%Y-%m-%dT%H:%M:%S.%f}000Z"
        case bytes():
            return value.hex()
        case Decimal():
            return int(value)
        case list():
            return [_plain(each) for each in value]
        case dict():
            return {name: _plain(each) for name, each in value.items() if each is not None}
    return value


def read_sqlite(path):
    tables, parsers = defaultdict(list), defaultdict(dict)
    with closing(sqlite3.connect(path)) as db:
        for table, name, family in db.execute("SELECT tbl, name, family FROM _ropewalk_columns"):
            parsers[table][name] = {"json": json.loads, "uint64": int}.get(family)
        for table, own in parsers.items():
            rows = db.execute(f'SELECT * FROM "{table}"')
            names = [each[0] for each in rows.description]
            for row in rows:
                pairs = ((name, value) for name, value in zip(names, row, strict=True) if value is not None)
                tables[table].append({name: _plain(own[name](value) if own[name] else value) for name, value in pairs})
    return dict(tables)


def _finished(folder, pattern):
    """Readers of a sink's folder pass over what is hidden."""
    for path in sorted(folder.rglob(pattern)):
        if not any(part.startswith(".") for part in path.relative_to(folder).parts):
            yield path


def read_lake(folder):
    tables = defaultdict(list)
    for path in _finished(folder, "*.parquet"):
        with pq.ParquetFile(path) as file:
            tables[path.relative_to(folder).parts[0]] += _plain(file.read(use_threads=False).to_pylist())
    return dict(tables)


def read_export(folders):
    tables = defaultdict(list)
    for path in (path for folder in folders for path in _finished(folder, "*.jsonl")):
        text = path.read_bytes()
        assert text.endswith(b"\n"), f"{path} is empty, or ends inside a line"
        for row in map(json.loads, text.splitlines()):
            tables[row.pop("table")].append(_plain(row))
    return dict(tables)


def read_postgres(url):
    with psycopg.connect(url, row_factory=dict_row) as db:
        names = [row["tbl"] for row in db.execute("SELECT DISTINCT tbl FROM _ropewalk_columns")]
        return {name: _plain(db.execute(f'SELECT * FROM "{name}"').fetchall()) for name in names}


def some(what, examples):
    """One line about all the examples, or none if there are none."""
    return [f"{what}: {len(examples)}, such as {'; '.join(map(str, examples[:_EXAMPLES]))}"] if examples else []


def differences(wanted, found):
    """A line for each way in which a table differs. Rows are paired by `record_id`."""
    lines = []
    for table in sorted(wanted.keys() | found.keys()):
        right, rows = {row["record_id"]: row for row in wanted.get(table, [])}, found.get(table, [])
        times = Counter(row["record_id"] for row in rows)
        changed = [
            f"{name} of {row['record_id']} is {row.get(name)!r} and not {twin.get(name)!r}"
            for row in rows
            if (twin := right.get(row["record_id"], row)) != row
            for name in sorted(row.keys() | twin.keys())
            if row.get(name) != twin.get(name)
        ]
        lines += some(f"{table}: rows lost", [id for id in right if id not in times])
        lines += some(f"{table}: rows doubled", [id for id, count in times.items() if count > 1])
        lines += some(f"{table}: rows invented", [id for id in times if id not in right])
        lines += some(f"{table}: values changed", changed)
    return lines
