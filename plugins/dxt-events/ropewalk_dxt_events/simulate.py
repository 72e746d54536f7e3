"""`ropewalk simulate dxt-events`."""

from typing import Any

import numpy as np

from ropewalk.api import Blob, Bytes, Field, Int, Ints, Layout, Population, kinds
from ropewalk_dxt import Feeder, FeederSimulator, MetawinOptions, Request
from ropewalk_dxt_events.decode import EventFormat
from ropewalk_dxt_events.layout import APN, FIELDS, HEAD, VERSION

_TYPES = (24, 26, 10, 11, 8, 14, 40, 5, APN, 6, 240, 30, 3)
_ACCEPTED, _NO_RESOURCES = 128, 199


def _activation() -> Layout:
    fields: list[Field] = list(HEAD.fields)
    for type in _TYPES:
        fields += [
            Int(f"type_{type}", 8),
            *([Blob("apn", kinds.Text(), prefix=8)] if type == APN else FIELDS[type].fields),
        ]
    return Layout(*fields)


class EventSimulator(FeederSimulator):
    """Metawin feeders of PDP context activations."""

    name = "dxt-events"
    Options = MetawinOptions
    noun = "events"

    def request(self, link: int) -> Request:
        return Request(VERSION, 0, 255 if self.options.protocol is None else self.options.protocol, link)

    def feeder(self) -> Feeder:
        return EventFormat(EventFormat.Options(max_event_size=65535))

    def interval(self, terms: Request, time: int, random: np.random.Generator) -> tuple[Bytes, Ints, Ints]:
        count = self.options.records
        who = Population.drawn(random, count, self.options.subscribers)
        # An event bears the time of its request and is sent at its response, so they are a little out of order.
        times = 10**6 * time + random.integers(0, 10**6 * int(self.options.period), count)
        durations = np.minimum(random.lognormal(12, 0.8, count), 20e6).astype(np.int64)
        order = np.argsort(times + durations)
        times, durations = times[order], durations[order]
        values: dict[str, Any] = {
            **{f"type_{type}": np.full(count, type) for type in _TYPES},
            "event_group": terms.protocol,
            "event_type": 1,
            "timestamp": times,
            "imsi_mcc": 1,
            "imsi_mnc": 1,
            "imsi_msin": who.msin,
            "imei_tac": who.imei_tac,
            "imei_sn": who.imei_sn,
            "link_id": terms.link,
            "tap_group_id": 1,
            "local_device_id": 1,
            "cell_ps_mcc": 1,
            "cell_ps_mnc": 1,
            "cell_ps_lac": 10 + who.cell // 8,
            "cell_ps_rac": 1,
            "cell_ps_ci": who.cell,
            "rat": 1 + (who.cell % 4 == 0),
            "nsapi": 5,
            "apn": who.apn,
            "cause": np.where(random.random(count) < 0.03, _NO_RESOURCES, _ACCEPTED),
            "duration_a": durations,
            "teid": random.integers(1, 2**32, count),
            "ipv4_a": who.ipv4,
        }
        data, sizes = _activation().write(count, values)
        data[sizes.cumsum() - sizes] = sizes
        return data, sizes, times // 10**6
