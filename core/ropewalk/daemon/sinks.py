"""The sinks that run, each through the supervisor of its worker."""

from functools import partial
from typing import Any

from ropewalk.config.model import Config
from ropewalk.daemon.orders import Orders
from ropewalk.daemon.supervisor import Supervisor
from ropewalk.ground.clock import Clock
from ropewalk.ground.threads import each_to_its_end
from ropewalk.journal.writer import Journal, Need


class Sinks:
    """Tells the journal which chunks the workers still need, and the workers when the journal has new ones."""

    def __init__(self, journal: Journal, orders: Orders, clock: Clock) -> None:
        self._journal = journal
        self._orders = orders
        self._clock = clock
        self._supervisors: dict[str, Supervisor] = {}
        journal.on_commit = self._nudge

    def switch_to(self, config: Config) -> None:
        """Every sink gets a new worker, which reads the options and the definition files anew."""
        kept = [self._supervisors[name] for name in config.sinks if name in self._supervisors]
        gone = [name for name in self._supervisors if name not in config.sinks]
        # A sink that is only renamed must not lose its chunks, nor have two workers, between its two names.
        self._journal.needs = dict
        each_to_its_end([self._supervisors.pop(name).stop for name in gone])
        for name in config.sinks:
            if name not in self._supervisors:
                self._supervisors[name] = Supervisor(name, config, self._journal, self._clock)
                self._orders.depend_on(self._supervisors[name].greenlet)
        self._journal.needs = self._needs
        each_to_its_end([partial(supervisor.replace, config) for supervisor in kept])

    def report(self) -> dict[str, Any]:
        return {name: supervisor.report() for name, supervisor in self._supervisors.items()}

    def close(self) -> None:
        each_to_its_end([supervisor.stop for supervisor in self._supervisors.values()])

    def _needs(self) -> dict[str, Need]:
        return {name: supervisor.need for name, supervisor in self._supervisors.items()}

    def _nudge(self) -> None:
        for supervisor in self._supervisors.values():
            supervisor.nudge()
