"""Runs the soak: `make soak ARGS="--faults 1000 --jobs 5"`. A run that fails keeps its folder."""

import argparse
import compileall
import multiprocessing
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

from helpers.servers import POSTGRES_FOLDERS, Postgres
from soak import crowd
from soak.disks import why_no_disks
from soak.run import Result, soak

_ROOT = Path(__file__).parents[2]


def _arguments():
    parser = argparse.ArgumentParser("make soak", description=__doc__)
    parser.add_argument("--faults", type=int, default=200, help="in all runs together; default: 200")
    parser.add_argument("--jobs", type=int, default=1, help="runs side by side, each with the next seed; default: 1")
    parser.add_argument("--seed", type=int, default=1, help="of the first run; default: 1")
    parser.add_argument(
        "--connections",
        type=int,
        help="exporters that connect at the end and time their keep-alives; default: 2000 with one job, else none",
    )
    parser.add_argument("--no-power-cuts", action="store_true", help="mount nothing, so that root is not needed")
    parser.add_argument("--dir", type=Path, help="a new folder for the runs, which is kept also if they pass")
    arguments = parser.parse_args()
    if not 1 <= arguments.jobs <= arguments.faults:
        parser.error("--jobs must be at least 1, and at most --faults")
    if arguments.dir and arguments.dir.exists():
        parser.error(f"{arguments.dir} exists already")
    if not arguments.no_power_cuts and (reason := why_no_disks()):
        parser.error(f"{reason}\nUse sudo, or --no-power-cuts.")
    if arguments.connections is None:
        arguments.connections = 2000 * (arguments.jobs == 1)
    return arguments


def _leave_on_signals():
    """The first signal unwinds the stack, which unmounts the disks. A second must not interrupt that."""

    def leave(number, _):
        for each in numbers:
            signal.signal(each, lambda *_: None)
        sys.exit(128 + number)

    for number in (numbers := (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)):
        signal.signal(number, leave)


def one_run(folder, count, seed, disks, connections):
    """Leaves `result.pickle` or `failure.txt` in the folder."""
    _leave_on_signals()
    folder.mkdir()
    try:
        initdb = shutil.which("initdb") or next((each / "initdb" for each in POSTGRES_FOLDERS), None)
        assert initdb, "PostgreSQL is not installed"
        with Postgres(initdb) as postgres:
            try:
                result = soak(folder, count, seed, postgres, disks, connections)
            except Exception:
                dump = [Path(initdb).resolve().with_name("pg_dumpall"), "-d", postgres.url("postgres")]
                subprocess.run([*dump, "-f", folder / "postgres.sql"])
                raise
        (folder / "result.pickle").write_bytes(pickle.dumps(result))
        print(f"Seed {seed} passed.", flush=True)
    except Exception as error:
        (folder / "failure.txt").write_text(traceback.format_exc())
        print(f"Seed {seed} FAILED, and its files are in {folder}:\n{error or repr(error)}", flush=True)


def _side_by_side(folders, arguments):
    processes = []
    try:
        for index, (seed, folder) in enumerate(folders.items()):
            count = len(range(index, arguments.faults, arguments.jobs))
            words = folder, count, seed, not arguments.no_power_cuts, arguments.connections
            process = multiprocessing.get_context("spawn").Process(target=one_run, args=words)
            process.start()
            processes.append(process)
        for process in processes:
            process.join()
    finally:
        for process in processes:
            process.terminate()
        for process in processes:
            process.join()


def _report(results, seconds, connections):
    """Prints the sum of the runs that passed, and says whether the keep-alives came in time."""
    total = Result()
    for result in results:
        total.faults.update(result.faults)
        total.rows.update(result.rows)
    print(
        f"{total.faults.total():,} faults of {len(total.faults)} kinds, in {len(results)} run(s) and {seconds:.0f} s:"
    )
    print(*(f"{count:>9,}  {name}" for name, count in sorted(total.faults.items())), sep="\n")
    print("Nothing lost, doubled, changed or invented in SQLite, the lake, the export or PostgreSQL. Rows in each:")
    print(*(f"{count:>9,}  {name}" for name, count in sorted(total.rows.items())), sep="\n")
    if not connections:
        return True
    silence = max(result.silence for result in results)
    print(f"{connections:,} connections: at most {silence:.1f} s of silence, of {crowd.INTERVAL} s allowed")
    return silence < crowd.INTERVAL


def main():
    _leave_on_signals()
    arguments, began = _arguments(), time.monotonic()
    # Thousands of processes are started, which should not each compile the source again.
    for part in ("core", "plugins"):
        compileall.compile_dir(_ROOT / part, quiet=1)
    place = (arguments.dir or Path(tempfile.mkdtemp(prefix="ropewalk-soak-"))).absolute()
    place.mkdir(parents=True, exist_ok=True)
    print(f"To follow the runs: tail -f {place}/*/faults.log", flush=True)
    folders = {seed: place / f"seed-{seed}" for seed in range(arguments.seed, arguments.seed + arguments.jobs)}
    _side_by_side(folders, arguments)
    passed = [folder for folder in folders.values() if (folder / "result.pickle").exists()]
    results = [pickle.loads((folder / "result.pickle").read_bytes()) for folder in passed]
    failed = [str(folder) for folder in folders.values() if folder not in passed]
    if not arguments.dir:
        for folder in passed if failed else [place]:
            shutil.rmtree(folder)
    in_time = not results or _report(results, time.monotonic() - began, arguments.connections)
    if failed:
        sys.exit(f"{len(failed)} of {len(folders)} run(s) FAILED. See failure.txt in {', '.join(failed)}")
    sys.exit(None if in_time else "FAILED: a keep-alive came late")


if __name__ == "__main__":
    main()
