"""The DataXtender's control and data ports. Feeder plugins may import the names listed here."""

from ropewalk.api import Source, hookimpl
from ropewalk_dxt.control import Request
from ropewalk_dxt.feeder import PROBE, Feeder
from ropewalk_dxt.fields import RAT, FeederOptions, SiteNames, imei_of, imsi_fields, imsi_of, little
from ropewalk_dxt.frame import Ahead, CautiousFramer, Verdict
from ropewalk_dxt.simulate import FeederSimulator, MetawinOptions
from ropewalk_dxt.source import DxtSource

__all__ = [
    "PROBE",
    "RAT",
    "Ahead",
    "CautiousFramer",
    "Feeder",
    "FeederOptions",
    "FeederSimulator",
    "MetawinOptions",
    "Request",
    "SiteNames",
    "Verdict",
    "imei_of",
    "imsi_fields",
    "imsi_of",
    "little",
]


@hookimpl
def register_sources() -> list[type[Source]]:
    return [DxtSource]
