"""The DataXtender's control and data ports. Feeder plugins may import the names listed here."""

from ropewalk.api import Source, hookimpl
from ropewalk_dxt.control import Request
from ropewalk_dxt.feeder import PROBE, Feeder
from ropewalk_dxt.fields import RAT, FeederOptions, SiteNames, imsi_fields, imsi_of, little
from ropewalk_dxt.simulate import FeederSimulator, MetawinOptions
from ropewalk_dxt.source import DxtSource

__all__ = [
    "PROBE",
    "RAT",
    "Feeder",
    "FeederOptions",
    "FeederSimulator",
    "MetawinOptions",
    "Request",
    "SiteNames",
    "imsi_fields",
    "imsi_of",
    "little",
]


@hookimpl
def register_sources() -> list[type[Source]]:
    return [DxtSource]
