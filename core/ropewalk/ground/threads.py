"""Work beside the current greenlet: in a thread, or in more greenlets."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import gevent

T = TypeVar("T")


def in_thread(work: Callable[..., T], *arguments: Any) -> T:
    """Other greenlets run meanwhile. An exception is raised here, and not also printed by the pool."""
    outcome: list[T] | Exception = gevent.get_hub().threadpool.apply(_caught, (work, *arguments))
    if isinstance(outcome, Exception):
        raise outcome
    return outcome[0]


def together(calls: Iterable[Callable[[], object]]) -> None:
    """Runs them as greenlets until all have ended. The first exception ends the others, and is raised here."""
    running = [gevent.spawn(_caught, call) for call in calls]
    try:
        for ended in gevent.iwait(running):
            if isinstance(ended.value, Exception):
                raise ended.value
    finally:
        gevent.killall(running)


def each_to_its_end(calls: Iterable[Callable[[], object]]) -> None:
    """Like `together`, but one that fails is only printed, and the others go on."""
    gevent.joinall([gevent.spawn(call) for call in calls])


def _caught(work: Callable[..., T], *arguments: Any) -> list[T] | Exception:
    try:
        return [work(*arguments)]
    except Exception as error:
        return error
