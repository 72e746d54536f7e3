"""Runs the `ropewalk` command."""

import json
import os
import subprocess
from pathlib import Path

from ropewalk.testing.daemon import COMMAND

FIXTURES = Path(__file__).parent / "fixtures"


def ropewalk(*arguments, input=None, env=None, cwd=None):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        input=input or b"",
        capture_output=True,
        env={**os.environ, **(env or {})},
        cwd=cwd,
        timeout=120,
    )
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    return done


def start(*arguments):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def rows_of(done, table=None):
    rows = [json.loads(line) for line in done.stdout.splitlines()]
    return [row for row in rows if table in (None, row["table"])]


def without(rows, *names):
    return [{key: value for key, value in row.items() if key not in names} for row in rows]


def with_fixture_plugins(site):
    """An environment in which each module of tests/helpers/fixtures is an installed plugin."""
    info = site / "ropewalk_fixtures-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: ropewalk-fixtures\nVersion: 1\n")
    modules = sorted((FIXTURES).glob("plugin_*.py"))
    entries = "".join(f"{module.stem.removeprefix('plugin_')} = {module.stem}\n" for module in modules)
    (info / "entry_points.txt").write_text(f"[ropewalk]\n{entries}")
    return {"PYTHONPATH": os.pathsep.join([str(site), str(FIXTURES)])}
