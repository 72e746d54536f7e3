"""GPEH and UE trace records written out from the specifications, with nothing from the plugins."""

import struct

EXAMPLE_6 = bytes.fromhex("00124ce41d000003002c400200bd0085400340012c00434009400000ca400300028a")
REQUEST = bytes.fromhex("211234567800100800b000")
DATE = (2026, 3, 14, 23, 45, 0)
COMMON = {"SCANNER_ID": 24, "TIMESTAMP_HOUR": 5, "TIMESTAMP_MINUTE": 6, "TIMESTAMP_SECOND": 6, "TIMESTAMP_MILLISEC": 11}
CHECKED = {"EVENT_ID": 11, "UE_CONTEXT": 16, "RNC_MODULE_ID": 24}
CHECKED |= {f"{name}_{number}": bits for number in range(1, 5) for name, bits in (("C_ID", 17), ("RNC_ID", 13))}


def record(type, body):
    return struct.pack(">HB", 3 + len(body), type) + body


def footer(type=7):
    return record(type, struct.pack(">H5B", 2026, 3, 15, 0, 0, 0))


def error(type=6, cause=1):
    return record(type, struct.pack(">3BHB", 23, 50, 1, 164, cause))


def protocol(id, name):
    return record(2, struct.pack("B50s30s", id, name, b"0.4.0.0.20.3.2.1"))


def name(part, period="A20260315.0145+0200-0200+0200", node="RNC01"):
    return f"{period}_SubNetwork=Net,MeContext={node}_rnc_gpehfile_Mp{part}.bin"


def header(version=b" 7- 2", revision=b"  AB1", date=DATE, label=b"RNC01"):
    return record(0, version + struct.pack(">H5B200s200s5s", *date, label, b"032", revision))


def main_file(links=1, **more):
    paths = b"".join(record(8, struct.pack("256s", b"/p00%d400/A_GPEH.lnk" % number)) for number in range(links))
    return header(**more) + record(1, b"\2UE_FRACTION\0001000\0") + protocol(1, b"NBAP") + paths + footer()


def bits(value, width):
    """None is invalid: the top bit set, and the rest not all ones."""
    return "1".ljust(width, "0") if value is None else f"{value:0{width}b}"


def bits_of(data):
    return "".join(f"{byte:08b}" for byte in data)


def event(id, rest="", at=0.0, context=268, module=4, cell=1093, module_bits=24, cells=True, scanner=1):
    """`at` is in seconds after 23:45."""
    time = (85_500_000 + round(1000 * at)) % 86_400_000
    text = bits(scanner, 24) + bits(time // 3600_000, 5) + bits(time // 60_000 % 60, 6) + bits(time // 1000 % 60, 6)
    text += bits(time % 1000, 11) + bits(id, 11)
    if cells:
        text += (
            bits(context, 16)
            + bits(module, module_bits)
            + (bits(cell, 17) + bits(32, 13)) * 3
            + bits(None, 17)
            + bits(33, 13)
        )
    text += rest
    text += "0" * (-len(text) % 32)
    return record(4, int(text, 2).to_bytes(len(text) // 8))


def message(payload=EXAMPLE_6, id=145, pdu_type=None, protocol=1, sent=0, length=None, **more):
    head = bits(pdu_type, 5) + bits(protocol, 4) + bits(sent, 2) + bits(length or len(payload), 12)
    return event(id, head + bits_of(payload), **more)


def request(**more):
    return message(REQUEST, id=19, pdu_type=4, protocol=0, **more)


def identified(imsi, **more):
    return event(384, bits(int(imsi.ljust(15, "f"), 16), 60), **more)


def parameter(name, width, valid=True, type="UINT", more=""):
    size = "" if width is None else f"<numberofbits>{width}</numberofbits>"
    flag = f"<usevalidbit>{'Yes' if valid else 'No'}</usevalidbit>"
    named = f"<paramname>EVENT_PARAM_{name}</paramname><paramtype>{type}</paramtype>"
    return f"<parameter>{named}{size}{flag}{more}</parameter>"


def definition(events, parameters="", revision="AB1"):
    """`events` are id, name, and the parameters after the common ones. A * marks one of variable length."""
    common = "".join(parameter(each, width, each in CHECKED) for each, width in (COMMON | CHECKED).items())
    listed = ""
    for id, title, own in events:
        members = "".join(
            f'<param variablelength="{str("*" in each).lower()}">EVENT_PARAM_{each.strip("*")}</param>'
            for each in [*COMMON, *CHECKED, *own]
        )
        listed += (
            f"<event><eventname>{title}</eventname><eventid>{id}</eventid><fileformat>{members}</fileformat></event>"
        )
    return (
        '<?xml version="1.0" encoding="ISO-8859-1"?>'
        f"<eventspecification><general><revision>{revision}</revision></general>"
        f"<internalevents>{listed}</internalevents><parameters>{common}{parameters}</parameters></eventspecification>"
    )


IMSI_ONLY = definition([(384, "INTERNAL_IMSI", ["IMSI"]), (438, "DROP", [])], parameter("IMSI", 60, False))


def with_releases(event_457="INTERNAL_NORMAL_RELEASE"):
    """A definition for `identified`, `release` and `bearer_setup`."""
    own = {"IMSI": 60, "SOURCE_CONF": 9, "TARGET_CONF": 9, "CN_ID": 3}
    symbols = '<enumeration><enumValue value="0">EVENT_VALUE_PROCEDURE_EXECUTION_SUCCESSFUL</enumValue></enumeration>'
    events = [(384, "INTERNAL_IMSI", ["IMSI"]), (438, "INTERNAL_SYSTEM_RELEASE", own), (457, event_457, own)]
    events.append((415, "INTERNAL_RAB_ESTABLISHMENT", ["EXCEPTION_CLASS", "CN_ID"]))
    events += [(387, "INTERNAL_CHANNEL_SWITCHING", ["IMSI"]), (445, "INTERNAL_RECORDING_RECOVERED", [])]
    parameters = "".join(parameter(each, width, each != "IMSI") for each, width in own.items())
    return definition(events, parameters + parameter("EXCEPTION_CLASS", 4, type="ENUM", more=symbols))


def release(id, imsi="", source=2, target=0, domain=0, **more):
    own = bits(int(imsi.ljust(15, "f"), 16), 60) + bits(source, 9) + bits(target, 9) + bits(domain, 3)
    return event(id, own, **more)


def bearer_setup(successful=True, **more):
    return event(415, bits(0 if successful else 1, 4) + bits(0, 3), **more)


def trace_header(zone=b"CET\0active\0\0", date=DATE):
    return record(0, b"1\0\0\0\0" + struct.pack(">H5B", *date) + zone + struct.pack("200s200s", b"RNC1", b"001"))


def trace_message(payload=EXAMPLE_6, at=(23, 46, 1, 5), ids=(3, 268), direction=0, protocol=1, pdu_type=-1):
    return record(4, struct.pack(">3BHbiBBbH", *at, *ids, direction, protocol, pdu_type, len(payload)) + payload)
