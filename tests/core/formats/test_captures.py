"""`decode` on captures that are built here byte by byte, and converted by Wireshark's tools."""

import gzip
import subprocess

import pytest

from helpers.commands import ropewalk, rows_of, without
from helpers.ipdr_wire import Wire, message
from helpers.pcap_wire import packets, pcap
from ropewalk_ebm.simulate import MADE_UP


def recorded(tmp_path, format, *arguments):
    assert ropewalk("simulate", format, "--out", tmp_path / "raw", "--records", 40, *arguments).returncode == 0
    return (tmp_path / "raw").read_bytes()


def decoded(*arguments, input):
    done = ropewalk("decode", *arguments, input=input)
    assert done.returncode == 0, done.stderr
    return without(rows_of(done), "record_id")


@pytest.mark.parametrize("form", ["pcap", "pcapng", "nsecpcap", "gzip"])
def test_ebm_out_of_order_and_resent_beside_other_traffic(tmp_path, tool, form):
    data, command = recorded(tmp_path, "ebm"), ["ebm", "-o", f"definitions={MADE_UP}"]
    frames = packets(data, (40000, 7100))
    frames[2:4] = [frames[3], packets(data, (40000, 7100), size=700)[1], frames[2], frames[3]]
    capture = pcap(frames + packets(b"SSH-2.0-OpenSSH\r\n", (40001, 22)))
    if form == "gzip":
        capture = gzip.compress(capture)
    else:
        capture = subprocess.run([tool("editcap"), "-F", form, "-", "-"], input=capture, capture_output=True).stdout
    assert decoded(*command, "--port", 7100, input=capture) == decoded(*command, input=data)


def test_dxt_takes_type_and_mode_from_the_handshake(tmp_path):
    data = recorded(tmp_path, "dxt-tickets", "--version", 2, "--mode", 1)
    request, grant = (
        bytes.fromhex("0200 01 0b 0700") + bytes(10),
        bytes.fromhex("0200 01 0b 0700 591b c0000202 00000000"),
    )
    capture = pcap(
        [*packets(request, (40000, 7000)), *packets(grant, (40000, 7000), back=True), *packets(data, (40001, 7001))]
    )
    assert decoded("dxt-tickets", input=capture) == decoded(
        "dxt-tickets", "-o", "version=2", "-o", "mode=1", input=data
    )
    assert "the capture has no TCP stream of dxt-events" in ropewalk("decode", "dxt-events", input=capture).stderr


def test_ipdr_leaves_out_the_collectors_side_and_what_is_resent():
    wire, frames = Wire(), []
    for port, sequences in ((40000, range(30)), (40001, range(20, 50))):
        frames += packets(
            wire.connect() + wire.templates() + wire.start(sequences[0]) + wire.many(sequences), (port, 4737)
        )
        frames += packets(wire.response() + message(0x01, session=1), (port, 4737), back=True)
    rows = [row for row in decoded("ipdr", input=pcap(frames)) if "octets" in row]
    assert [(row["exporter"], row["octets"]) for row in rows] == [("192.0.2.1", number) for number in range(50)]


def test_a_hole_and_a_cut_are_named(tmp_path):
    frames, command = (
        packets(recorded(tmp_path, "dxt-tickets"), (1, 2), size=810),
        ["decode", "dxt-tickets", "-o", "version=1"],
    )
    done = ropewalk(*command, input=pcap(frames[:3] + frames[4:]))
    assert (len(rows_of(done, "dxt_ticket_1")), "lacks 810 bytes at offset 1620" in done.stderr) == (20, True)
    assert "the capture is cut short" in ropewalk(*command, input=pcap(frames)[:-100]).stderr
    assert "a block of 4294967295 bytes" in ropewalk(*command, input=pcap([]) + b"\xff" * 16).stderr
