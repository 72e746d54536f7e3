"""`ropewalk simulate dxt-tickets`."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ropewalk.api import Bytes, Ints, Population
from ropewalk_dxt import Feeder, FeederSimulator, MetawinOptions, Request
from ropewalk_dxt_tickets.compression import Compression
from ropewalk_dxt_tickets.decode import TicketFormat
from ropewalk_dxt_tickets.layout import FRAMING_WORD, TICKETS

_PROTOCOLS = {1: 11, 2: 12, 3: 13, 4: 65}
_HOSTS = np.array(["www.example.com", "video.example.net", "api.example.org", "cdn.example.com"], object)
_PATHS = np.array(["/", "/index.html", "/v2/feed?page=2", "/media/clip-720p.mp4", "/img/logo.png"], object)
_CONTENT = np.array(["text/html", "text/html", "application/json", "video/mp4", "image/png"], object)


class TicketFeederOptions(MetawinOptions):
    version: Literal[1, 2, 3, 4] = 1
    """The ticket type."""
    bit_order: Literal["msb", "lsb"] = "msb"
    """In mode 1, the bit of the header that stands for the first field."""


class TicketSimulator(FeederSimulator):
    """Metawin feeders of interval tickets."""

    name = "dxt-tickets"
    Options = TicketFeederOptions
    options: TicketFeederOptions
    noun = "tickets"

    def request(self, link: int) -> Request:
        version, protocol = self.options.version, self.options.protocol
        return Request(version, 0, _PROTOCOLS[version] if protocol is None else protocol, link)

    def feeder(self) -> Feeder:
        return TicketFormat(TicketFormat.Options(bit_order=self.options.bit_order))

    def compressor(self, terms: Request) -> Callable[[Bytes], bytes]:
        if terms.mode == 1 and terms.version != 4:
            return Compression(TICKETS[terms.version].sizes, lsb=self.options.bit_order == "lsb").compress
        return super().compressor(terms)

    def interval(self, terms: Request, time: int, random: np.random.Generator) -> tuple[Bytes, Ints, Ints]:
        count = self.options.records
        # A probe writes an interval subscriber by subscriber.
        who = Population(np.sort(Population.drawn(random, count, self.options.subscribers).msin))
        down, signaling = random.integers(0, 2, count), (random.random(count) < 0.2).astype(int)
        packets = 1 + random.lognormal(2 + down - 2 * signaling, 1.2).astype(np.int64)
        payload = packets * random.integers(40, 1400, count)
        delay, page = 2 ** random.binomial(10, 0.5, count) * 1000, random.integers(0, len(_PATHS), count)
        values: dict[str, Any] = {
            "time": np.full(count, time),
            "imsi_mcc": 1,
            "imsi_mnc": 1,
            "imsi_msin": who.msin,
            "cell_mcc": 1,
            "cell_mnc": 1,
            "cell_lac": 10 + who.cell // 8,
            "cell_ci": who.cell,
            "cell_rac": 1,
            "rat": 1 + (who.cell % 4 == 0),
            "imei_tac": who.imei_tac,
            "imei_sn": who.imei_sn,
            "link_id": terms.link,
            "local_device_id": 1,
            "remote_device_id": 10 + who.cell // 8,
            "tap_group_id": 1,
            # The content of an HTTP response goes towards the mobile.
            "direction": 1 if terms.version == 4 else down,
            "qos": who.msin % 4,
            "apn": [(name.encode() + b"\0").ljust(16, b"\xff") for name in who.apn],
            "protocol": terms.protocol,
            "signaling": signaling,
            "message_type": np.where(signaling, random.integers(1, 22, count), 0xFF),
            "sub_message_type": 0xFF,
            "core_port": np.where(signaling & (terms.version == 2), 16, 443),
            "mobile_port": np.where(signaling, 128, random.integers(32768, 61000, count)),
            "server_ip": np.where(signaling & (terms.version == 2), 0xFFFFFFFF, 0xC6336401 + page),
            "function": np.where(signaling, 0xFF, 0),
            "layer": 5,
            "packets": packets,
            "physical_packets": packets,
            "sdu_bytes": payload,
            "pdu_bytes": payload + 40 * packets,
            "physical_bytes": payload + 94 * packets,
            "orig_link_id": terms.link,
            "dest_link_id": terms.link + 100,
            "delay_lower": delay,
            "delay_upper": 2 * delay,
            "samples": packets,
            "signaling_request_bytes": 26 * packets,
            "signaling_response_bytes": 104,
            "content_request_bytes": random.integers(200, 900, count),
            "content_response_bytes": payload + 52 * packets,
            "content_bytes": payload,
            "server_port": 80,
            "http_kind": 2,
            "http_method": 1,
            "http_code": np.where(random.random(count) < 0.05, 404, 200),
            "http_content_type": _CONTENT[page],
            "http_host": _HOSTS[random.integers(0, len(_HOSTS), count)],
            "http_path": _PATHS[page],
        }
        data, sizes = TICKETS[terms.version].layout.write(count, values)
        if terms.version == 4:
            data[(sizes.cumsum() - sizes)[:, None] + [0, 1]] = list(FRAMING_WORD)
        # One in fifty is the exact twin of the one before, as happens, and must stay two.
        order = np.arange(count) - ((random.random(count) < 0.02) & (np.arange(count) > 0))
        starts, sizes = (sizes.cumsum() - sizes)[order], sizes[order]
        data = data[np.repeat(starts - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum())]
        return data, sizes, np.full(count, time)

    @classmethod
    def demo_options(cls, folder: Path, address: str | None) -> Mapping[str, Any]:
        return {**super().demo_options(folder, address), "version": 2, "mode": 1}
