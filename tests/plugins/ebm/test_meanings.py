"""Names of causes, units, identities, and the views that total failures."""

import sqlite3
from contextlib import closing

import pytest

from helpers.ebm_wire import definition, enumeration, event, header, parameter, structure
from ropewalk.api import note_of
from ropewalk.testing import decode_bytes
from ropewalk.testing.formats import load_format
from ropewalk_ebm.decode import EbmFormat

PROTOCOLS = ["NAS", "GTPV2_CAUSE", "RIL3_CAUSE2", "S1AP"]
NAS, GTP, RIL, S1AP = range(4)
TYPES = (
    parameter("PROT", "ENUM", 2, enumeration(**{name: value for value, name in enumerate(PROTOCOLS)}))
    + parameter("FILTER", "ENUM", 2, enumeration(TCP=0))
    + parameter("N", bits=8)
)


def cause_file(suffix="", version=None):
    """In each list, code 9 has the list's own name."""

    def entry(tag, name):
        return f'<{tag} value="9"><name>{name}{suffix}</name></{tag}>'

    names = ("NAS", "NGMMNAS", "GTPV2", "RIL3", "RIL3_2", "S1AP")
    lists = "".join(f'<protocol name="{name}">{entry("cc", name)}</protocol>' for name in names)
    general = f"<general><ffv>{version[0]}</ffv><fiv>{version[1]}</fiv></general>" if version else ""
    return (
        f"<causecodespecification>{general}<causecodes>{lists}</causecodes>"
        f"<subcausecodes>{entry('scc', 'SUB')}</subcausecodes>"
        f"<bearercausecodes>{entry('bcc', 'BEARER')}</bearercausecodes></causecodespecification>"
    )


def params(names, type="N"):
    return "".join(f'<param type="{"PROT" if "PROT" in name else type}">{name}</param>' for name in names.split())


@pytest.mark.parametrize(
    ("name", "members", "protocols", "expected"),
    [
        ("E", "CAUSE_PROT_TYPE CAUSE_CODE SUB_CAUSE_CODE BEARER_CAUSE", [RIL], ["RIL3_2", "SUB", "BEARER"]),
        ("E", "CAUSE_PROT_TYPE PEER_PROT_TYPE PEER_CAUSE_CODE CAUSE_CODE", [NAS, GTP], ["GTPV2", "NAS"]),
        ("E", "CAUSE_PROT_TYPE CAUSE_CODE PEER_PROT_TYPE MME_CAUSE_CODE", [NAS, GTP], ["NAS", "GTPV2"]),
        (
            "E",
            "CAUSE_PROT_TYPE CAUSE_CODE PEER_PROT PEER_CAUSE_CODE CAUSE_CODE2",
            [S1AP, GTP],
            ["S1AP", "GTPV2", "S1AP"],
        ),
        ("E", "CAUSE_PROT_TYPE CAUSE_PROT_TYPE2 CAUSE_CODE CAUSE_CODE2", [S1AP, GTP], ["S1AP", "GTPV2"]),
        ("E", "CAUSE_PROT_TYPE CAUSE_CODE ORIGINATING_CAUSE_CODE S1AP_CAUSE", [NAS], ["NAS", "9", "S1AP"]),
        ("E", "L_CAUSE_PROT_TYPE N_CAUSE_PROT_TYPE L_CAUSE_CODE N_CAUSE_CODE", [NAS, NAS], ["NAS", "NGMMNAS"]),
        ("AMF_SERVICE", "CAUSE_PROT_TYPE CAUSE_CODE", [NAS], ["NGMMNAS"]),
    ],
)
def test_each_cause_is_named_from_its_own_list(decode, tmp_path, name, members, protocols, expected):
    (tmp_path / "causes.xml").write_text(cause_file())
    chosen = iter(protocols)
    wire = "".join(f"{next(chosen):02b}" if "PROT" in each else f"{9:08b}" for each in members.split())
    xml = definition('<param type="FILTER">PROTOCOL</param>' + params(members), TYPES, name=name)
    (row,) = decode(xml, header(), event("00" + wire))[f"ebm_{name.lower()}"]
    assert [row[f"{each.lower()}_name"] for each in members.split() if "PROT" not in each] == expected


def test_causes_in_repeated_groups_are_named(decode, tmp_path):
    (tmp_path / "causes.xml").write_text(cause_file())
    structures = structure(
        "BEARER", params("BEARER_CAUSE CAUSE_CODE") + '<struct type="TRY" seqmaxlen="2">TRIES</struct>'
    )
    structures += structure("TRY", params("CAUSE_PROT_TYPE CAUSE_CODE"))
    members = params("CAUSE_PROT_TYPE") + '<struct type="BEARER" seqmaxlen="4" optional="true">BEARERS</struct>'
    events = event("00 1"), event("01 0 00000010  00001001 00001001 00000000  00000001 00000001 00000001 11 00001001")
    rows = decode(definition(members, TYPES, structures), header(), *events)["ebm_thing"]
    names = ["bearers_bearer_cause_name", "bearers_cause_code_name", "bearers_tries_cause_code_name"]
    assert [[row[name] for name in names] for row in rows] == [
        [None, None, None],
        [["BEARER", "1"], ["GTPV2", "1"], [[], ["S1AP"]]],
    ]
    assert list(rows[1]["bearers"][0]) == ["bearer_cause", "cause_code", "tries"]


def test_plain_lists_of_causes_and_of_imeis(decode, tmp_path):
    (tmp_path / "causes.xml").write_text(cause_file())
    lists = "".join(f'<param type="N" seqmaxlen="4">{name}</param>' for name in ("CAUSE_CODE", "IMEI"))
    wire = "01  00000010 00001001 00000001  00000001 00000111"
    (row,) = decode(definition(params("CAUSE_PROT_TYPE") + lists, TYPES), header(), event(wire))["ebm_thing"]
    assert (row["cause_code_name"], row["imei_text"]) == (["GTPV2", "1"], ["00000000000007"])


@pytest.mark.parametrize("subfolders", [True, False])
def test_each_release_has_its_own_causes(tmp_path, subfolders):
    for fiv in (1, 2):
        (folder := tmp_path / (f"r{fiv}" * subfolders)).mkdir(exist_ok=True)
        (folder / f"d{fiv}.xml").write_text(definition(params("SUB_CAUSE_CODE"), TYPES, version=(2, fiv)))
        (folder / f"c{fiv}.xml").write_text(cause_file(fiv, None if subfolders else (2, fiv)))
    data = b"".join(header((2, fiv)) + event("00001001") for fiv in (1, 2))
    rows = decode_bytes("ebm", data, definitions=tmp_path)["ebm_thing"]
    assert [row["sub_cause_code_name"] for row in rows] == ["SUB1", "SUB2"]


@pytest.mark.parametrize("subfolders", [True, False])
def test_a_release_that_borrows_its_causes_is_pointed_out(tmp_path, caplog, subfolders):
    for fiv in (2, 1):
        (folder := tmp_path / (f"r{fiv}" * subfolders)).mkdir(exist_ok=True)
        (folder / f"d{fiv}.xml").write_text(definition(params("SUB_CAUSE_CODE"), TYPES, version=(2, fiv)))
    (folder / "c1.xml").write_text(cause_file(1, None if subfolders else (2, 1)))
    (row,) = decode_bytes("ebm", header((2, 2)) + event("00001001"), definitions=tmp_path)["ebm_thing"]
    assert row["sub_cause_code_name"] == "SUB1"
    assert "d2.xml takes its names of causes from" in caplog.text
    assert "d1.xml takes" not in caplog.text


def test_a_subsystems_cause_keeps_its_column_and_is_no_sub_cause(decode, tmp_path):
    (tmp_path / "causes.xml").write_text(cause_file())
    (row,) = decode(definition(params("SUBSYSTEM_CAUSE_CODE"), TYPES), header(), event("00001001"))["ebm_thing"]
    assert row["subsystem_cause_code_name"] == "9"


def test_two_files_of_causes_that_disagree_are_pointed_out(decode, tmp_path, caplog):
    for suffix in "12":
        (tmp_path / f"causes{suffix}.xml").write_text(cause_file(suffix))
    decode(definition())
    assert "name cause codes differently" in caplog.text


def notes(tmp_path, key, *xml):
    (tmp_path / "d.xml").write_text(definition(*xml))
    table = load_format("ebm", definitions=tmp_path / "d.xml").tables()[-1]
    return {field.name: note_of(field, key) for field in table.schema}


@pytest.mark.parametrize(
    ("name", "unit", "resolution", "shown"),
    [
        ("P", "kbps", "64", "steps of 64 kbps"),
        ("P", "s", "0.1", "steps of 0.1 s"),
        ("P", "", "100", "steps of 100"),
        ("P", "s", "10 ms", "steps of 10 ms"),
        ("P", "ms", "1 ms", "ms"),
        ("P", "ms", "1.0", "ms"),
        ("P", "ms", "N/A", "ms"),
        ("RSRP", "dBm", "1", "coded level, not dBm"),
    ],
)
def test_the_unit_says_what_the_stored_number_counts(tmp_path, name, unit, resolution, shown):
    type = parameter(name, bits=8, more=f"<unit>{unit}</unit><resolution>{resolution}</resolution>")
    assert notes(tmp_path, "unit", params(name, name), type)[name.lower()] == shown


def test_identities_are_found_by_type_and_by_structure_too(tmp_path):
    types = parameter("IMSI", "TBCD", 64) + parameter("DIGITS", "TBCD", 72) + parameter("MCC", "IBCD", 12)
    types += parameter("V4", "IPADDRESS", 32) + parameter("N", bits=8)
    members = params("IMSI_OF_CALLER", "IMSI") + params("CENTRE", "DIGITS") + params("MCC", "MCC") + params("AT", "V4")
    members += params("COUNT") + '<struct type="SUBSCRIPTION_ID">WHO</struct>'
    found = notes(tmp_path, "identity", members, types, structure("SUBSCRIPTION_ID", params("DATA")))
    expected = {
        "imsi_of_caller": "imsi",
        "centre": "other",
        "mcc": "",
        "at": "address",
        "count": "",
        "who_data": "other",
    }
    assert {name: found[name] for name in expected} == expected


def test_a_peers_imsi_is_not_the_subscribers(decode):
    members = '<param type="IMSI" optional="true">OWN_IMSI</param><param type="IMSI">PEER_IMSI</param>'
    (row,) = decode(definition(members, parameter("IMSI", "TBCD", 8)), header(), event("1 00100001"))["ebm_thing"]
    assert (row["imsi"], row["peer_imsi"]) == (None, "12")


@pytest.mark.parametrize(
    ("members", "numbers", "column", "text"),
    [
        ("IMEI", [12345678901237], "imei_text", "012345678901237"),
        ("IMEISV", [44000100004201], "imei", "0044000100004201"),
        ("IMEI_TAC IMEI_SNR", [1234567, 42], "imei", "01234567000042"),
    ],
)
def test_an_imei_that_is_sent_as_a_number_is_text_too(decode, members, numbers, column, text):
    wire = "".join(f"{number:056b}" for number in numbers)
    (row,) = decode(definition(params(members), parameter("N", bits=56)), header(), event(wire))["ebm_thing"]
    assert (row[column], row[members.split()[0].lower()]) == (text, numbers[0])


@pytest.fixture
def database():
    with closing(sqlite3.connect(":memory:")) as db:

        def fill(tables):
            columns = {}
            for table, rows in tables.items():
                columns[table] = ["time", "node", *dict.fromkeys(name for row in rows for name in row)]
                db.execute(f"CREATE TABLE {table} ({', '.join(columns[table])})")
                db.execute(f"CREATE INDEX {table}_time ON {table} (time)")
                for row in rows:
                    values = ["2026-07-01T10:00:00.000Z", "mme", *map(row.get, columns[table][2:])]
                    db.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(values))})", values)
            for name, sql in EbmFormat.views(columns).items():
                db.execute(f"CREATE VIEW {name} AS {sql}")
            return db

        yield fill


def test_failures_are_totalled_by_the_nodes_own_cause_over_all_releases(database):
    peers = {"originating_cause_prot_type": "GTPV2", "originating_cause_code": 64, "bearer_cause_code": 3}
    old = peers | {"header_event_result": "REJECT", "l_cause_prot_type": "NAS", "cause_code": 7, "cause_code_name": "A"}
    new = {"l_header_event_result": "ABORT", "l_cause_prot_type": "DIAMETER", "cause_code": 0, "cause_code2": 5012}
    new |= {"cause_code2_name": "B", "sub_cause_code": 4, "sub_cause_code_name": "S"}
    rows = [
        old,
        old,
        old | {"header_event_result": "SUCCESS"},
        new,
        new | {"sub_cause_code": 5, "sub_cause_code_name": "T"},
    ]
    db = database({"ebm_l_attach": rows, "ebm_session_info": [old], "ebm_data_usage": [old]})
    query = (
        "SELECT event, result, cause_protocol, cause_code, cause, sub_cause, failures FROM ebm_failures ORDER BY 4, 6"
    )
    assert db.execute(query).fetchall() == [
        ("l_attach", "REJECT", "NAS", 7, "A", None, 2),
        ("l_attach", "ABORT", "DIAMETER", 5012, "B", "S", 1),
        ("l_attach", "ABORT", "DIAMETER", 5012, "B", "T", 1),
    ]


@pytest.mark.parametrize("pair", [("l_{}", "n_{}"), ("{}", "{}2")])
def test_a_failure_shows_the_protocol_of_the_code_that_it_shows(database, pair):
    names = [each.format(name) for each in pair for name in ("cause_prot_type", "cause_code")]
    rows = [("NAS", 7, "GTPV2", 0), ("NAS", 0, "GTPV2", 64)]
    db = database({"ebm_e": [dict(zip(names, row, strict=True)) | {"event_result": "REJECT"} for row in rows]})
    found = db.execute("SELECT cause_protocol, cause_code FROM ebm_failed_events ORDER BY 2").fetchall()
    assert found == [("NAS", 7), ("GTPV2", 64)]


def test_failures_of_many_tables_are_all_counted_and_an_interval_uses_the_index(database):
    db = database({f"ebm_e{number}": [{"event_result": "REJECT"}] for number in range(510)})
    assert db.execute("SELECT sum(failures) FROM ebm_failures").fetchone() == (510,)
    plan = db.execute("EXPLAIN QUERY PLAN SELECT * FROM ebm_failed_events WHERE time >= '2026' AND time < '2027'")
    assert sum("USING INDEX" in step[-1] for step in plan) == 510
