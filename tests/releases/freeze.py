"""Freezes a release: runs its `ropewalk` command, kills it at work, and keeps what it stored.

PYTHONPATH=tests python -m releases.freeze NAME COMMAND
"""

import argparse
import json
import os
import shutil
import sqlite3
import subprocess
import tarfile
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import yaml

from helpers.servers import POSTGRES_FOLDERS, Kafka, Postgres
from releases import outputs, traffic
from releases.frozen import ARCHIVE, HERE, server_sinks
from ropewalk.testing import Appliance, wait_until

START = int(datetime(2026, 3, 14, 10, tzinfo=UTC).timestamp())
PERIOD = 900
EBM_DEFINITION = HERE.parents[1] / "plugins/ebm/ropewalk_ebm/made_up_sapc.xml"


class ReleasedAppliance(Appliance):
    """An appliance that is run, and asked for its status, only through another installation's command."""

    def __init__(self, command, folder, **config):
        super().__init__(folder, {"PYTHONPATH": ""}, **config)
        self.command = command

    def start(self):
        with (self.folder / "daemon.log").open("wb") as log:
            self.process = subprocess.Popen([self.command, "run", "-c", self.path], stderr=log, env=self.env)
        wait_until(lambda: ": ready\n" in self.log, 60, lambda: self.log)
        return self

    def run(self, command, *arguments):
        words = [self.command, command, "-c", self.path, *arguments]
        return subprocess.run(words, capture_output=True, text=True, env=self.env, timeout=120)

    def status(self):
        return json.loads(self.run("status", "--json").stdout)


def simulations(round):
    """The arguments of `ropewalk simulate` that write one round into the folder `traffic`."""
    start = datetime.fromtimestamp(START + round * PERIOD, UTC).isoformat()
    common, records = f"--start {start} --seed {round + 1}", f"--records {traffic.RECORDS}"
    for table, (version, protocol) in traffic.FEEDERS.items():
        kind = "dxt-events" if version == traffic.EVENTS else f"dxt-tickets --version {version}"
        interval = f"--intervals 1 --period {PERIOD} --protocol {protocol}"
        yield f"{kind} {common} {records} {interval} --out {round}/{table}.bin"
    for name in traffic.EBM_SOURCES:
        yield f"ebm {common} {records} --node {name} --definitions ../definitions/ebm --out {round}/{name}.bin"
    yield f"gpeh {common} --calls 8 --node RNC01 --out {round}/rnc"
    yield f"gpeh {common} --calls 2 --node RNC03 --out {round}/new_rnc"
    yield f"ue-trace {common} --calls 1 --out {round}/traces"
    if round == traffic.STORED:
        yield f"ipdr {common} --records {traffic.RECORDS * len(traffic.ROUNDS)} --out ipdr.bin"


def record_traffic(box):
    folder, definitions = box.folder / "traffic", box.folder / "definitions"
    (definitions / "ebm").mkdir(parents=True)
    shutil.copy(EBM_DEFINITION, definitions / "ebm")
    for round in traffic.ROUNDS:
        (folder / str(round)).mkdir(parents=True)

    def simulate(arguments):
        subprocess.run([box.command, "simulate", *arguments.split()], cwd=folder, env=box.env, check=True)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(simulate, [each for round in traffic.ROUNDS for each in simulations(round)]))
    for made_up in list(folder.glob("*/*/definitions")):
        shutil.copytree(made_up, definitions / "gpeh", dirs_exist_ok=True)
        shutil.rmtree(made_up)
    # An inbox knows a file by its time, to the nanosecond. An archive keeps only whole seconds exactly.
    for path in folder.rglob("*"):
        os.utime(path, (START, START))


def store_first_round(box, database, kafka):
    traffic.send_round(box.start(), traffic.STORED)
    box.settle()
    assert box.stop() == 0, box.log
    dump = [POSTGRES_FOLDERS[-1] / "pg_dump", "--no-owner", "--inserts", database]
    lines = subprocess.run(dump, check=True, capture_output=True, text=True).stdout.splitlines(keepends=True)
    # Without psql's own commands, any client can load the dump.
    (box.folder / "postgres.sql").write_text("".join(line for line in lines if not line.startswith("\\")))
    messages = [{"key": each.key().hex(), "value": each.value().hex()} for each in kafka.messages()]
    (box.folder / "kafka.json").write_text(json.dumps(messages))


def kill_with_backlog(box):
    """The caller keeps the databases and Kafka from taking rows. The file sinks take them, and finish no file."""
    rolling = {name: sink | {"roll_age": "1h"} for name, sink in box.config["sinks"].items() if "roll_age" in sink}
    box.configure(sinks=box.config["sinks"] | rolling)
    traffic.send_round(box.start(), traffic.BACKLOG)
    folders = [box.state_dir / sink["path"] for sink in rolling.values()]
    wait_until(lambda: all(map(outputs.unfinished_files, folders)), 60, lambda: box.log)
    sinks = box.status()["sinks"]
    assert all(sink["lag"]["records"] for sink in sinks.values()), sinks
    box.kill()
    time.sleep(1)  # The workers die a moment after their daemon.


def carry_on(box):
    """Lets the release itself go on, and returns the record ids that it has after each stage."""
    box.start().settle()
    ids = {"caught_up": outputs.sqlite_ids(box)}
    traffic.add_definitions(box)
    replay = box.run("replay")
    assert replay.returncode == 0, replay
    box.settle()
    ids["replayed"] = outputs.sqlite_ids(box)
    traffic.send_round(box, traffic.LATER)
    box.settle()
    return ids | {"finished": outputs.sqlite_ids(box)}


def pack(folder, archive, forbidden):
    def anonymous(member):
        member.uid, member.gid, member.uname, member.gname, member.mtime = 0, 0, "", "", int(member.mtime)
        return member

    for path in filter(Path.is_file, folder.rglob("*")):
        for text in forbidden:
            assert os.fsencode(text) not in path.read_bytes(), f"{path} names {text}, a path of this machine"
    with tarfile.open(archive, "w:xz") as tar:
        for path in sorted(folder.iterdir()):
            tar.add(path, path.name, filter=anonymous)


def freeze(command, scratch, target):
    config, kept = yaml.safe_load((HERE / "template.yaml").read_text()), scratch / "kept"
    with ReleasedAppliance(command, scratch / "box", **config) as box:
        record_traffic(box)
        with Postgres(POSTGRES_FOLDERS[-1] / "initdb") as postgres, Kafka() as kafka:
            database = postgres.database()
            sinks = config["sinks"] | server_sinks(database, kafka)
            box.configure(plugins=[*config["plugins"], "postgres", "kafka"], sinks=sinks)
            store_first_round(box, database, kafka)
            ids = {"stored": outputs.sqlite_ids(box)}
            postgres.stop()
            with kafka.paused(), closing(sqlite3.connect(box.state_dir / "records.db")) as other_writer:
                other_writer.execute("BEGIN IMMEDIATE")
                kill_with_backlog(box)
                shutil.copytree(box.folder, kept, ignore=shutil.ignore_patterns("*.sock", "*.log", "ropewalk.yaml"))
        at_rest = box.status()
        box.configure(**config)
        ids |= carry_on(box)
    (kept / "record_ids.json").write_text(json.dumps(ids))
    expected = {
        "frozen_at": int(at_rest["time"]),
        "journal_id": at_rest["journal"]["id"],
        "journal_records": at_rest["journal"]["records"],
        "held_for_replay": at_rest["sinks"]["db"]["held"],
        "rows": {table: {stage: len(ids[stage].get(table, ())) for stage in ids} for table in ids["finished"]},
    }
    target.mkdir()
    pack(kept, target / ARCHIVE, [scratch, command.parent.parent, HERE.parents[1]])
    shutil.copy(HERE / "template.yaml", target / "ropewalk.yaml")
    listed = yaml.safe_dump(expected, sort_keys=False, default_flow_style=None, width=120)
    (target / "expected.yaml").write_text(f"# Written by freeze.py. docs/releasing.md explains the stages.\n{listed}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("name", help="the release's name, which the new folder in tests/releases gets")
    parser.add_argument("command", type=Path, help="the path of that release's installed `ropewalk` command")
    arguments = parser.parse_args()
    target = HERE / arguments.name
    if target.exists():
        parser.error(f"{target} exists already, and a frozen release is never made again")
    if not POSTGRES_FOLDERS:
        parser.error("PostgreSQL's server programs are not installed")
    with tempfile.TemporaryDirectory() as scratch:
        freeze(arguments.command.absolute(), Path(scratch), target)
    print(f"frozen in {target}")


if __name__ == "__main__":
    main()
