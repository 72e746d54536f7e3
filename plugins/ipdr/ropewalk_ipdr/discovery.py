"""Finding an exporter's port: version discovery over UDP, and capability files."""

import struct
from pathlib import Path

from ropewalk.api import Endpoint, RopewalkError, read_xml
from ropewalk_ipdr.messages import VERSION, ipv4_bytes

_TCP = 1
_PROTOCOL_INFO = struct.Struct(">IIHxx")


def version_request(own: Endpoint, boot_time: float) -> bytes:
    return ipv4_bytes(own.host) + struct.pack(">I", int(boot_time) % (1 << 32)) + b"IPDR"


def version_response(request: bytes, port: int) -> bytes | None:
    """A version 1 peer, which says CRAN, is told of version 2 as well."""
    if request[8:12] not in (b"IPDR", b"CRAN"):
        return None
    return _PROTOCOL_INFO.pack(_TCP, VERSION, port) + bytes(4)


def offered_port(response: bytes) -> int:
    size = _PROTOCOL_INFO.size
    for at in [0, *range(size + 4, len(response), size)]:
        if at + size <= len(response):
            transport, version, port = _PROTOCOL_INFO.unpack_from(response, at)
            if (transport, version) == (_TCP, VERSION) and port:
                return int(port)
    raise RopewalkError("its answer to version discovery offers no IPDR/SP version 2 over TCP")


def capable_exporter(path: Path) -> Endpoint:
    for item in read_xml(path).iter("supportedProtocolItem"):
        address, transport, port = (
            (item.findtext(f".//{tag}") or "").strip() for tag in ("exporterAddress", "transportType", "portNumber")
        )
        mapping, version = item.get("protocolMapping", "").strip(), item.get("version", "").strip()
        if mapping.lower() == "streaming" and version.partition(".")[0] == "2" and transport.lower() == "tcp":
            if not (address and port.isdecimal() and len(port) < 20 and 0 < int(port) < 65536):
                raise RopewalkError(f"{path}: <supportedProtocolItem> needs an <exporterAddress> and a <portNumber>")
            return Endpoint(address, int(port))
    raise RopewalkError(f"{path}: no <supportedProtocolItem> offers Streaming version 2 over TCP")
