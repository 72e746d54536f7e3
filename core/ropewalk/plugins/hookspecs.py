"""The whole contract between the core and a plugin."""

from collections.abc import Iterable

import pluggy

from ropewalk.formats.base import Format
from ropewalk.formats.simulators import Simulator
from ropewalk.plugins.services import Service
from ropewalk.sinks.base import Sink
from ropewalk.sources.base import Source

hookspec = pluggy.HookspecMarker("ropewalk")
hookimpl = pluggy.HookimplMarker("ropewalk")


@hookspec
def register_formats() -> Iterable[type[Format]]:
    """Formats, for `decode` and for sources to carry."""
    return ()


@hookspec
def register_sources() -> Iterable[type[Source]]:
    """Types for `sources` in the configuration."""
    return ()


@hookspec
def register_sinks() -> Iterable[type[Sink]]:
    """Types for `sinks` in the configuration, and for `decode --to`."""
    return ()


@hookspec
def register_simulators() -> Iterable[type[Simulator]]:
    """Peers for `simulate` and `demo`."""
    return ()


@hookspec
def register_services() -> Iterable[type[Service]]:
    """Programs that run beside the daemon."""
    return ()
