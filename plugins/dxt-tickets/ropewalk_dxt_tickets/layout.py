"""The blocks of section 3.4, and the tickets of 3.3. Little-endian, but for addresses, and with no padding."""

from itertools import accumulate

import numpy as np

from ropewalk.api import Blob, Field, Int, Layout, Pad, kinds
from ropewalk_dxt import RAT, imsi_fields, little

FRAMING_WORD = b"\x45\x23"
HTTP_PROTOCOLS = {65: "HTTP", 66: "HTTPS", 67: "HTTP_RESIDUE"}
HTTP_RESIDUE = 67

_BYTES = {"unit": "bytes"}
_IMEI = [
    little("imei_tac", 32, doc="Type allocation code", notes={"identity": "imei_part"}),
    little("imei_sn", 32, doc="Serial number", notes={"identity": "imei_part"}),
]
_RAT = Int("rat", 8, RAT, doc="Radio access type")
_LINK = little("link_id", 16, doc="Where it was captured")
_DEVICES = [
    little("local_device_id", 16, doc="The device at the tapped wire"),
    little("remote_device_id", 16, doc="The device that it talks to"),
]
_TAP_GROUP = little("tap_group_id", 16, doc="A bundle of links")
_DIRECTION = Int("direction", 8, kinds.Names({0: "uplink", 1: "downlink"}), doc="Seen from the mobile")
_APN = Blob("apn", kinds.PaddedText(), bits=128, doc="Access point name")
_PROTOCOL = Int("protocol", 8, doc="The site's protocol id")
_SIGNALING = Int("signaling", 8, doc="1 for signaling, 0 for user data")
_CORE_PORT = little("core_port", 16, doc="The port towards the internet")
_SERVER_IP = Int("server_ip", 32, kinds.Ipv4(), null=0xFFFFFFFF, doc="Null unless the probe is set up to know it")

TIME_1 = [little("time", 32, kinds.Time("s"), "The start of the interval", signed=True)]

SPACE_1 = [
    *imsi_fields(),
    little("cell_mcc", 16, doc="The cell's country code"),
    little("cell_mnc", 16, doc="Its network code"),
    little("cell_lac", 16, doc="Location area code"),
    little("cell_ci", 16, doc="Cell identifier"),
    Int("cell_rac", 8, doc="Routing area code"),
    _RAT,
    *_IMEI,
    _LINK,
    *_DEVICES,
    _TAP_GROUP,
    _DIRECTION,
    Int("qos", 8, null=0xFF, doc="The probe's number for a QoS setting"),
]
SPACE_2 = [*SPACE_1, _APN]
SPACE_3 = [
    *imsi_fields(),
    *_IMEI,
    little("orig_link_id", 16, doc="Where the delay starts"),
    little("dest_link_id", 16, doc="Where it ends"),
    _DIRECTION,
    _APN,
]
SPACE_4 = [*imsi_fields(), *_IMEI, _LINK, _TAP_GROUP, *_DEVICES, _DIRECTION, _RAT, _APN]

PROTOCOL_1 = [
    _PROTOCOL,
    Int("message_type", 8, null=0xFF, doc="As the protocol defines it"),
    Int("sub_message_type", 8, null=0xFF, doc="Likewise"),
    Int("cause", 8, doc="Likewise"),
    _SIGNALING,
]
PROTOCOL_2 = [
    _CORE_PORT,
    little("mobile_port", 16, doc="The port towards the mobile"),
    _SERVER_IP,
    _PROTOCOL,
    Int("function", 8, null=0xFF, doc="TCP flags: SYN 1, FIN 2, RESET 4"),
    Int("layer", 8, doc="Protocols that the probe parsed"),
    _SIGNALING,
]
PROTOCOL_3 = [_PROTOCOL, _CORE_PORT, _SERVER_IP]
_URI = {"identity": "uri"}
HTTP_STRINGS = [
    Blob(f"http_{name}", kinds.Text(), prefix=16, little=True, doc=f"The {name.replace('_', ' ')}", notes=notes)
    for name, notes in {"content_type": {}, "transfer_encoding": {}, "host": _URI, "path": _URI}.items()
]
PROTOCOL_4 = [
    _PROTOCOL,
    little("server_port", 16, doc="The server's TCP port"),
    _SERVER_IP,
    Int("http_kind", 8, kinds.Names({1: "request", 2: "response"}), null=0xFF, doc="Which way the content went"),
    Int("http_method", 8, doc="The site's code for the method"),
    little("http_code", 16, doc="The status code"),
    *HTTP_STRINGS,
]

VALUE_1 = [
    little("packets", 32, doc="At the protocol's layer"),
    little("physical_packets", 32, doc="At layer 2"),
    little("pdu_bytes", 64, doc="Header, payload and trailer", notes=_BYTES),
    little("sdu_bytes", 64, doc="Payload", notes=_BYTES),
    little("physical_bytes", 64, doc="At layer 2", notes=_BYTES),
]
VALUE_2 = [
    little("delay_lower", 64, doc="The bin's least delay, in the probe's unit"),
    little("delay_upper", 64, doc="The delay that the bin stays below"),
    little("samples", 32, doc="Samples in the bin"),
]
VALUE_3 = [
    little("signaling_request_bytes", 64, doc="Billed: empty TCP packets to the server", notes=_BYTES),
    little("signaling_response_bytes", 64, doc="Billed: empty TCP packets to the client", notes=_BYTES),
    little("content_request_bytes", 64, doc="Billed: other packets to the server", notes=_BYTES),
    little("content_response_bytes", 64, doc="Billed: other packets to the client", notes=_BYTES),
    little("content_bytes", 64, doc="HTTP payload", notes=_BYTES),
]


class Ticket:
    def __init__(self, doc: str, *fields: Field) -> None:
        self.doc = doc
        self.layout = Layout(*fields)
        self.sizes = [field.plain_bytes for field in fields if field.plain_bytes]
        """Of the fields that have a fixed size, which all come first."""
        self.offsets = dict(zip((field.name for field in fields), accumulate(self.sizes, initial=0), strict=False))
        self.flags = {name: self.offsets[name] for name in ("direction", "signaling") if name in self.offsets}
        """Bytes that can only be 0 or 1, and so show corruption."""
        self.links = [name for name in self.offsets if name.endswith("link_id")]
        codes = [f"<u{size}" if size <= 8 else f"V{size}" for size in self.sizes]
        named = zip(self.offsets, codes, strict=False)
        self.dtype = np.dtype([(name or "pad", "<i4" if name == "time" else code) for name, code in named])
        """The fields that have a fixed size, as plain numbers."""


TICKETS = {
    1: Ticket("Volumes of Gb and Iu signaling", *TIME_1, *SPACE_1, *PROTOCOL_1, *VALUE_1),
    2: Ticket("Volumes of Gn and Iu user traffic", *TIME_1, *SPACE_2, *PROTOCOL_2, *VALUE_1),
    3: Ticket("Bins of delay histograms", *TIME_1, *SPACE_3, *PROTOCOL_3, *VALUE_2),
    4: Ticket("HTTP billing", Pad(bits=16), *TIME_1, *VALUE_3, *SPACE_4, *PROTOCOL_4),
}
