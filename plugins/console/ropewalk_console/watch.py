"""Samples the daemon's status, and judges it."""

import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import gevent

from ropewalk.api import RopewalkError, ServiceContext, in_thread
from ropewalk_console.nodes import silence_by_place
from ropewalk_console.options import ConsoleOptions

Status = Mapping[str, Any]
_Key = tuple[str, str | None]
"""A source, and one of its peers or None."""

POINTS = 180
_PEERS_SHOWN = 100


def _talkers(status: Status) -> Iterator[tuple[_Key, Status]]:
    for name, source in status["sources"].items():
        yield (name, None), source
        yield from (((name, host), peer) for host, peer in source["peers"].items())


def faults(status: Status | None) -> Iterator[str]:
    """Why the daemon cannot take records now."""
    if status is None:
        yield "The daemon does not answer"
    elif error := status["journal"]["error"]:
        yield f"The journal cannot be written: {error}"
    elif status["journal"]["full"]:
        yield "The journal is full, and senders wait"


class Watch:
    def __init__(self, options: ConsoleOptions, context: ServiceContext) -> None:
        self._options = options
        self._context = context
        self._status: Status | None = None
        self._asked = float("-inf")
        self._sampled: tuple[float, dict[_Key, int]] | None = None
        self._rates: dict[_Key, deque[float]] = {}
        self._losses: deque[Counter[tuple[str, str]]] = deque([Counter()], POINTS)

    def status(self) -> Status | None:
        """However many ask, the daemon is asked at most twice a second."""
        if time.monotonic() - self._asked > 0.5:
            self._asked, status = time.monotonic(), None
            with suppress(RopewalkError):
                status = in_thread(self._context.status)
            self._status = status
        return self._status

    def run(self) -> None:
        while True:
            if status := self.status():
                self._sample(status, self._asked)
            gevent.sleep(self._options.sample_every)

    def _sample(self, status: Status, now: float) -> None:
        counts = {key: each["counters"].get("records", 0) for key, each in _talkers(status)}
        if self._sampled and now > self._sampled[0]:
            then, before = self._sampled
            self._rates = {key: self._rates.get(key) or deque(maxlen=POINTS) for key in counts}
            for key, count in counts.items():
                self._rates[key].append(round(max(count - before.get(key, 0), 0) / (now - then), 1))
        self._sampled = now, counts
        self._losses.append(self._losses_in(status))

    @staticmethod
    def _losses_in(status: Status) -> Counter[tuple[str, str]]:
        return Counter(
            {(f"Sink {name}", "rejected"): sum(sink["rejects"].values()) for name, sink in status["sinks"].items()}
        )

    def _is_silent(self, status: Status, talker: Status) -> bool:
        return bool(
            status["time"] - (talker["last_data"] or talker.get("started", status["started"]))
            > self._options.silent_after
        )

    def _silence_of_nodes(self, status: Status) -> Mapping[_Key, bool]:
        """Each node's own rhythm decides, unless the operator has chosen one limit for all."""
        return {} if "silent_after" in self._options.model_fields_set else silence_by_place(status)

    def _problems(self, status: Status) -> Iterator[tuple[str, str]]:
        """What the console sees beyond the daemon's own `health`, by its thresholds and its memory."""
        told = [each["text"] for each in status["health"]["problems"]]
        for name, sink in status["sinks"].items():
            is_told = any(text.startswith(f"Sink {name} is ") for text in told)
            if sink["lag"]["seconds"] > self._options.max_lag and not is_told:
                yield "warn", f"Sink {name} is {sink['lag']['records']:,} records behind"
        judged = self._silence_of_nodes(status)
        for name, source in status["sources"].items():
            if (name, None) in judged:
                continue
            silent = [
                host for host, each in source["peers"].items() if each["last_data"] and self._is_silent(status, each)
            ]
            if self._is_silent(status, source):
                yield "warn", f"Source {name} is silent" + (f": {source['state']}" if source["state"] else "")
            elif silent:
                yield "warn", f"Source {name} has silent peers: {', '.join(silent[:5])}" + ", …" * (len(silent) > 5)
        for (who, what), count in (self._losses_in(status) - self._losses[0]).items():
            yield "warn", f"{who}: {count:,} record{'s' * (count > 1)} {what} lately"

    def overview(self) -> dict[str, Any]:
        status = self.status()
        shown: dict[str, Any] = {"points": POINTS, "step": self._options.sample_every}
        if status is None:
            return shown | {"problems": [("bad", text) for text in faults(status)]}
        told = [("bad" if each["critical"] else "warn", each["text"]) for each in status["health"]["problems"]]
        shown["problems"] = told + sorted(self._problems(status))

        judged = self._silence_of_nodes(status)

        def is_silent(name: str, host: str | None, talker: Status) -> bool:
            return judged.get((name, host), False) if (name, None) in judged else self._is_silent(status, talker)

        def row(name: str, host: str | None, talker: Status) -> dict[str, Any]:
            rates = list(self._rates.get((name, host), ()))
            return {**talker, "name": host or name, "silent": is_silent(name, host, talker), "rates": rates}

        sources = []
        for name, source in status["sources"].items():
            peers = sorted(source["peers"].items(), key=lambda each: (not is_silent(name, *each), each[0]))
            own = {"peers": [row(name, *each) for each in peers[:_PEERS_SHOWN]], "more": len(peers[_PEERS_SHOWN:])}
            sources.append(row(name, None, source) | own)
        return shown | {**status, "sources": sources}
