"""What a service plugin provides, and what the core gives it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from ropewalk.formats.base import Format
from ropewalk.ground.options import Options as BaseOptions
from ropewalk.sinks.base import Reader, Sink


@dataclass(frozen=True)
class ServiceContext:
    status: Callable[[], dict[str, Any] | None]
    """What `ropewalk status --json` prints, or None if the daemon does not answer. It blocks."""
    reader: Callable[[str | None], Reader]
    """Opens that sink for queries, or the first that can be queried."""
    formats: Mapping[str, type[Format]]
    sinks: Mapping[str, type[Sink]]
    ledger: Callable[[], list[dict[str, Any]]] = list
    """The ledger's totals by source and sink, with the counts of `ropewalk audit --json`. It blocks."""


class Service:
    """Runs whenever its plugin is enabled, at a low priority, and is started again if it ends."""

    name: ClassVar[str]
    Options: ClassVar[type[BaseOptions]] = BaseOptions
    """Its keys under `services.NAME`."""
    listen_keys: ClassVar[Mapping[str, str]] = {}
    """The options that hold an address to bind, each with `tcp` or `udp`. `check` finds a port that is given twice."""

    def __init__(self, options: Any, context: ServiceContext) -> None:
        self.options = options
        self.context = context

    def start(self) -> str:
        """Binds, spawns its greenlets, and returns where it can be reached."""
        raise NotImplementedError

    @classmethod
    def demo_options(cls) -> Mapping[str, Any]:
        """Its configuration in `ropewalk demo --keep`."""
        return {}
