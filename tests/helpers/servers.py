"""A PostgreSQL server and a Kafka cluster of our own, on loopback."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from psycopg.rows import dict_row

from ropewalk.testing import free_port, wait_until

POSTGRES_FOLDERS = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
_MOCK = """
import sys, confluent_kafka
owner = confluent_kafka.Producer({"test.mock.num.brokers": 3, "log_level": 0})
print(",".join(f"{each.host}:{each.port}" for each in owner.list_topics(timeout=20).brokers.values()), flush=True)
sys.stdin.read()
"""


class Postgres:
    def __init__(self, initdb, standby_of=None):
        self._primary = standby_of
        self._programs, self.port = Path(initdb).resolve().parent, free_port()
        self._user = "nobody" if os.geteuid() == 0 else None  # It refuses to run as root.

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="ropewalk-postgres-"))
        if self._user:
            shutil.chown(self._folder, self._user)
        if self._primary:
            self._run("pg_basebackup", "--no-sync", "-R", "--checkpoint=fast", "-d", self._primary.url("postgres"))
        else:
            self._run("initdb", "--no-sync", "--auth=trust", "--username=test", "--encoding=UTF8", "--locale=C.UTF-8")
        return self.start()

    def __exit__(self, *_):
        if (self._folder / "data/postmaster.pid").exists():
            self.stop()
        shutil.rmtree(self._folder)

    def _run(self, program, *arguments):
        command = [self._programs / program, "-D", self._folder / "data", *arguments]
        subprocess.run(command, user=self._user, cwd=self._folder, check=True, stdout=subprocess.DEVNULL)

    def start(self):
        settings = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories="
        self._run("pg_ctl", "start", "-l", self._folder / "log", "-o", settings)
        return self

    def stop(self):
        """As a crash would."""
        self._run("pg_ctl", "stop", "-m", "immediate")

    def url(self, database):
        return f"postgresql://test@127.0.0.1:{self.port}/{database}"

    def database(self, encoding=None):
        name = f"test_{uuid.uuid4().hex}"
        how = f"TEMPLATE template0 LOCALE 'C' ENCODING '{encoding}'" if encoding else ""
        query(self.url("postgres"), f"CREATE DATABASE {name} {how}")
        return self.url(name)


@contextmanager
def pooler(pgbouncer, server):
    """PgBouncer in transaction mode, which wipes the session after each transaction. Gives its port."""
    port, user = free_port(), "nobody" if os.geteuid() == 0 else None
    settings = f"""
[databases]
* = host=127.0.0.1 port={server.port} user=test
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
server_reset_query_always = 1
"""

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with tempfile.NamedTemporaryFile("w", suffix=".ini") as file:
        print(settings, file=file, flush=True)
        os.chmod(file.name, 0o644)
        with subprocess.Popen([pgbouncer, "--quiet", file.name], user=user, cwd="/") as process:
            try:
                wait_until(listens)
                yield port
            finally:
                process.kill()


def query(url, sql):
    """A table that is not there yet has no rows."""
    with psycopg.connect(url, autocommit=True, row_factory=dict_row) as db:
        try:
            found = db.execute(sql)
        except psycopg.errors.UndefinedTable:
            return []
        return found.fetchall() if found.description else []


class Kafka:
    """librdkafka's mock cluster, or the real one that ROPEWALK_TEST_KAFKA names, which must create topics by itself."""

    def __enter__(self):
        self.topic = f"ropewalk-test-{uuid.uuid4().hex}"
        self._mock, brokers = None, os.environ.get("ROPEWALK_TEST_KAFKA")
        if not brokers:
            self._mock = subprocess.Popen([sys.executable, "-c", _MOCK], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            brokers = self._mock.stdout.readline().decode().strip()
        self.brokers, self.producer = brokers.split(","), Producer({"bootstrap.servers": brokers, "log_level": 0})
        self.producer.list_topics(self.topic, 20)
        return self

    def __exit__(self, *_):
        del self.producer
        if self._mock:
            self._mock.kill()
            self._mock.communicate()

    @contextmanager
    def paused(self):
        if not self._mock:
            pytest.skip("a real cluster is not ours to stop")
        self._mock.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._mock.send_signal(signal.SIGCONT)

    def options(self, **more):
        return {"type": "kafka", "brokers": self.brokers, "topic": self.topic, **more}

    def source(self, **more):
        quick = {"session.timeout.ms": 6000, "heartbeat.interval.ms": 500}
        return {"edges": self.options(group=self.topic, settings=quick, **more)}

    def messages(self):
        consumer = Consumer({"bootstrap.servers": ",".join(self.brokers), "group.id": "reader", "log_level": 0})
        numbers = self.producer.list_topics(self.topic, 20).topics[self.topic].partitions
        partitions = [TopicPartition(self.topic, number, OFFSET_BEGINNING) for number in numbers]
        count = sum(high - low for low, high in map(consumer.get_watermark_offsets, partitions))
        consumer.assign(partitions)
        found, end = [], time.monotonic() + 30
        while len(found) < count and time.monotonic() < end:
            found += consumer.consume(count - len(found), 1)
        consumer.close()
        return found

    def rows(self, table, decode=json.loads):
        return [row for row in (decode(each.value()) for each in self.messages()) if row["table"] == table]
