"""What is fuzzed. A target takes bytes, and anything that it raises is a finding.

Its seeds come from the simulators. Where a parser has variants, an input's first byte chooses among them.
"""

import gzip
import io
import json
import logging
import struct
import subprocess
import tempfile
import zlib
from collections import Counter
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import msgpack

from ropewalk.api import LaterVersion
from ropewalk.config.document import read_document
from ropewalk.formats.decoding import Decoder
from ropewalk.formats.framing import Memory, Origin
from ropewalk.formats.offline import chunks_in
from ropewalk.formats.records import Records
from ropewalk.formats.unpacking import BLOCK, blocks
from ropewalk.ground.errors import Corrupt, RopewalkError
from ropewalk.model.chunks import Chunk, Piece
from ropewalk.sinks.values import json_rows
from ropewalk.sources.net.proxy import read_header
from ropewalk.testing.clock import ManualClock
from ropewalk.testing.daemon import COMMAND
from ropewalk.testing.formats import decode_bytes, load_format
from ropewalk_dxt.control import SIZE, Grant, Reason, Request, read_response
from ropewalk_dxt.resume import Feed, Resumption, start_time
from ropewalk_ebm.simulate import MADE_UP as EBM_XML
from ropewalk_ipdr.collector import Collector
from ropewalk_ipdr.discovery import capable_exporter, offered_port, version_response
from ropewalk_ipdr.messages import (
    HEADER,
    Greeting,
    Id,
    SessionBlock,
    TemplateSet,
    error,
    message,
    sessions_response,
    stop,
)
from ropewalk_ipdr.options import CollectorOptions
from ropewalk_ipdr.samis import SAMIS
from ropewalk_ipdr.tables import GAP
from ropewalk_kafka.parts import Partition, messages_of
from ropewalk_l3 import asn1, calls
from ropewalk_l3.messages import PDU_TYPES, message_step

ROOT = Path(__file__).parent.parent
GPEH_XML = ROOT / "plugins/gpeh/ropewalk_gpeh/made_up"
GPEH_NAME = "A20260315.0000+0000-0015+0000_SubNetwork=RNC01,MeContext=RNC01_rnc_gpehfile_Mp{}.bin"
CRASHES = ("the decoder failed", "the framer failed")

TARGETS = {}
"""By name, the function to fuzz and the one that gives its seeds."""


class Crash(Exception):
    """An exception that the core has turned into a reject."""


def target(name, seeds):
    def register(function):
        TARGETS[name] = function, seeds
        return function

    return register


@cache
def simulated(format, *arguments):
    """The content of each file that a simulator writes, in the order of their names."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "out")
        command = ["simulate", format, "--out", out, "--start", "2026-03-15T00:00:00", *arguments]
        subprocess.run([*COMMAND, *map(str, command)], check=True, stdout=subprocess.DEVNULL)
        files = sorted(each for each in out.iterdir() if each.is_file()) if out.is_dir() else [out]
        return [b"".join(blocks(io.BytesIO(each.read_bytes()).read)) for each in files]


def tickets(version, mode):
    return simulated("dxt-tickets", "--version", version, "--mode", mode, "--records", 3, "--intervals", 2)[0]


def events():
    return simulated("dxt-events", "--records", 4, "--intervals", 1)[0]


def ebm(*arguments):
    return simulated("ebm", "--records", 6, *arguments)[0]


def gpeh(version="7-2"):
    return simulated("gpeh", "--calls", 1, "--subfiles", 1, "--format-version", version)


def ipdr(dialect="2.1"):
    return simulated("ipdr", "--records", 2, "--mobile-records", 2, "--dialect", dialect)[0]


loaded = cache(load_format)


@cache
def _scratch():
    return tempfile.TemporaryDirectory()


def written(name, data):
    path = Path(_scratch().name, name)
    path.write_bytes(data)
    return path


def chosen(variants, data):
    return variants[data[0] % len(variants) if data else 0], data[1:]


def check(reasons):
    for reason in reasons:
        if reason.startswith(CRASHES):
            raise Crash(reason)


def decode(format, data, origin="fuzz"):
    """In two parts, so that a framer also has to wait for the rest of a record."""
    tables = decode_bytes(format, data, [len(data) // 2], origin)
    check(row["reason"] for row in tables["rejects"])


def decoded(format, pieces):
    chunks = [Chunk("0" * 32, at, "fuzz", format.name, "fuzz", 0, each) for at, each in enumerate(pieces)]
    chunks = [Chunk.restore(each.number, each.head(), each.piece.data) for each in chunks]
    return Decoder(lambda _: format).decode(chunks)


TICKETS = [(version, mode) for version in (1, 2, 3, 4) for mode in (0, 1) if (version, mode) != (4, 1)]


@target("dxt-tickets", lambda: [bytes([at]) + tickets(*each) for at, each in enumerate(TICKETS)])
def dxt_tickets(data):
    (version, mode), data = chosen(TICKETS, data)
    decode(loaded("dxt-tickets", version=version, mode=mode), data)


@target("dxt-events", lambda: [b"\0" + events()])
def dxt_events(data):
    options, data = chosen([{}, {"apn_length": "field", "max_event_size": 65535}, {"timestamp_unit": "s"}], data)
    decode(loaded("dxt-events", **options), data)


REQUEST = Request(2, 1, 11, 7).block()
GRANT = REQUEST[:6] + struct.pack("<H4Bi", 7001, 192, 0, 2, 2, 0)


@target("dxt-control", lambda: [REQUEST, GRANT, *(reason.block() for reason in Reason)])
def dxt_control(data):
    block = data.ljust(SIZE, b"\0")[:SIZE]
    assert Request.read(block).block()[:6] == block[:6]
    for order in ("network", "little"):
        response = read_response(block, order)
        assert not isinstance(response, Grant) or response.block(order) == block


@target("dxt-resume", lambda: [b"\0" + events() * 2, b"\1" + tickets(1, 0) * 2])
def dxt_resume(data):
    """What comes twice, the second time from where it is asked for, is never stored more often than it is in there."""
    feeder, data = chosen([loaded("dxt-events"), loaded("dxt-tickets", version=1)], data)
    kept = []

    def chunks(stream, mark):
        own = [each for each in kept if each.stream == stream and each.mark >= mark]
        return (Chunk("", 0, "", feeder.name, "", 0, each) for each in own)

    clock = ManualClock(1773540000)
    context = SimpleNamespace(memory=Memory(), clock=clock, log=logging.getLogger(), state_dir=Path(), chunks=chunks)
    feed = Feed(feeder, Request(feeder.versions[0], 0, 11, 7))
    pieces = [piece for piece in feeder.framer(Origin("fuzz")).feed(data, final=True) if piece.is_data]
    for _ in range(2):
        start = start_time(context, feed)
        assert 0 <= start <= clock.time()
        resumption = Resumption(context, feed, start)
        for piece in pieces:
            if (wanted := feeder.seconds(Records.of_piece(piece)) >= start).any():
                kept += resumption.fresh(piece.only(wanted))
                resumption.save()
    stored, sent = (Counter(record for each in own for record in Records.of_piece(each)) for own in (kept, pieces))
    assert not stored - sent, "stored twice"
    lost = (Records.of_piece(Piece(each, context=pieces[0].context)) for each in sent - stored)
    assert all(feeder.seconds(each) < 0 for each in lost), "lost"


@target("ebm-stream", lambda: [ebm(), ebm("--dropped", 5)])
def ebm_stream(data):
    decode(loaded("ebm", definitions=EBM_XML), data, Origin("192.0.2.1", live=True, clock=ManualClock()))


@target("ebm-log", lambda: [ebm("--log-file")])
def ebm_log(data):
    decode(loaded("ebm", definitions=EBM_XML, event_time="local"), data, "A20260315.0000+0200-0015+0200_1_ebs.1")


ODD = ["", "0", "1", "-1", "7", "63", "64", "65", "255", "524281", "9" * 20, "9" * 5000, "0x10", "\xb2", "true", "time"]


# What definitions may say, and the simulators' own do not, or seldom.
SETTINGS = "signed invalidvalue lengthbits numberofbits numberofbytes optional usevalid usevalidbit seqmaxlen wordalign"
TYPES = "UINT SIGNED ENUM TBCD IBCD IPADDRESS IPADDRESSV6 DNSNAME STRING BYTEARRAY"


def mutated_xml(data, random):
    """A change to the tree, since nearly every change to the bytes is only ill-formed."""
    try:
        root = ElementTree.fromstring(data)
    except (ElementTree.ParseError, ValueError, LookupError):
        return data
    elements = list(root.iter())
    for element in random.choices(elements, k=random.randint(1, 6)):
        alike = random.choice([each for each in elements if each.tag == element.tag])
        other = random.choice(elements)
        match random.randrange(8):
            case 0:
                element.text = random.choice(ODD)
            case 1:
                element.text = alike.text
            case 2:
                for name in other.attrib:
                    other.set(name, random.choice(ODD))
            case 3:
                element.attrib |= random.choice([alike, other]).attrib
            case 4 if len(element):
                element.remove(random.choice(element))
            case 5 if len(alike):
                element.insert(random.randint(0, len(element)), deepcopy(random.choice(alike)))
            case 6:
                holder = random.choice([each for each in elements if len(each) or each.tag == "param"] or elements)
                holder.insert(0, setting := ElementTree.Element(random.choice(SETTINGS.split())))
                setting.text = random.choice(ODD)
            case 7:
                typed = [each for each in elements if each.tag in ("type", "paramtype")]
                random.choice(typed or elements).text = random.choice(TYPES.split())
    return ElementTree.tostring(root)


def mutated_in_place(data, random):
    """Extreme values that move nothing, so that the records around them still frame."""
    changed = bytearray(data)
    for _ in range(random.randint(1, 8) * bool(data)):
        at, byte = random.randrange(len(data)), random.choice([0, 1, 0x7F, 0x80, 0xFF, random.randrange(256)])
        size = random.choice([1, 1, 2, 4, 8])
        changed[at : at + size] = bytes([byte]) * size
    return bytes(changed[: len(data)])


def with_definition(format, xml):
    """The format, or None if it refuses the XML."""
    try:
        found = load_format(format, definitions=written("definition.xml", xml))
    except RopewalkError:
        return None
    for table in found.tables():
        assert table.schema
    return found


@target("ebm-xml", lambda: [EBM_XML.read_bytes()])
def ebm_xml(data):
    if format := with_definition("ebm", data):
        decode(format, ebm())


CAUSES = b"""<a><causecodes><protocol name="DIAMETER"><cc value="2001"><name>SUCCESS</name></cc>
<cc value="0x138a" name="UNKNOWN"/></protocol></causecodes><parametertypes><parametertype><name>SUB_CAUSE_CODE</name>
<enumeration><enum internal="NONE" value="0"/></enumeration></parametertype></parametertypes></a>"""


@target("ebm-causes-xml", lambda: [CAUSES])
def ebm_causes(data):
    with suppress(RopewalkError):
        decode(load_format("ebm", definitions=EBM_XML, cause_codes=written("causes.xml", data)), ebm())


def decode_period(format, *files):
    memory = Memory()
    for number, data in enumerate(files):
        decode(format, data, Origin(GPEH_NAME.format(number), clock=ManualClock(), memory=memory))


@target("gpeh-main", lambda: [gpeh("7-1")[0], gpeh()[0]])
def gpeh_main(data):
    decode_period(loaded("gpeh", definitions=GPEH_XML), data, gpeh()[1][:200])


@target("gpeh-subfile", lambda: [b"\0" + gpeh()[1], b"\1" + gpeh("7-1")[1], b"\2" + gpeh()[1]])
def gpeh_subfile(data):
    main, data = chosen([gpeh()[0], gpeh("7-1")[0], b""], data)
    decode_period(loaded("gpeh", definitions=GPEH_XML), main, data)


@target("gpeh-xml", lambda: [each.read_bytes() for each in sorted(GPEH_XML.glob("*.xml"))])
def gpeh_xml(data):
    if format := with_definition("gpeh", data):
        decode_period(format, *gpeh())


def traces():
    return [*simulated("ue-trace", "--calls", 1), *simulated("ue-trace", "--calls", 1, "--equipment")]


@target("ue-trace", lambda: [bytes([at]) + each for at, each in enumerate(traces())])
def ue_trace(data):
    times, data = chosen(["utc", "local"], data)
    decode(loaded("ue-trace", times=times), data, "RNCRNC0220260315.0000-0015_TRACE_1.bin")


@target("ipdr-stream", lambda: [ipdr("2.0"), ipdr()])
def ipdr_stream(data):
    decode(loaded("ipdr"), data)


PAUSE = b"|pause|"
COLLECTORS = [{}, {"fields": "CmMacAddr,RecType"}, {"ask_templates": True, "sessions": "1,session-2"}]


def conversations():
    listing = [SessionBlock(number, f"session-{number}", "", 10, 100) for number in (1, 2)]
    for dialect in ("2.0", "2.1"):
        data = ipdr(dialect)
        greeting = Greeting(dialect, 7, 60).connect("192.0.2.1", 4737) + sessions_response(1, listing, dialect, "")
        told = TemplateSet(1, 1, [SAMIS])
        answers = [told.message(id, 1, dialect) for id in (Id.GET_TEMPLATES_RESPONSE, Id.MODIFY_TEMPLATE_RESPONSE)]
        ends = [
            stop(Id.SESSION_STOP, 1, 0, ""),
            error(0, 0x8003, "", 1),
            message(Id.KEEP_ALIVE),
            message(Id.DISCONNECT),
        ]
        rest = data[int.from_bytes(data[4:8]) :]
        for at in range(len(COLLECTORS)):
            yield bytes([at]) + (PAUSE + b"\1").join([greeting, *answers, rest, ends[0], rest, *ends[1:]])


@target("ipdr-collector", conversations)
def ipdr_collector(data):
    """A live connection with no socket. The byte after each pause says how long it is, and whether there is room."""
    options, data = chosen(COLLECTORS, data)
    clock = SimpleNamespace(now=0, time=lambda: 1773532800 + clock.now, monotonic=lambda: clock.now)
    options, origin = CollectorOptions(listen=0, **options), Origin("fuzz", True, clock)
    collector, pieces = Collector(origin, loaded("ipdr").options, options, "fuzz", logging.getLogger()), []
    for part in (b"\0" + data).split(PAUSE):
        clock.now += sum(part[:1]) & 0x7F
        assert collector.tick() > 0
        if collector.closed:
            break
        collector.hold(part[:1] >= b"\x80")
        pieces += collector.receive(part[1:])
        marks = collector.take_marks()
        taken = [record for piece in pieces if piece.is_data for record in Records.of_piece(piece)]
        for session, mark in marks.items():
            number = mark.sequence.to_bytes(8)
            assert any(each[2] == session and number in each[12:21] for each in taken), "acknowledged, and not kept"
        collector.acknowledge(marks)
    collector.leave()
    check([collector.broken or "", *decoded(loaded("ipdr"), pieces + collector.take_pieces()).reasons])
    said = bytes(collector.outbox)
    while said:
        version, id, _, _, size = HEADER.unpack_from(said)
        assert version == 2 and Id(id) and HEADER.size <= size <= len(said)
        said = said[size:]


def documents(name="seed.xdr"):
    out = written(name, b"")
    out.unlink()
    subprocess.run([*COMMAND, "decode", "ipdr", "--to", "ipdr-document", "--out", str(out)], input=ipdr(), check=True)
    return [out.read_bytes()]


NESTED_XML = """<?xml version="1.0" encoding="{}"?><!DOCTYPE d SYSTEM "d"><IPDRDoc docId="d"><!-- c -->
<IPDR xsi:type="a:T"><s><a>1</a><a xsi:nil="true"/></s><s/><b>&amp;<![CDATA[é]]></b></IPDR><IPDR/><x/></IPDRDoc>"""


def xml_documents():
    return [*documents("seed.xml"), *(NESTED_XML.format(each).encode(each) for each in ("utf-16", "latin-1"))]


target("ipdr-file", documents)(ipdr_stream)
target("ipdr-xml-document", xml_documents)(ipdr_stream)


@target("ipdr-discovery", lambda: [bytes(8) + b"IPDR", version_response(bytes(8) + b"IPDR", 4737)])
def ipdr_discovery(data):
    version_response(data, 4737)
    with suppress(RopewalkError):
        assert 0 < offered_port(data) < 65536


CAPABILITIES = b"""<a><supportedProtocolItem protocolMapping="Streaming" version="2.2">
<exporterAddress>192.0.2.1</exporterAddress><transportType>TCP</transportType><portNumber>4737</portNumber>
</supportedProtocolItem></a>"""


@target("ipdr-xml", lambda: [CAPABILITIES])
def ipdr_xml(data):
    """A capability file. It is only read, and nothing is dialled."""
    with suppress(RopewalkError):
        capable_exporter(written("capabilities.xml", data))


MESSAGES = [("RRC", each) for each in (*PDU_TYPES.values(), None)]
MESSAGES += [(each, None) for each in ("NBAP", "RANAP", "RNSAP", "PCAP", "SABP", None)]


def messages():
    call = calls.call("001010000000042", 5000, dropped=True, located=True)
    return [bytes([MESSAGES.index((each.protocol, each.pdu_type))]) + each.payload for each in call]


@target("l3-names", messages)
def l3_names(data):
    (protocol, pdu_type), payload = chosen(MESSAGES, data)
    message_step({"protocol": protocol, "pdu_type": pdu_type, "payload": payload}, from_rnc=True, decode=False)


@target("l3-trees", messages)
def l3_trees(data):
    """pycrate parses these. Its faults must stay in the row, and its values must become JSON."""
    (protocol, pdu_type), payload = chosen(MESSAGES, data)
    json.dumps(asn1.decoded(protocol, pdu_type, payload))


@target("gzip", lambda: [b"\xff" + gzip.compress(ebm()), b"\2" + gzip.compress(events()) * 2 + bytes(9)])
def gzip_blocks(data):
    step, file = 1 + sum(data[:1]), io.BytesIO(data[1:])
    with suppress(Corrupt):
        for block in blocks(lambda size: file.read(min(size, step))):
            assert 0 < len(block) <= BLOCK


def configurations():
    aliases = b'plugins: [a, b]\nx: &x {a: !!str 1, b: "\\u00e9\\U000000e9"}\ny:\n\t<<: *x\nz: |\n  text\n'
    return [b"%YAML 1.1\n---\n" + aliases, *(each.read_bytes() for each in sorted(ROOT.glob("etc/**/*.yaml")))]


@target("yaml", configurations)
def yaml_text(data):
    """Only to plain values: fuzzed text must never name a plugin to load, or an address to use."""
    with suppress(RopewalkError):
        read_document(written("ropewalk.yaml", data))


def frames(data, ports, *, back=False):
    ends = [bytes([192, 0, 2, 1]), bytes([192, 0, 2, 2])]
    ends, ports = (ends[::-1], ports[::-1]) if back else (ends, ports)
    for at, flags, payload in [(-1, 2, b""), *((at, 16, data[at : at + 200]) for at in range(0, len(data), 200))]:
        ip = struct.pack(">BBHIBBH", 0x45, 0, 40 + len(payload), 0, 64, 6, 0) + b"".join(ends)
        tcp = struct.pack(">HHIIBBHI", *ports, (at - 100) % 2**32, 0, 0x50, flags, 65535, 0)
        yield bytes(12) + b"\x08\x00" + ip + tcp + payload


def pcap(packets):
    records = (struct.pack("<4I", 1773532800, 0, len(each), len(each)) + each for each in packets)
    return struct.pack("<IHHQII", 0xA1B2C3D4, 2, 4, 0, 65535, 1) + b"".join(records)


def pcapng(packets):
    def block(type, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<II", type, 12 + len(body)) + body + struct.pack("<I", 12 + len(body))

    section = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    interface = block(1, struct.pack("<HHI HHB3x HHq I", 1, 0, 65535, 9, 1, 6, 14, 8, 0, 0))
    records = (block(6, struct.pack("<5I", 0, 412932, 0, len(each), len(each)) + each) for each in packets)
    return section + interface + b"".join(records)


def captures():
    control = [*frames(REQUEST, (40000, 7000)), *frames(GRANT, (40000, 7000), back=True)]
    sessions = [
        [*control, *frames(tickets(2, 1), (40001, 7001))],
        [*frames(events(), (40000, 7001))],
        [*frames(ebm(), (40000, 7100))],
        [*frames(ipdr(), (40000, 4737))],
    ]
    return [bytes([at]) + form(packets) for at, packets in enumerate(sessions) for form in (pcap, pcapng)]


@target("captures", captures)
def capture(data):
    name, data = chosen(["dxt-tickets", "dxt-events", "ebm", "ipdr"], data)
    format = loaded(name, definitions=EBM_XML) if name == "ebm" else loaded(name)
    decoder = Decoder(lambda _: format)
    with suppress(RopewalkError):  # Tickets with no handshake need the option `version`.
        for chunks in chunks_in(format, "fuzz.pcap", blocks(io.BytesIO(data).read), Memory()):
            check(decoder.decode(chunks).reasons)


def proxy_headers():
    binary = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c" + bytes(range(12))
    return [b"PROXY TCP4 192.0.2.7 192.0.2.1 40000 7100\r\n", b"PROXY TCP6 ::7 ::1 1 2\r\n", binary]


@target("proxy-header", proxy_headers)
def proxy_header(data):
    stream = io.BytesIO(data)
    with suppress(Corrupt):
        read_header(lambda size: stream.read(size).ljust(size, b"\0"))


def kafka_messages():
    found = chunks_in(loaded("dxt-events"), "seed", iter([events()]), Memory())
    chunk = next(chunk for chunks in found for chunk in chunks)
    parts = [b"\0" + b"|part|".join(messages_of(chunk, size)) for size in (1200, 9000)]
    note = replace(chunk, piece=Piece.note(GAP, exporter="a", missing=1))
    reject = replace(chunk, piece=Piece(b"a", reject="why"))
    whole = (msgpack.packb([each.number, each.head(), each.piece.data]) for each in (chunk, note, reject))
    return [*parts, *(b"\1" + each for each in whole)]


def in_envelope(body):
    crc32 = zlib.crc32(body)
    return [msgpack.packb({"ropewalk": 1, "id": "id", "size": len(body), "crc32": crc32, "at": 0, "data": body})]


@target("kafka-parts", kafka_messages)
def kafka_parts(data):
    """Whole messages; or a body that is given its checksum, since a mutation would never get past that."""
    messages, data = chosen([lambda data: data.split(b"|part|"), in_envelope], data)
    partition = Partition()
    with suppress(LaterVersion):
        for offset, value in enumerate(messages(data)):
            for found in partition.take(offset, value):
                if isinstance(found, Chunk):
                    # Its context may be anything, so a decoder may fail on it, but only into a reject.
                    chunk = Chunk.restore(offset, found.head(), found.piece.data)
                    for batch in Decoder(lambda _: loaded("dxt-events")).decode([chunk]).batches:
                        json_rows(batch.rows)
            assert partition.safe_offset <= offset + 1
