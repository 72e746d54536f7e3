"""GPEH, UETR and CTR files from Ericsson RNCs."""

from ropewalk.api import Format, Simulator, hookimpl
from ropewalk_gpeh.decode import GpehFormat
from ropewalk_gpeh.simulate import GpehSimulator

REQUIRES = ["l3"]


@hookimpl
def register_formats() -> list[type[Format]]:
    return [GpehFormat]


@hookimpl
def register_simulators() -> list[type[Simulator]]:
    return [GpehSimulator]
