"""`ropewalk replay`: leaves a request with each sink, and has the daemon's worker, or this process, serve it."""

import os
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import click

from ropewalk.config.model import Config
from ropewalk.daemon.control import ask_status
from ropewalk.delivery.blame import Retry
from ropewalk.delivery.courier import Courier
from ropewalk.delivery.holds import Holds
from ropewalk.delivery.worker import lock_of
from ropewalk.ground import logs
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.options import parse_duration
from ropewalk.journal.store import Store
from ropewalk.model.times import parse_moment
from ropewalk.plugins.registry import did_you_mean


def _serve_here(config: Config, name: str) -> None:
    try:
        with closing(Courier(config, name)) as courier:
            busy = True
            while busy:
                with suppress(Retry):
                    busy = courier.work(requests_only=True)
    except Exception as error:
        raise RopewalkError(f"sink {name}: {explain(error)}; the daemon will finish this replay") from error


def _served(config: Config, name: str, request: dict[str, Any], patience: float) -> dict[str, Any]:
    end = time.monotonic() + patience
    with closing(Holds(config.state_dir, name)) as holds:
        id = holds.ask(request)
        while (result := holds.take_result(id)) is None:
            status = ask_status(config.state_dir)
            if status and name in status["sinks"]:
                sink = status["sinks"][name]
                if time.monotonic() > end:
                    why = sink["last_error"]["message"] if sink["state"] == "failing" else "it is still at it"
                    raise RopewalkError(f"sink {name} has not finished ({why}); the daemon will finish this replay")
            else:
                with closing(lock_of(config.state_dir, name)) as lock:
                    if lock.acquire():
                        _serve_here(config, name)
                        continue
            time.sleep(0.1)
    return result


def act_as_owner(state_dir: Path) -> None:
    """Files that root made there would be closed to the daemon."""
    if os.geteuid() == 0 and state_dir.exists() and (found := state_dir.stat()).st_uid:
        os.initgroups(state_dir.owner(), found.st_gid)
        os.setgid(found.st_gid)
        os.setuid(found.st_uid)


def replay_to_sinks(
    path: Path, state_dir: Path | None, names: Sequence[str], since: str | None, until: str | None, wait: str
) -> int:
    logs.set_up(stamped=False)
    config = Config.load(path, state_dir)
    act_as_owner(config.state_dir)
    config.load_formats()
    for name in set(names) - config.sinks.keys():
        hint = did_you_mean(name, config.sinks) or f"; it has: {', '.join(config.sinks) or 'none'}"
        raise RopewalkError(f"{path} has no sink {name}{hint}")
    try:
        patience = parse_duration(wait)
    except ValueError as error:
        raise RopewalkError(f"--wait: {error}") from None
    with closing(Store(config.state_dir)) as store:
        request: dict[str, Any] = {"after": ""}
        if since or until:
            if not names:
                raise RopewalkError("say with --sink where to send the journal again")
            found = store.between(parse_moment(since) if since else 0, parse_moment(until) if until else 1 << 62)
            if not found:
                raise RopewalkError("the journal holds nothing that arrived in that time; see journal.keep")
            request = {"after": found[0] - 1, "last": found[1]}
    remaining = False
    for name in names or config.sinks:
        result = _served(config, name, request, patience)
        click.echo(f"{name}: {result.get('rows', 0):,} rows written, {result['held']:,} records still held")
        for reason, count in result.get("rejects", {}).items():
            click.echo(f"  {count:,}: {logs.printable(reason)}")
            remaining = True
    return 1 if remaining else 0
