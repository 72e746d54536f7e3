"""Made-up records as DATA messages: DOCSIS SAMIS-TYPE-1, and usage of mobile subscribers."""

from functools import lru_cache

import numpy as np

from ropewalk.api import Bytes, Int, Ints, Layout, Pad, Population
from ropewalk_ipdr.docsis import SAMIS_FIELDS
from ropewalk_ipdr.layout import Quirks, layout_of
from ropewalk_ipdr.messages import DATA_HEAD, DUPLICATE, HEADER, VERSION, Dialect, Id
from ropewalk_ipdr.templates import Descriptor, Template

SAMIS = Template(
    1,
    "http://www.cablelabs.com/namespaces/DOCSIS/3.0/xsd/ipdr/DOCSIS-SAMIS-TYPE-1/DOCSIS-SAMIS-TYPE-1_3.5.1-A.1.xsd",
    "DOCSIS-SAMIS-TYPE-1",
    tuple(Descriptor(name, type, id) for id, (name, type) in enumerate(SAMIS_FIELDS.items(), 1)),
)
_MOBILE_FIELDS = {"IPDRCreationTime": 0x224, "imsi": 0x28, "apn": 0x28, "upOctets": 0x24, "downOctets": 0x24}
MOBILE = Template(
    2,
    "urn:example:ropewalk:mobile-usage",
    "Mobile-Usage",
    tuple(Descriptor(name, type, id) for id, (name, type) in enumerate(_MOBILE_FIELDS.items(), 1)),
)
_BLOCK = 4096
UPTIME = 86400
"""The seconds for which the CMTS has run when it makes its first record."""
_CLASSES = np.array(["gold-down", "gold-up", "basic-down", "basic-up"], object)
_CHANNELS = np.array([bytes(range(1, 17)), bytes([17, 18, 19, 20])], object)


def _ipv6(prefix: str, hosts: Ints) -> list[bytes]:
    start = bytes.fromhex(prefix).ljust(12, b"\0")
    return [start + host.to_bytes(4) for host in hosts.tolist()]


class Traffic:
    """One session's records. Each modem has a flow down and one up, and a record depends only on seed and number.

    So every session reads the same counters, as those of one CMTS do.
    """

    def __init__(self, session: int, seed: int, start: float, modems: int, *, keep_all: bool = False) -> None:
        self._session, self._seed, self._start, self._modems = session, seed, int(start), modems
        self._block = lru_cache(None if keep_all else 16)(self._encode)

    def _values(self, numbers: Ints) -> dict[str, object]:
        random = np.random.default_rng([self._seed, int(numbers[0])])
        modem, up, round = numbers // 2 % self._modems, numbers % 2, numbers // (2 * self._modems)
        # A counter runs from its flow's creation. Each flow has its own pace, and no reading strays by a whole step.
        paces = np.random.default_rng(self._seed).lognormal([16, 14], 1.5, (_BLOCK, 2)).astype(np.int64) + 1
        pace, created = paces[modem % _BLOCK, up], 40 + modem * 7919 % 80000
        octets = pace * ((UPTIME - created) // 900 + round) + random.integers(pace)
        return {
            "cmts_host_name": f"cmts-{self._seed}.example",
            "cmts_sys_up_time": 100 * UPTIME + numbers // 100,
            "cmts_ipv4_addr": "192.0.2.1",
            "cmts_ipv6_addr": "2001:db8::1",
            "cmts_md_if_name": np.array([f"cable-mac {domain}" for domain in range(1, 9)], object)[modem % 8],
            "cmts_md_if_index": 1000 + modem % 8,
            "cm_mac_addr": 0x02005E000000 + modem,
            "cm_ipv4_addr": 0x64400001 + modem,
            "cm_ipv6_addr": _ipv6("20010db80001", modem + 1),
            "cm_ipv6_link_local_addr": _ipv6("fe80", modem + 1),
            "cm_qos_version": 2,
            "cm_reg_status_value": 8,
            "cm_last_reg_time": self._start - UPTIME + created,
            "rec_type": 1,
            "rec_creation_time": 1000 * self._start + numbers // 10,
            "service_flow_ch_set": _CHANNELS[up],
            "service_identifier": 1 + 2 * modem + up,
            "service_class_name": _CLASSES[2 * (modem % 3 > 0) + up],
            "service_direction": 1 + up,
            "service_octets_passed": octets,
            "service_pkts_passed": octets // 900 + 1,
            "service_sla_drop_pkts": octets // 50_000_000,
            "service_time_created": 100 * created,
            "service_time_active": UPTIME - created + numbers // 10_000,
        }

    def _mobile_values(self, numbers: Ints) -> dict[str, object]:
        """A record for each subscriber in turn."""
        random, who = np.random.default_rng([self._seed, int(numbers[0])]), Population(1 + numbers % self._modems)
        up, down = (random.lognormal(size, 1.5, len(numbers)).astype(np.int64) for size in (12, 15))
        time = 1000 * self._start + numbers // 10
        return {"ipdrcreation_time": time, "imsi": who.imsi, "apn": who.apn, "up_octets": up, "down_octets": down}

    def _encode(self, block: int, template: Template, config: int, dialect: Dialect) -> tuple[Bytes, Ints]:
        """A block's messages, and where each starts."""
        numbers = np.arange(block * _BLOCK, (block + 1) * _BLOCK)
        layout = Layout(
            Int("_start", 32),
            Pad(bits=32),
            Int("_template", 16),
            Int("_config", 8 if dialect == "2.0" else 16),
            Pad(bits=8),
            Int("_sequence", 64),
            Pad(bits=32),
            *layout_of(template, Quirks()).fields,
        )
        start = VERSION << 24 | Id.DATA << 16 | self._session << 8
        head = {"_start": start, "_template": template.id, "_config": config, "_sequence": numbers}
        data, sizes = layout.write(
            _BLOCK, head | (self._mobile_values if template.id == MOBILE.id else self._values)(numbers)
        )
        bounds = np.concatenate([[0], sizes.cumsum()])
        record = HEADER.size + DATA_HEAD[dialect].size + 4
        for at, length in ((4, sizes), (record - 4, sizes - record)):
            data[bounds[:-1, None] + at + np.arange(4)] = length.astype(">u4").view(np.uint8).reshape(-1, 4)
        return data, bounds

    def messages(
        self, first: int, end: int, template: Template, config: int, dialect: Dialect, *, duplicate: bool = False
    ) -> bytes:
        parts = []
        for block in range(first // _BLOCK, -(-end // _BLOCK)):
            data, bounds = self._block(block, template, config, dialect)
            bounds = bounds[max(first - block * _BLOCK, 0) : end - block * _BLOCK + 1]
            part = data[bounds[0] : bounds[-1]]
            if duplicate:
                part = part.copy()
                part[bounds[:-1] - bounds[0] + HEADER.size + DATA_HEAD[dialect].size - 9] = DUPLICATE
            parts.append(part.tobytes())
        return b"".join(parts)
