"""EBM records and definitions written out from the specification, with nothing from the plugin."""

import struct

CLOCK = {"EVENT_ID": 8, "EVENT_RESULT": 2, "TIME_HOUR": 5, "TIME_MINUTE": 6, "TIME_SECOND": 6, "TIME_MILLISECOND": 10}


def parameter(name, type="UINT", bits=None, more=""):
    width = f"<numberofbits>{bits}</numberofbits>" if bits else ""
    return f"<parametertype><name>{name}</name><type>{type}</type>{width}{more}</parametertype>"


def enumeration(**symbols):
    return (
        "<enumeration>"
        + "".join(f'<enum internal="{name}" value="{value}"/>' for name, value in symbols.items())
        + "</enumeration>"
    )


def structure(name, members):
    return f"<structuretype><name>{name}</name><elements>{members}</elements></structuretype>"


def definition(members="", parameters="", structures="", version=(2, 10), records="", name="THING"):
    """Of one event, with id 3."""
    clock = "".join(
        parameter(each, "ENUM" if "RESULT" in each else "UINT", bits, enumeration(SUCCESS=0, REJECT=1))
        for each, bits in CLOCK.items()
    )
    header = structure("HEADER", "".join(f'<param type="{each}">{each}</param>' for each in CLOCK))
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<eventspecification><general><ffv>{version[0]}</ffv><fiv>{version[1]}</fiv></general>
<parametertypes>{clock}{parameters}</parametertypes><structuretypes>{header}{structures}</structuretypes>
<events><event><name>{name}</name><id>3</id>
<elements><struct type="HEADER">HEADER</struct>{members}</elements></event></events>
<records>{records}</records></eventspecification>"""


def mme_header_xml(node_length_bits=5):
    """The parameters and the record of a stream header that names its time zone, as `definition` takes them."""
    widths = {"RECORD_LENGTH": 16, "RECORD_TYPE": 8, "FFV": 8, "FIV": 8, "YEAR": 16}
    widths |= dict.fromkeys(["MONTH", "DAY", "BYTE_HOUR", "BYTE_MINUTE", "BYTE_SECOND"], 8)
    sizes = {name: f"<numberofbits>{bits}</numberofbits>" for name, bits in widths.items()}
    texts = {"TIME_ZONE": "<lengthbits>8</lengthbits>", "NODE_ID": f"<lengthbits>{node_length_bits}</lengthbits>"}
    parameters = [
        parameter(name, "BYTEARRAY" if name in texts else "UINT", None, size) for name, size in (sizes | texts).items()
    ]
    members = "".join(f'<param type="{name}"/>' for name in sizes | texts)
    return {
        "parameters": "".join(parameters),
        "records": f"<record><type>4</type><elements>{members}</elements></record>",
    }


def mme_header(date, zone, node=b"mme-7"):
    return record(4, struct.pack(">BBH5BB", 2, 10, *date, len(zone)) + zone + bytes([len(node) << 3]) + node)


def record(type, body):
    body += bytes(-(3 + len(body)) % 4)
    return struct.pack(">HB", 3 + len(body), type) + body


def header(version=(2, 10), date=(2026, 3, 14, 23, 59, 55), zone=(0, 2, 0), node=b"sapc-1"):
    return record(4, struct.pack(">BBH5B4B", *version, *date, *zone, 1) + node)


def file_header(date=(2026, 3, 14, 23, 59, 55)):
    return record(0, struct.pack(">BBH5B", 2, 10, *date))


def event(rest="", at=(23, 59, 56, 7), id=3, result=0):
    """`rest` is bits, from bit 61 of the record on."""
    bits = f"{id:08b}{result:02b}{at[0]:05b}{at[1]:06b}{at[2]:06b}{at[3]:010b}" + rest.replace(" ", "")
    return record(1, int(bits + "0" * (-len(bits) % 8), 2).to_bytes(-(-len(bits) // 8)))


def bits_of(data):
    return "".join(f"{byte:08b}" for byte in data)
