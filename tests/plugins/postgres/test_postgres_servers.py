"""Servers as they are run: hardened, behind a pooler, and in pairs."""

import pyarrow as pa
import pytest

from helpers.servers import POSTGRES_FOLDERS, Postgres, pooler, query
from ropewalk.api import Batch, RowsRefused, Unavailable
from ropewalk.testing.sinks import batch_of


def rows(*ids):
    return batch_of(ids, n=pa.array(ids))


def test_the_right_to_create_tables_is_enough(postgres, opened, role):
    url = postgres.database()
    query(url, f"REVOKE TEMPORARY ON DATABASE {url.rpartition('/')[2]} FROM PUBLIC")
    query(url, f"GRANT CREATE ON SCHEMA public TO {role}")
    sink = opened(url.replace("test@", f"{role}@"))
    for batch in (rows(1, 2), rows(2, 3), Batch("conformance", rows(3, 4).rows, repeat=True)):
        sink.write([batch], "cursor")
    assert [row["n"] for row in query(url, "SELECT n FROM conformance ORDER BY n")] == [1, 2, 3, 4]


@pytest.mark.parametrize(("configured", "used"), [("off", "on"), ("remote_apply", "remote_apply")])
def test_commits_through_pgbouncer_are_durable(postgres, tool, opened, configured, used):
    url = postgres.database()
    query(url, f"ALTER DATABASE {url.rpartition('/')[2]} SET synchronous_commit = {configured}")
    with pooler(tool("pgbouncer"), postgres) as port:
        sink = opened(url.replace(f":{postgres.port}/", f":{port}/"))
        sink.write([rows(0)], "0")
        query(url, "TRUNCATE conformance; ALTER TABLE conformance ADD CHECK (n < 99), ADD mode text")
        query(url, "ALTER TABLE conformance ALTER mode SET DEFAULT current_setting('synchronous_commit')")
        # The driver would prepare a statement once it has run five times.
        for number in range(1, 11):
            sink.write([rows(number, number + 1)], str(number))
        with pytest.raises(RowsRefused, match="row 99 of conformance"):
            sink.write([rows(20, 99)], "11")
    assert query(url, "SELECT mode, count(*) FROM conformance GROUP BY 1") == [{"mode": used, "count": 11}]


def test_a_server_that_has_lost_our_last_commit_is_noticed(url, opened):
    sink = opened(url, "journal")
    sink.write([rows(1)], "1")
    sink.write([rows(2)], "2")
    query(url, "DELETE FROM conformance WHERE n = 2; UPDATE _ropewalk_cursors SET cursor = '1'")
    with pytest.raises(Unavailable, match="another cursor"):
        sink.write([rows(3)], "3")
    assert query(url, "SELECT n, cursor FROM conformance, _ropewalk_cursors") == [{"n": 1, "cursor": "1"}]


def test_a_standby_is_passed_over(tool, opened):
    initdb = tool("initdb", *POSTGRES_FOLDERS)
    with Postgres(initdb) as primary, Postgres(initdb, standby_of=primary) as standby:
        opened(f"postgresql://test@127.0.0.1:{standby.port},127.0.0.1:{primary.port}/postgres").write([rows(1)], "1")
        assert query(primary.url("postgres"), "SELECT n FROM conformance") == [{"n": 1}]
        with pytest.raises(Unavailable, match="read-only"):
            opened(standby.url("postgres"))
