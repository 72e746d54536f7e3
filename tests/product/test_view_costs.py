"""One interval of a view costs the same however much history is stored. The cost is counted in SQLite's own steps."""

import shutil
import sqlite3
from contextlib import closing

import pytest
from click.testing import CliRunner

from helpers.simulated import FORMATS
from ropewalk.api import SinkContext
from ropewalk.cli import cli
from ropewalk.plugins.registry import Registry
from ropewalk_sqlite.sink import SqliteSink

DAY = "2026-03-14"
START = ("--start", f"{DAY}T10:00:00Z")
INTERVALS = {"time": (f"{DAY}T10:00", f"{DAY}T11:00"), "hour": (f"{DAY}T10", f"{DAY}T11"), "day": (DAY, "2026-03-15")}
NO_INTERVAL = {"ue_trace_sessions"}
"""A row is a whole trace, however long that ran."""


def ropewalk(*words):
    done = CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output


@pytest.fixture(scope="module")
def one_day(tmp_path_factory):
    folder = tmp_path_factory.mktemp("views")
    more = {"gpeh": ["--calls", 40, "--periods", 2], "ebm": ["--records", 300], "ue-trace": [], "dxt-events": []}
    runs = [(name, [*FORMATS[name][0], *flags], FORMATS[name][1]) for name, flags in more.items()]
    runs += [("dxt-tickets", ["--records", 20, "--version", n], ["-o", f"version={n}"]) for n in (1, 2, 3, 4)]
    for number, (format, flags, options) in enumerate(runs):
        ropewalk("simulate", format, "--out", out := folder / str(number), *START, *flags)
        files = sorted(path for path in out.iterdir() if path.is_file()) if out.is_dir() else [out]
        definitions = ["-o", f"definitions={out}/definitions"] if (out / "definitions").is_dir() else []
        ropewalk("decode", format, *files, *options, *definitions, "--to", "sqlite", "--out", folder / "db")
    return folder / "db"


def columns_of(db, table):
    return [name for (name,) in db.execute("SELECT name FROM pragma_table_info(?)", [table])]


def with_history(one_day, path, days, indexes):
    """Copies the day's rows to so many days before it, and as many after it."""
    shutil.copy(one_day, path)
    registry = Registry()
    registry.load_all()
    options = SqliteSink.Options(path=path, indexes=indexes)
    with closing(SqliteSink(options, SinkContext("db", "journal", registry.views))) as sink:
        sink.open()
    db = sqlite3.connect(path)
    for (table,) in db.execute("SELECT DISTINCT tbl FROM _ropewalk_columns").fetchall():
        moved = {"time": "date(time, :by) || substr(time, 11)"}
        moved["period"] = "replace(period, '20260314', strftime('%Y%m%d', time, :by))"
        terms = [moved.get(name, f'"{name}"') for name in columns_of(db, table)]
        copy = f"INSERT INTO {table} SELECT {', '.join(terms)} FROM {table} WHERE time LIKE '{DAY}%'"
        db.executemany(copy, [{"by": f"{day} days"} for day in range(-days, days + 1) if day])
    return db


def cost(db, sql, *values):
    steps = []
    db.set_progress_handler(lambda: steps.append(0), 10)
    rows = db.execute(sql, values).fetchall()
    db.set_progress_handler(None, 0)
    return len(steps), rows


@pytest.mark.parametrize("indexes", [[], ["time", "imsi+time", "ue_context+time"]], ids=["as shipped", "with more"])
def test_one_interval_of_every_view(one_day, tmp_path, indexes):
    short, long = (with_history(one_day, tmp_path / f"{days}.db", days, indexes) for days in (1, 15))
    views = {name for (name,) in short.execute("SELECT name FROM sqlite_master WHERE type = 'view'")}
    assert {name.partition("_")[0] for name in views} >= {"dxt", "ebm", "gpeh", "ue"}
    assert len(views) > 14
    growth = {}
    for view in views - NO_INTERVAL:
        column = next(name for name in INTERVALS if name in columns_of(short, view))
        sql = f"SELECT * FROM {view} WHERE {column} >= ? AND {column} < ?"
        (few, rows), (many, same) = (cost(db, sql, *INTERVALS[column]) for db in (short, long))
        # OFFSET keeps SQLite from passing the filter on.
        whole = sql.replace(view, f"(SELECT * FROM {view} LIMIT -1 OFFSET 0)")
        assert rows, view
        assert sorted(map(repr, rows)) == sorted(map(repr, same)), view
        assert sorted(map(repr, rows)) == sorted(map(repr, short.execute(whole, INTERVALS[column]))), view
        growth[view] = round(many / few, 2)
    short.close()
    long.close()
    assert {view: factor for view, factor in growth.items() if factor > 1.1} == {}


def test_one_subscriber_s_messages_are_those_in_their_windows_and_need_no_scan(one_day, tmp_path):
    with closing(with_history(one_day, tmp_path / "db", 0, [])) as db:
        joined = """SELECT w.imsi, t.record_id FROM gpeh_subscriber_windows AS w JOIN gpeh_message AS t
                    USING (source, node, rnc_module_id, ue_context) WHERE t.time >= since AND t.time < until"""
        everybody, rows = cost(db, "SELECT imsi, record_id FROM gpeh_subscriber_messages")
        assert sorted(rows) == sorted(db.execute(joined))
        one, own = cost(db, "SELECT imsi, record_id FROM gpeh_subscriber_messages WHERE imsi = ?", rows[0][0])
    assert sorted(own) == sorted(row for row in rows if row[0] == rows[0][0])
    assert one / len(own) < 2 * everybody / len(rows)
