"""No identity reaches a private sink, and the hashes still join."""

import hmac
import json

import pyarrow as pa
import pytest

from helpers.commands import ropewalk, rows_of
from helpers.simulated import FORMATS, decode_command
from ropewalk.api import Batch, SinkOptions, column, identity_by_name
from ropewalk.sinks.privacy import Privacy

KEY, IMSI = "sixteen characters", "001010000000001"
HASHED = ("-s", "identities=hash", "-s", f"hash_key={KEY}")


def token(text):
    return hmac.new(KEY.encode(), text.encode(), "sha256").hexdigest()[:32]


def shielded(columns, **options):
    rows = pa.RecordBatch.from_arrays(
        [pa.array([value], field.type) for field, value in columns], schema=pa.schema(field for field, _ in columns)
    )
    return Privacy(SinkOptions(**options))(Batch("t", rows)).rows.to_pylist()[0]


def test_spellings_parts_and_lists():
    item = pa.struct([column("ip", pa.string(), identity="address"), column("n", pa.int8()), column("b", pa.binary())])
    columns = [
        (column("imeisv", pa.string(), identity="imei"), "0123456700004299"),
        (column("imei_tac", pa.uint32(), identity="imei_part"), 1234567),
        (column("imei_sn", pa.uint32(), identity="imei_part"), 42),
        (column("msisdn", pa.string(), identity="msisdn"), "+4612"),
        (column("imsi", pa.string(), identity="imsi"), None),
        (column("bearers", pa.list_(item)), [{"ip": "10.0.0.1", "n": 1, "b": b"x"}, None]),
        (column("payload", pa.binary(), identity="raw"), b"x"),
    ]
    assert shielded(columns, identities="hash", hash_key=KEY) == {
        "imeisv": token("imei:01234567000042"),
        "imei_tac": token("imei_part:1234567"),
        "imei_sn": token("imei:01234567000042"),
        "msisdn": token("msisdn:4612"),
        "imsi": None,
        "bearers": [{"ip": token("address:10.0.0.1"), "n": 1}, None],
    }
    assert shielded(columns, identities="drop") == {"bearers": [{"n": 1}, None]}
    assert list(shielded(columns, drop_columns="imei*, t.bearers, other.imsi")) == ["msisdn", "imsi"]


def test_names_that_may_hold_an_identity_and_parts_of_a_dropped_one():
    names = "MSISDN_DIGITS IMSI_MSIN IMEI_TAC UEIPAddress UE_IPV6_PREFIX CpeMacAddrList CallingStationId uniqueCallId"
    assert [name for name in [*names.split(), "OctetsIn"] if not identity_by_name(name)] == ["OctetsIn"]
    columns = [(column(name, pa.string(), identity=name), "1") for name in ("imsi", "imsi_part", "mac")]
    assert list(shielded(columns, drop_columns="imsi")) == ["mac"]


@pytest.mark.parametrize("prefix", ["", "EVENT_PARAM_", "OLD_"])
@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("position", "LATITUDE LONGITUDE LATITUDE_SIGN DEGREES_OF_LONGITUDE_2 ALTITUDE GPS_LAT geoLocation"),
        ("uri", "URI URI_NAME URL requestURI SIP_URI HTTP_HOST HTTP_PATH"),
        ("temporary", "MME_UE_S1AP_ID ENBS1APID RAN_UE_NGAP_ID TEID TEID_C S1U_FTEID SGW_TEID_UP C_RNTI 5G_GUTI"),
        ("other", "PDN_ID HOMEZONE_IDENTITY CSG_ID STN_SR SUPI SUCI PEI GPSI CHARGING_ID chargingId MSISDN_DIGITS"),
        ("", "URI_TYPE SECURITY DURING LATENCY unsignedLong CHARGING_CHARACTERISTICS PDN_TYPE stateId UE_CONTEXT"),
        ("", "POSITIONING_METHOD CSG_ACCESS_MODE BEARER_ID C_ID_1 CmtsHostName DISPOSITION"),
    ],
)
def test_names_of_positions_uris_and_session_ids(prefix, kind, names):
    assert {name: identity_by_name(prefix + name) for name in names.split()} == dict.fromkeys(names.split(), kind)


def test_positions_and_uris_are_dropped_and_ids_hashed_at_any_depth():
    bearer = pa.struct({"f_teid_value": pa.uint32(), "qci": pa.int8(), "uri_name": pa.string()})
    columns = [
        (column("north", pa.int32(), identity="position"), 5),
        (column("position", pa.struct({"x": pa.int32()})), {"x": 1}),
        (column("page", pa.string(), identity="uri"), "/a"),
        (column("pdn_id", pa.list_(pa.uint8())), [7]),
        (column("bearers", pa.list_(bearer)), [{"f_teid_value": 9, "qci": 8, "uri_name": "/b"}]),
    ]
    assert shielded(columns, identities="hash", hash_key=KEY) == {
        "pdn_id": [token("other:7")],
        "bearers": [{"f_teid_value": token("temporary:9"), "qci": 8}],
    }
    assert shielded(columns, identities="drop") == {"bearers": [{"qci": 8}]}
    assert list(shielded(columns, drop_columns="bearers")) == ["north", "position", "page", "pdn_id"]


@pytest.mark.parametrize("format", FORMATS)
def test_every_format_gives_the_same_hash_and_nothing_else(tmp_path, format):
    (tmp_path / "cut").write_bytes(b"\xff\xff\xff" + IMSI.encode())
    command = [*decode_command(format, tmp_path / "out", "--subscribers", 1), tmp_path / "cut"]
    plain, private = rows_of(ropewalk(*command)), rows_of(ropewalk(*command, *HASHED))
    assert len(plain) == len(private) and token(f"imsi:{IMSI}") in {row.get("imsi") for row in private}
    secrets = {IMSI, IMSI.encode().hex()} | {
        value
        for row in plain
        for name, value in row.items()
        if isinstance(value, str) and len(value) > 6 and any(word in name for word in ("mac", "msisdn", "imei", "addr"))
    }
    assert not [secret for secret in secrets if secret in json.dumps(private)]
    assert not [row for row in private if {"raw", "payload", "context", "l3_tree"} & set(row)]


def test_trace_finds_a_subscriber_by_the_hash_and_a_key_is_required(appliance):
    sources = {"in": {"type": "ipdr", "listen": "127.0.0.1:0"}}
    box = appliance(["ipdr"], sources, sinks={"db": {"type": "sqlite", "identities": "hash"}})
    assert "needs a hash_key" in box.run("check").stderr
    box.configure(sinks={"db": {"type": "sqlite", "identities": "hash", "hash_key": KEY}})
    address = box.start().address("in")
    ropewalk("simulate", "ipdr", "--connect", address, "--records", 1, "--mobile-records", 3, "--subscribers", 1)
    box.settle(4)
    assert len(rows_of(box.run("trace", IMSI, "--json"))) == 3


@pytest.mark.parametrize("name", ["paa", "ms_address", "end_user_address", "pdn_info_ue_addr_v6", "cmcpe_ipv4_list"])
def test_a_subscribers_address_is_hidden_though_its_type_is_text(name):
    columns = [(column(each, pa.string()), "192.0.2.7") for each in (name, "ue_address_type")]
    clear = {"ue_address_type": "192.0.2.7"}
    assert shielded(columns, identities="hash", hash_key=KEY) == {name: token("address:192.0.2.7"), **clear}
    assert shielded(columns, identities="drop") == clear
