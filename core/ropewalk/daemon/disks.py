"""Watches the disks that the collector writes to: their room, their growth, and the days until they are full."""

import logging
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import gevent
from gevent.event import Event

from ropewalk.config.model import Config
from ropewalk.daemon.growth import growth_a_day, with_sample
from ropewalk.ground.clock import Clock
from ropewalk.ground.concerns import Concern
from ropewalk.ground.errors import explain
from ropewalk.ground.storage import sealed, unsealed, write_atomically
from ropewalk.ground.threads import in_thread
from ropewalk.ground.versions import LaterVersion, StoredFormat
from ropewalk.sinks.base import SinkContext

log = logging.getLogger("ropewalk.daemon")

NAME = "disks.json"
FEW_DAYS = 14
_FORMAT = StoredFormat()
_STATE = "the state directory"
_LOOK_EVERY = 30
_PATIENCE = 2
_AS_GOOD_AS_FULL = 1 << 20


class Usage(NamedTuple):
    device: int
    mount: str
    size: int
    used: int
    free: int


def usage_at(place: Path) -> Usage | None:
    """Of the disk that holds this place, or will once it is made. None if it cannot be looked at."""
    with suppress(OSError, RuntimeError):
        real = place.resolve()
        existing = next(each for each in (real, *real.parents) if each.exists())
        mount = next(each for each in (existing, *existing.parents) if os.path.ismount(each))
        return Usage(existing.stat().st_dev, str(mount), *shutil.disk_usage(existing))
    return None


def places_of(config: Config) -> Iterator[tuple[str, Path]]:
    """Who writes where. The state directory is first."""
    yield _STATE, config.state_dir
    for name, sink in config.sinks.items():
        # A sink that cannot even be made says so through its worker.
        with suppress(Exception):
            if place := sink.type(sink.options, SinkContext(name, None)).place():
                yield f"sink {name}", place
    for name, source in config.sources.items():
        yield from ((f"source {name}", place) for place in source.type.places(source.options))


def _concerns(mount: str, holds: list[str], room: int, days: float | None) -> Iterator[Concern]:
    disk = f"The disk at {mount}, which holds {', '.join(holds)},"
    advice = "Make room on it, or set `keep` or `max_size` for what grows there and run `ropewalk reload`."
    if room < _AS_GOOD_AS_FULL:
        # The journal tells of its own disk.
        if _STATE not in holds:
            yield Concern(f"{disk} is full.", advice, critical=True)
    elif days is not None and days < FEW_DAYS:
        when = f"in about {days:.0f} days" if days >= 2 else f"within {int(24 * days) + 1} h"
        yield Concern(f"{disk} will be full {when} if it goes on growing as it has.", advice)


def _report(mount: str, disk: Mapping[str, Any], usage: Usage, min_free: int) -> dict[str, Any]:
    growth = growth_a_day(disk["samples"])
    # Sources stop at `journal.min_free`, so that is when the state directory's disk is full.
    room = max(usage.free - min_free * (_STATE in disk["holds"]), 0)
    days = 0.0 if room < _AS_GOOD_AS_FULL else room / growth if growth and growth >= 1 else None
    return {
        "holds": disk["holds"],
        "size_bytes": usage.size,
        "free_bytes": usage.free,
        "growth_bytes_per_day": None if growth is None else round(growth),
        "days_until_full": None if days is None else round(days, 2),
        "concerns": [each.report() for each in _concerns(mount, disk["holds"], room, days)],
    }


def _stored(state_dir: Path) -> dict[str, Any]:
    """By mount point: who `holds` something there, one `place` on it, and its `samples`."""
    with suppress(OSError):
        return dict((unsealed((state_dir / NAME).read_bytes(), _FORMAT, state_dir / NAME) or {}).get("disks", {}))
    return {}


def disks_at_rest(state_dir: Path, min_free: int) -> dict[str, Any]:
    """While the daemon is stopped: the room that there is, and the growth that it last saw."""
    found = ((mount, disk, usage_at(Path(disk["place"]))) for mount, disk in _stored(state_dir).items())
    return {mount: _report(mount, disk, usage, min_free) for mount, disk, usage in found if usage}


class Disks:
    """`report` never touches a disk, so a network share that hangs cannot hang `status`."""

    def __init__(self, config: Config, clock: Clock) -> None:
        self._clock = clock
        self._report: dict[str, Any] = {}
        self._looking: dict[Path, gevent.Greenlet] = {}
        self._changed = Event()
        self._watcher = gevent.Greenlet()
        self._saves = True
        try:
            self._disks = _stored(config.state_dir)
        except LaterVersion as error:
            log.warning("%s", error)
            self._disks, self._saves = {}, False
        self.switch_to(config)

    def switch_to(self, config: Config) -> None:
        self._config, self._places = config, list(places_of(config))
        self._changed.set()

    def start(self) -> None:
        self._changed.clear()
        self.look()
        self._watcher = gevent.spawn(self._watch)

    def report(self) -> dict[str, Any]:
        return self._report

    def close(self) -> None:
        self._watcher.kill()

    def _watch(self) -> None:
        while True:
            self._clock.wait(self._changed, _LOOK_EVERY)
            self._changed.clear()
            self.look()

    def _usages(self) -> Iterator[tuple[str, Path, Usage]]:
        """A place that does not answer is left out, and holds one thread until it does."""
        places = self._places
        self._looking = looking = {place: each for place, each in self._looking.items() if not each.ready()}
        looking |= {place: gevent.spawn(in_thread, usage_at, place) for _, place in places if place not in looking}
        gevent.joinall(list(looking.values()), timeout=_PATIENCE)
        return ((who, place, usage) for who, place in places if (usage := looking[place].value))

    def look(self) -> None:
        """Measures each disk, and stores the samples if there are new ones."""
        disks: dict[str, Any] = {}
        usages: dict[int, Usage] = {}
        now = round(self._clock.time())
        for who, place, found in self._usages():
            # One disk may be mounted in several places, as under systemd's ReadWritePaths.
            usage = usages.setdefault(found.device, found)
            samples = with_sample(self._disks.get(usage.mount, {}).get("samples", []), now, usage.used)
            disk = disks.setdefault(usage.mount, {"holds": [], "place": str(place), "samples": samples})
            disk["holds"] += [who] * (who not in disk["holds"])
        min_free = self._config.settings.journal.min_free
        self._report = {each.mount: _report(each.mount, disks[each.mount], each, min_free) for each in usages.values()}
        if not all(each.value for each in self._looking.values()):
            disks = self._disks | disks
        changed, self._disks = disks != self._disks, disks
        if changed and self._saves:
            try:
                in_thread(write_atomically, self._config.state_dir / NAME, sealed(_FORMAT, {"disks": disks}).encode())
            except OSError as error:
                log.warning("the disks' growth cannot be stored, so a restart would forget it: %s", explain(error))
