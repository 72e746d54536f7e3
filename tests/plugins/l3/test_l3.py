import json
import re
import subprocess

import pytest

from helpers import l3_names
from helpers.commands import ropewalk, rows_of
from helpers.rop_wire import footer, header, message
from ropewalk_l3 import PDU_TYPES, calls
from ropewalk_l3.asn1 import decoded
from ropewalk_l3.names import quick_name

IMSI = "001010000000042"
MESSAGES = {
    (each.protocol, each.pdu_type, each.payload)
    for dropped in (False, True)
    for each in [*calls.UNRELATED, *calls.call(IMSI, 5000, dropped=dropped, located=True)]
} | {("RRC", "DL-SHCCH", bytes(2)), ("RRC", "UL-SHCCH", bytes(1))}


@pytest.fixture
def tshark(tool):
    def run(path, *fields):
        words = [word for field in ("_ws.expert.severity", *fields) for word in ("-e", field)]
        done = subprocess.run(
            [tool("tshark"), "-r", path, "-T", "fields", *words], capture_output=True, text=True, check=True
        )
        packets = [line.split("\t") for line in done.stdout.splitlines()]
        # 0x600000 is a warning, and a malformed packet is an error, which is more.
        assert [each for each in packets if max(map(int, (each[0] or "0").split(","))) >= 0x600000] == []
        return [each[1:] for each in packets]

    return run


def test_the_table_of_names_is_what_the_grammars_say():
    assert json.loads(l3_names.PATH.read_text()) == l3_names.table()


def test_all_six_protocols_and_nine_pdu_types_decode_and_the_quick_name_agrees():
    assert {each[:2] for each in MESSAGES} == {("RRC", name) for name in PDU_TYPES.values()} | {
        (name, None) for name in calls.PROTOCOLS.values()
    } - {("RRC", None)}
    for each in MESSAGES:
        name, tree, error = decoded(*each)
        assert (error, bool(tree), quick_name(*each)) == (None, True, name), each
    assert decoded("RRC", None, b"\0").error == "RRC has no PDU type None"


def test_tshark_names_every_message_as_we_do(tshark, tmp_path):
    numbers = {name: number for number, name in (*calls.PROTOCOLS.items(), *PDU_TYPES.items())}
    ordered = sorted(MESSAGES, key=repr)
    events = [
        message(data, 1, numbers.get(type), numbers[protocol], at=-at)
        for at, (protocol, type, data) in enumerate(ordered[::-1])
    ]
    ropewalk("decode", "gpeh", "--to", "pcapng", "--out", tmp_path / "a", input=header() + b"".join(events) + footer())
    for (protocol, type, data), (shown, info) in zip(
        ordered, tshark(tmp_path / "a", "frame.protocols", "_ws.col.Info"), strict=True
    ):
        assert protocol.lower() in shown.split(":")
        ours = quick_name(protocol, type, data).lower().replace("-", "").removesuffix("bch")
        procedure = ours.removesuffix("fdd").removesuffix("request").removesuffix("response").removesuffix("indication")
        assert procedure[:12] in info.lower().replace("-", "").replace(" ", ""), (ours, info)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    done = ropewalk("demo", "--dir", folder)
    assert done.returncode == 0, done.stderr
    return folder, done.stdout


def test_a_capture_of_a_period_is_in_time_order_with_node_cell_and_subscriber(demo, tshark, tmp_path):
    assert (
        ropewalk("decode", "gpeh", *demo[0].glob("gpeh/*.gz"), "--to", "pcapng", "--out", tmp_path / "a").returncode
        == 0
    )
    packets = tshark(tmp_path / "a", "frame.time_epoch", "frame.comment", "e212.imsi")
    assert [each[0] for each in packets] == sorted(each[0] for each in packets)
    assert (
        sum("node=RNC01 cell=1" in comment and " imsi=00101" in comment for _, comment, _ in packets)
        == len(packets) - 4
        > 3000
    )
    named = [(comment, imsi) for _, comment, imsi in packets if imsi]
    assert (len(named), [each for each in named if f"imsi={each[1]}" not in each[0]]) == (200, [])


def test_trace_across_all_six_formats(demo, tshark, tmp_path):
    folder, shown = demo
    command = ("trace", IMSI, "-c", folder / "ropewalk.yaml")
    entries = rows_of(ropewalk(*command, "--json"))
    prefixes = ("dxt_ticket", "dxt_event", "ebm_", "gpeh_", "ue_trace_", "ipdr_")
    assert {prefix for prefix in prefixes for entry in entries if entry["table"].startswith(prefix)} == set(prefixes)
    assert [entry["time"][:23] for entry in entries] == sorted(entry["time"][:23] for entry in entries)
    lanes = re.search(r"^[\d-]{10} +(UE +NodeB +RNC .*)", shown, re.MULTILINE)[1].split()
    assert f"├──────┼─────▶│{'      │' * (len(lanes) - 3)}  RRC rrcConnectionRequest  cell=119" in shown

    # What comes before the traced call depends on the minute in which the demo ran.
    first = next(at for at, entry in enumerate(entries) if "RadioLinkSetupRequest" in entry["title"])
    since, until = entries[first]["time"], entries[first + 3]["time"]
    assert (
        rows_of(
            ropewalk("trace", IMSI, "--db", folder / "state/records.db", "--json", "--since", since, "--until", until)
        )
        == entries[first : first + 4]
    )
    assert rows_of(ropewalk(*command, "--json", "--limit", 2)) == entries[-2:]
    full = rows_of(ropewalk(*command, "--json", "--decode", "--until", entries[first + 9]["time"]))
    assert "00010100000040f2" in json.dumps(next(each["tree"] for each in full if "CommonID" in each["title"]))
    assert ropewalk(*command, "--pcapng", tmp_path / "a").returncode == 0
    assert len(tshark(tmp_path / "a", "frame.number")) == len(entries)
    nobody = ropewalk("trace", "' OR 1 --", "-c", folder / "ropewalk.yaml")
    assert (nobody.returncode, "nothing is stored" in nobody.stderr) == (1, True)
