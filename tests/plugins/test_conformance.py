"""The one suite, on every sink that stores rows."""

import csv
import json
import re
import resource
import sqlite3
from contextlib import closing, contextmanager

import duckdb
import msgpack
import pyarrow as pa
import pytest

from helpers.servers import query
from ropewalk.testing import SinkConformance
from ropewalk_csv import CsvSink
from ropewalk_jsonl import JsonlSink
from ropewalk_kafka import KafkaSink
from ropewalk_parquet import ParquetSink
from ropewalk_postgres import PostgresSink
from ropewalk_sqlite.sink import SqliteSink


class Files(SinkConformance):
    compression = None

    def options(self, folder):
        return {"path": "out"} | ({"compression": self.compression} if self.compression else {})

    @contextmanager
    def outage(self, folder):
        """No file can grow, as on a full disk."""
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    def texts(self, folder, table):
        return [pa.input_stream(str(path)).read().decode() for path in (folder / "out" / table).iterdir()]


class TestSqlite(Files):
    sink = SqliteSink

    def read(self, folder, table):
        with closing(sqlite3.connect(folder / "out")) as db:
            db.row_factory = sqlite3.Row
            return [dict(row) for row in db.execute(f"SELECT * FROM {table}")]


class TestJsonl(Files):
    sink = JsonlSink

    def read(self, folder, table):
        return [json.loads(line) for text in self.texts(folder, table) for line in text.splitlines()]


class TestJsonlZstd(TestJsonl):
    compression = "zstd"


class TestCsvGzip(Files):
    sink, compression = CsvSink, "gzip"

    def read(self, folder, table):
        rows = []
        for text in self.texts(folder, table):
            # Python's reader cannot tell null from empty text, so null gets a mark first.
            marked = re.sub(r'"[^"]*"|(?<=,)(?=[,\n])', lambda found: found[0] or "<null>", text)
            rows += csv.DictReader(marked.splitlines(keepends=True))
        return [
            {name: None if cell == "<null>" else re.sub(r"(^|[;\t\r\n])'", r"\1", cell) for name, cell in row.items()}
            for row in rows
        ]


class TestParquet(Files):
    sink = ParquetSink

    def read(self, folder, table):
        with duckdb.connect() as db:
            db.execute("SET TimeZone = 'UTC'")
            files = f"{folder}/out/{table}/*/*.parquet"
            return pa.table(db.sql(f"FROM read_parquet('{files}', union_by_name = true)")).to_pylist()


class TestPostgres(SinkConformance):
    sink = PostgresSink

    @pytest.fixture(autouse=True)
    def _server(self, postgres):
        self.server, self.url = postgres, postgres.database()

    def options(self, folder):
        return {"url": self.url}

    def read(self, folder, table):
        return query(self.url, f"SELECT * FROM {table}")

    @contextmanager
    def outage(self, folder):
        self.server.stop()
        try:
            yield
        finally:
            self.server.start()


class TestKafkaJson(SinkConformance):
    sink, send, decode = KafkaSink, "json", staticmethod(json.loads)

    @pytest.fixture(autouse=True)
    def _cluster(self, kafka):
        self.kafka = kafka

    def options(self, folder):
        return {"brokers": self.kafka.brokers, "topic": self.kafka.topic, "send": self.send, "timeout": 3}

    def read(self, folder, table):
        return self.kafka.rows(table, self.decode)

    def outage(self, folder):
        return self.kafka.paused()


class TestKafkaMsgpack(TestKafkaJson):
    send, decode = "msgpack", staticmethod(msgpack.unpackb)
