"""Input beyond a parser's limit is refused, in words that name the limit, by a command with little memory."""

import gzip
import os
import resource
import struct
import subprocess

import pytest

from helpers import rop_wire
from helpers.ipdr_wire import STRING, Peer, Wire, message, text
from helpers.pcap_wire import packets, pcap
from ropewalk.testing.daemon import COMMAND

MEMORY = 512 << 20
INT, ARRAY, STRUCTURE = 0x21, 0x40000000, 0x80000000


def capped(*arguments, input=b""):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        input=input,
        capture_output=True,
        # Each thread's stack counts as data, so the cap would otherwise depend on the number of cores.
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY)),
        timeout=120,
    )


def refusal(*arguments, input=b""):
    done = capped(*arguments, input=input)
    said = done.stderr.decode()
    assert done.returncode in (1, 2), said
    assert not any(sign in said for sign in ("Traceback", "MemoryError", "decoder failed", "framer failed")), said
    return said


def u32(*numbers):
    return struct.pack(f">{len(numbers)}I", *numbers)


def stream(templates):
    return Wire().connect() + message(0x10, b"\0\1\0" + templates, session=1)


def document(*elements):
    header = u32(4) + text("") + bytes(8) + text("") + u32(0, 0) + text(bytes(16)) + b"\xff" * 4
    return header + b"".join(elements)


def descriptor(fields, count=1, id=1):
    return u32(1, id) + text("Usage") + u32(count) + fields


WIDE = [(f"{number}{'x' * 4000}", INT) for number in range(220)]


def wide(session=1):
    return Wire(session=session).templates(WIDE, off={name for name, _ in WIDE[1:]})


def documents(count):
    return b"".join(Wire().start(document=(1 + at).to_bytes(16)) + Wire().data(0, bytes(4)) for at in range(count))


IPDR = {
    "template bytes": (Wire().connect() + b"".join(map(wide, range(5))), "or 4 MiB in a connection"),
    "a template for each record": (Wire().connect() + wide() + documents(900), "more than 32 MiB of templates"),
    "frame": (Wire().connect() + b"\2\x20\1\0\xff\xff\xff\xff", "1048576"),
    "templates": (stream(u32(257)), "257 templates are more than the limit of 256"),
    "fields": (stream(u32(1) + b"\0\1" + text("") * 2 + u32(1501)), "1501 fields are more than the limit of 1500"),
    "name": (stream(u32(1) + b"\0\1" + u32(2**32 - 1)), "bytes in a string are more than the limit of 4096"),
    "list": (
        Wire().connect()
        + Wire().templates([("a", ARRAY | INT)])
        + Wire().start()
        + Wire().data(0, u32(65536) + bytes(4 * 65536)),
        "beyond the limit of 65535 items",
    ),
    "file templates": (
        document(*(descriptor(text("a") + u32(INT), id=id) for id in range(257))),
        "more than 256 descriptors",
    ),
    "file fields": (document(descriptor(b"", 2**32 - 1)), "more than 1500 fields"),
    "file nesting": (document(descriptor((text("a") + u32(STRUCTURE, 1)) * 1400)), "nested more than 8 deep"),
    "file string": (
        document(descriptor(text("a") + u32(STRING)), u32(2, 1, 2**32 - 1, 2**32 - 1)),
        "larger than max_frame",
    ),
    "file list": (
        document(descriptor(text("a") + u32(ARRAY | INT, 0)), u32(2, 1, 2**32 - 1, 65536)),
        "65536 items, and the limit is 65535",
    ),
}


@pytest.mark.parametrize("limit", IPDR)
def test_ipdr(limit):
    data, words = IPDR[limit]
    assert words in refusal("decode", "ipdr", input=data)


def test_ipdr_at_its_limits():
    wire = Wire()
    fields = [("n" * 4096, INT), *((f"field{number}", INT) for number in range(1499))]
    done = capped(
        "decode", "ipdr", input=wire.connect() + wire.templates(fields) + wire.start() + wire.data(0, bytes(6000))
    )
    assert (done.returncode, b"field1498" in done.stdout) == (0, True), done.stderr


def test_ipdr_keep_alives_do_not_repeat_a_template():
    records = b"".join(Wire().data(at, bytes(4)) + message(0x40) for at in range(2000))
    done = capped("decode", "ipdr", input=Wire().connect() + wide() + Wire().start() + records)
    assert (done.returncode, done.stdout.count(b'"table":"ipdr_usage"')) == (0, 2000), done.stderr


def test_ipdr_old_template_sets_make_room_for_another_session():
    old = (Wire(session=id).templates(WIDE[:14], config=config) for id in range(2, 8) for config in range(16))
    wire = Wire()
    done = capped(
        "decode", "ipdr", input=wire.connect() + b"".join(old) + wide() + wire.start() + wire.data(0, bytes(4))
    )
    assert (done.returncode, done.stdout.count(b'"table":"ipdr_usage"')) == (0, 1), done.stderr


def test_one_peer_cannot_fill_the_journal_with_checkpoints(appliance):
    box = appliance(["ipdr"], {"cmts": {"type": "ipdr", "listen": 0}}, journal={"max_size": "1MiB"}).start()
    starts = b"".join(Wire().start(dropped=1, document=(1 + at).to_bytes(16)) for at in range(6000))
    with Peer(box.address("cmts")) as peer:
        peer.send(Wire().connect() + Wire().templates() + starts + Wire().data(0))
        peer.until(Wire().ack(0))
    box.wait_for(lambda status: not status["journal"]["full"], 60)
    assert "source cmts forgets its oldest" in box.log


def test_gzip_ratio(tmp_path):
    # A capture of empty frames, so that nothing but the ratio stops it and it gives no rows.
    header = struct.pack("<IHHQII", 0xA1B2C3D4, 2, 4, 0, 65535, 1)
    frame = struct.pack("<4I", 0, 0, 1 << 20, 1 << 20) + b"\xff" * (1 << 20)
    (tmp_path / "bomb").write_bytes(gzip.compress(header) + gzip.compress(frame) * 2048)
    assert "expands more than 200 times, which is the limit" in refusal("decode", "ipdr", tmp_path / "bomb")


def many_streams():
    return pcap(packets(b"", (1 + at % 60_000, 1 + at // 60_000))[0] for at in range(100_001))


OTHERS = {
    "capture block": (["ipdr"], lambda: pcap([]) + struct.pack("<4I", 0, 0, 2**31, 2**31), "limit is 16 MiB"),
    "capture streams": (["ipdr"], many_streams, "more than 100000 streams, which is the limit"),
    "event": (["dxt-events"], lambda: b"\xff\xff" + bytes(70_000), "length 65535, outside 12 to 128"),
}


@pytest.mark.parametrize("limit", OTHERS)
def test_others(limit):
    arguments, data, words = OTHERS[limit]
    assert words in refusal("decode", *arguments, input=data())


def test_gpeh_parameters(tmp_path):
    fields = {f"F{number}": 2 for number in range(1901)}
    parameters = "".join(rop_wire.parameter(*each) for each in fields.items())
    (tmp_path / "a.xml").write_text(rop_wire.definition([(400, "WIDE", fields)], parameters))
    done = capped("describe", "gpeh", "-o", f"definitions={tmp_path / 'a.xml'}")
    assert b"WIDE stays undefined: it has no <fileformat>, or more than 1900" in done.stderr


def ebm(structures, members):
    types = "".join(
        f"<structuretype><name>S{at}</name><elements>{each}</elements></structuretype>"
        for at, each in enumerate(structures)
    )
    event = f"<event><name>E</name><id>1</id><elements>{members}</elements></event>"
    return f"<eventspecification><structuretypes>{types}</structuretypes><events>{event}</events></eventspecification>"


def member(number):
    return f'<struct type="S{number}">S</struct>'


LAUGHS = "".join(f'<!ENTITY e{at + 1} "{f"&e{at};" * 10}">' for at in range(12))
XML = {
    "entities": ("gpeh", lambda: f'<!DOCTYPE a [<!ENTITY e0 "ha">{LAUGHS}]><a>&e12;</a>', "entities are not allowed"),
    "nesting": (
        "gpeh",
        lambda: "<a><internalevents/>" + "<a>" * 100_000 + "</a>" * 100_001,
        "nested more than 100 deep",
    ),
    "elements": ("gpeh", lambda: "<a>" + "<a/>" * 8_000_000 + "</a>", "more than 2000000 tags and attributes"),
    "default attributes": (
        "gpeh",
        lambda: f'<!DOCTYPE a [<!ATTLIST a b CDATA "{"x" * 2**20}">]><a>{"<a/>" * 10_000}</a>',
        "expand beyond the limit of 64 MiB",
    ),
    "events": (
        "ebm",
        lambda: "<a><events>" + "".join(f'<event id="{id}"/>' for id in range(1025)) + "</events></a>",
        "more than 1024 events",
    ),
    "structures": ("ebm", lambda: ebm([member(at + 1) for at in range(40)], member(0)), "more than 16 deep"),
    "members": (
        "ebm",
        lambda: ebm([*(member(at + 1) * 10 for at in range(12)), ""], member(0)),
        "more than 1900 members",
    ),
}


@pytest.mark.parametrize("limit", XML)
def test_xml(tmp_path, limit):
    format, xml, words = XML[limit]
    (tmp_path / "a.xml").write_text(xml())
    assert words in refusal("describe", format, "-o", f"definitions={tmp_path / 'a.xml'}")


def test_xml_size(tmp_path):
    with (tmp_path / "a.xml").open("wb") as file:
        file.truncate(2 * MEMORY)
    assert "larger than the limit of 32 MiB" in refusal("describe", "ebm", "-o", f"definitions={tmp_path / 'a.xml'}")


def aliases(form):
    return "a0: &a0 {}\n" + "".join(f"a{at + 1}: &a{at + 1} {form(f'*a{at}')}\n" for at in range(20))


YAML = {
    "nesting": ("a: " + "[" * 100_000, "nested more than 32 deep"),
    "values": ("a: [" + "a," * 1_000_000 + "]", "more than 200000 values"),
    "aliases": (aliases(lambda alias: "[" + f"{alias}, " * 10 + "]"), "200000 values"),
    "merges": (aliases(lambda alias: "{" + f"<<: {alias}, " * 10 + "}"), "200000 values"),
}


@pytest.mark.parametrize("limit", YAML)
def test_configuration(tmp_path, limit):
    yaml, words = YAML[limit]
    (tmp_path / "ropewalk.yaml").write_text(yaml)
    assert words in refusal("check", "-c", tmp_path / "ropewalk.yaml")
