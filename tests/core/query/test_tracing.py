"""`trace` by any identity, on rows that the tests write through the SQLite sink."""

import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pytest

from helpers.commands import ropewalk, rows_of
from ropewalk.api import TIME, Batch, RopewalkError, SinkContext, column, identity_by_name, trace, trace_identity
from ropewalk.sinks.privacy import Privacy
from ropewalk_sqlite.sink import SqliteSink

ANNA, BORIS = "001010000000001", "001010000000002"
NUMBER, HANDSET, ADDRESS, MODEM = "46701234567", "49015420323751", "192.0.2.7", "00:00:5e:00:53:0a"
HASHED = {"identities": "hash", "hash_key": "sixteen characters"}
NOON = datetime(2026, 3, 14, 12, tzinfo=UTC)


def at(minute):
    return int((NOON + timedelta(minutes=minute)).timestamp() * 1000)


class Store:
    def __init__(self, path, **options):
        self.path, self.options = path, SqliteSink.Options(path=path, **options)

    def write(self, *rows, notes=None):
        """Each row is its id, minute, table and values."""
        notes = {"imei_tac": "imei_part", "imei_sn": "imei_part", **(notes or {})}
        batches = []
        for id, minute, table, values in rows:
            fields = [column("time", TIME), column("source", pa.string()), column("record_id", pa.string())]
            for name, value in values.items():
                type = pa.string() if value is None else pa.scalar(value).type
                if isinstance(value, list):
                    type = pa.list_(
                        pa.struct(column(key, pa.string(), identity=identity_by_name(key)) for key in value[0])
                    )
                fields.append(column(name, type, identity=notes.get(name, identity_by_name(name))))
            row = {"time": at(minute), "source": "test", "record_id": id, **values}
            batches.append(Privacy(self.options)(Batch(table, pa.RecordBatch.from_pylist([row], pa.schema(fields)))))
        with closing(SqliteSink(self.options, SinkContext("db", None))) as sink:
            sink.open()
            sink.write(batches, "")
        return self

    def trace(self, value, **window):
        with closing(SqliteSink(self.options, SinkContext("db", None)).reader()) as reader:
            Privacy(self.options).unlock(reader)
            return trace_identity(reader, [], value, **{name: at(minute) for name, minute in window.items()})

    def ids(self, value, **window):
        return " ".join(entry.row["record_id"] for entry in self.trace(value, **window).entries)


@pytest.fixture
def clear(tmp_path):
    return Store(tmp_path / "clear.db")


@pytest.fixture(params=[{}, HASHED], ids=["clear", "hashed"])
def store(request, tmp_path):
    return Store(tmp_path / "records.db", **request.param)


MOBILE = [
    ("radio", 0, "messages", {"imsi": ANNA}),
    (
        "session",
        1,
        "created",
        {"imsi": ANNA, "ue_msisdn": NUMBER, "ue_imeisv": HANDSET + "07", "sgw_ipv4": "192.0.2.1"},
    ),
    ("ticket", 2, "tickets", {"imsi": ANNA, "imei_tac": 49015420, "imei_sn": 323751}),
    ("equipment", 3, "equipment", {"imsi": None, "imei": HANDSET + "0"}),
    ("call", 4, "calls", {"imsi": BORIS, "called_number": NUMBER}),
    ("other", 5, "created", {"imsi": BORIS, "ue_msisdn": "46709999999", "sgw_ipv4": "192.0.2.1"}),
]


def test_every_spelling_of_a_number_or_handset_leads_to_the_same_rows(store):
    store.write(*MOBILE)
    numbers = [NUMBER, "+46 70-123 45 67", "0046701234567", "070-123 45 67", "+46 (0)70 1234567", "tel:+46701234567"]
    handsets = [HANDSET, HANDSET + "8", HANDSET + "99", "49-015420-323751-8", f"IMEI: {HANDSET}"]
    for value in [ANNA, "001 01 0000000001", "\u202a+46\xa070\u20111234567", *numbers, *handsets]:
        assert store.ids(value) == "radio session ticket equipment", value
    notes = store.trace("070-123 45 67").notes
    assert notes[0] == f"took 070-123 45 67 for the MSISDN {NUMBER}"
    assert notes[1].startswith(f"MSISDN {NUMBER} was seen with IMSI ")
    assert "check digit" in store.trace(HANDSET + "3").notes[1]
    assert store.ids(f"imsi:{NUMBER}") == store.ids("+1 70 1234567") == store.ids("' OR 1 --") == ""


def test_a_database_that_recorded_no_notes_goes_by_names(store):
    store.write(*MOBILE)
    with closing(sqlite3.connect(store.path)) as db:
        db.execute("DROP TABLE _ropewalk_identities")
    assert store.ids(NUMBER) == store.ids(HANDSET) == "radio session ticket equipment"


def test_a_note_counts_where_the_name_says_nothing(store):
    store.write(MOBILE[0], ("noted", 1, "own", {"imsi": ANNA, "who": NUMBER}), notes={"who": "msisdn"})
    assert store.ids(NUMBER) == "radio noted"


def test_a_national_number_of_two_countries_is_refused(store):
    store.write(*MOBILE, ("abroad", 9, "created", {"imsi": BORIS, "ue_msisdn": "33701234567"}))
    with pytest.raises(RopewalkError, match=r"may be \+33701234567 or \+46701234567"):
        store.ids("0701234567")


def test_an_address_leads_to_whoever_had_it_then(store):
    store.write(
        ("a-before", 0, "tickets", {"imsi": ANNA}),
        ("a-start", 10, "session_created", {"imsi": ANNA, "ue_ipv4": ADDRESS}),
        ("a-during", 15, "tickets", {"imsi": ANNA}),
        ("b-before", 16, "tickets", {"imsi": BORIS}),
        ("a-flow", 17, "flows", {"ue_ipv4": ADDRESS}),
        ("a-end", 20, "session_ended", {"imsi": ANNA, "ue_ipv4": ADDRESS}),
        ("a-after", 25, "tickets", {"imsi": ANNA}),
        ("whose", 26, "flows", {"ue_ipv4": ADDRESS}),
        ("b-start", 30, "session_created", {"imsi": BORIS, "ue_ipv4": ADDRESS}),
        ("b-flow", 35, "flows", {"ue_ipv4": ADDRESS}),
        ("b-during", 36, "tickets", {"imsi": BORIS}),
        ("b-moved", 40, "session_created", {"imsi": BORIS, "ue_ipv4": "192.0.2.8"}),
        ("b-after", 45, "tickets", {"imsi": BORIS}),
    )
    assert store.ids(ADDRESS) == "a-start a-during a-flow a-end whose b-start b-flow b-during"
    assert store.ids("::ffff:192.0.2.7", since=14, until=16) == "a-during"
    assert store.ids("192.000.002.007:4711", since=33, until=60) == "b-flow b-during"
    assert store.ids(ANNA) == "a-before a-start a-during a-flow a-end a-after"
    assert store.ids(BORIS) == "b-before b-start b-flow b-during b-moved b-after"
    found = store.trace(ADDRESS)
    anna, boris = (Privacy(store.options).stored("imsi", each) for each in (ANNA, BORIS))
    assert [entry.subscriber.get("imsi") for entry in found.entries] == [anna] * 4 + [None] + [boris] * 3
    assert f"2 subscribers had IP address {ADDRESS}" in found.notes[-1]


def test_a_row_that_may_be_the_next_holders_is_left_out(store):
    store.write(
        ("a", 0, "updated", {"imsi": ANNA, "ue_ipv4": ADDRESS}),
        ("doubtful", 5, "flows", {"ue_ipv4": ADDRESS}),
        ("b", 10, "updated", {"imsi": BORIS, "ue_ipv4": ADDRESS}),
        ("foreign", 11, "updated", {"imsi": None, "ue_ipv4": ADDRESS, "msisdn": NUMBER}),
        ("much-later", 3000, "flows", {"ue_ipv4": ADDRESS}),
    )
    assert (store.ids(ANNA), store.ids(BORIS)) == ("a", "b")


def test_a_handset_that_changes_hands(store):
    store.write(
        ("a-own", 0, "tickets", {"imsi": ANNA, "imei": HANDSET}),
        ("a-radio", 1, "messages", {"imsi": ANNA}),
        ("b-old", 2, "tickets", {"imsi": BORIS, "imei": "35000000654321"}),
        ("a-new", 3, "tickets", {"imsi": ANNA, "imei": "35000000111111"}),
        ("a-later", 4, "messages", {"imsi": ANNA}),
        ("b-own", 5, "tickets", {"imsi": BORIS, "imei": HANDSET}),
        ("equipment", 6, "equipment", {"imei": HANDSET}),
    )
    assert store.ids(HANDSET) == "a-own a-radio b-own equipment"
    assert store.ids(ANNA) == "a-own a-radio a-new a-later"


def test_a_nodes_address_or_a_shared_one_is_no_subscriber(store):
    shared = [(f"s{n}", 10 + n, "uses", {"imsi": (ANNA, BORIS)[n % 2], "ipv4": ADDRESS}) for n in range(6)]
    store.write(*MOBILE, *shared, ("between", 12.5, "messages", {"imsi": ANNA}))
    found = store.trace("192.0.2.1")
    assert not found.entries and "is stored in created.sgw_ipv4, but" in found.notes[1]
    assert store.ids(ADDRESS) == "s0 s1 s2 s3 s4 s5"
    for value in "0.0.0.0", "::", "192.0.2.0/24", " ":
        with pytest.raises(RopewalkError):
            store.ids(value)


def test_a_modem_and_its_addresses(store):
    cmts = {"cmts_ipv4_addr": "192.0.2.1", "cm_ipv6_addr": "::"}
    store.write(
        ("usage", 0, "samis", {"cm_mac_addr": MODEM, "cm_ipv4_addr": ADDRESS, **cmts}),
        ("neighbour", 0, "samis", {"cm_mac_addr": "00:00:5e:00:53:0b", "cm_ipv4_addr": "192.0.2.8", **cmts}),
        ("flow", 1, "flows", {"cm_ipv4_addr": ADDRESS, "cm_ipv6_addr": "::"}),
        ("unknown", 2, "flows", {"cm_ipv4_addr": "0.0.0.0", "cm_ipv6_addr": "::"}),
        ("device", 3, "cpe", {"cpe_mac_addr": "00:00:5e:00:53:ff", "cm_mac_addr": MODEM}),
    )
    for value in MODEM, "00-00-5E-00-53-0A", "0000.5e00.530a", "00005E00530A", "0:0:5e:0:53:a", ADDRESS:
        assert store.ids(value) == "usage flow device", value
    assert store.ids("00:00:5e:00:53:ff") == "usage flow device"
    assert store.ids("192.0.2.1") == ""


def test_ipv6_spellings_prefixes_and_lists(store):
    store.write(
        ("prefix", 0, "created", {"imsi": ANNA, "ue_ipv6": "2001:db8:0:1::"}),
        ("listed", 1, "attached", {"imsi": BORIS, "pdns": [{"ue_ipv6": "2001:db8:0:2::5", "pgw_ipv6": "2001:db8::1"}]}),
    )
    assert store.ids("2001:DB8:0:1:abcd::9") == store.ids("2001:db8:0:1::/64") == "prefix"
    assert store.ids("[2001:0db8:0000:0002:0000:0000:0000:0005]:443") == "listed"
    assert store.ids("2001:db8::1") == store.ids("2001:db8:0:3::5") == ""


def test_a_neighbour_in_the_same_prefix_counts_only_in_a_mobile_network(clear):
    clear.write(
        ("mobile", 0, "created", {"imsi": ANNA, "ue_ipv6": "2001:db8:0:1::5"}),
        ("cable", 1, "samis", {"cm_mac_addr": MODEM, "cm_ipv6_addr": "2001:db8:0:2::5"}),
    )
    assert (clear.ids("2001:db8:0:1::6"), clear.ids("2001:db8:0:2::6")) == ("mobile", "")
    assert clear.ids("2001:db8:0:2::/64") == "cable"


def test_a_store_that_began_to_hash_later(clear):
    clear.write(("old", 0, "tickets", {"imsi": ANNA, "imei_tac": 49015420, "imei_sn": 323751, "teid": 7}))
    hashed = Store(clear.path, **HASHED)
    hashed.write(("new", 1, "tickets", {"imsi": ANNA, "imei_tac": 49015420, "imei_sn": 323751, "teid": 7}))
    assert hashed.ids(ANNA) == hashed.ids(HANDSET) == "old new"
    old, new = (entry.row for entry in hashed.trace(ANNA).entries)
    assert (old["teid"], new["teid"], len(new["teid_text"])) == (7, None, 32)


def test_trace_returns_entries_and_whether_there_are_more(clear):
    clear.write(*MOBILE)
    with closing(SqliteSink(clear.options, SinkContext("db", None)).reader()) as reader:
        entries, more = trace(reader, [], imsi=NUMBER, limit=2)
    assert ([entry.row["record_id"] for entry in entries], more) == (["ticket", "equipment"], True)


def test_the_command_takes_the_key_of_a_file_from_the_configuration(tmp_path):
    store = Store(tmp_path / "records.db", **HASHED).write(*MOBILE)
    config = tmp_path / "ropewalk.yaml"
    without_key = ropewalk("trace", NUMBER, "--db", store.path, "-c", config)
    assert (without_key.returncode, "this store holds hashes" in without_key.stderr) == (1, True)
    config.write_text(f"{{state_dir: {tmp_path}, plugins: [sqlite], sinks: {{db: {dict(type='sqlite', **HASHED)}}}}}")
    done = ropewalk("trace", f"+{NUMBER}", "--db", store.path, "-c", config, "--json")
    assert (len(rows_of(done)), done.stderr.splitlines()[0]) == (4, f"took +{NUMBER} for the MSISDN {NUMBER}")
    assert store.ids(rows_of(done)[0]["subscriber"]["imsi"]) == "radio session ticket equipment"


@pytest.mark.parametrize("filler", ["", "0", "f" * 12])
def test_a_value_that_stands_for_not_known_links_nobody(store, filler):
    store.write(
        ("own", 0, "created", {"imsi": ANNA, "msisdn": filler, "msisdn_digits": filler}),
        ("somebody", 1, "calls", {"msisdn": filler, "msisdn_digits": filler}),
    )
    assert store.ids(ANNA) == "own"


@pytest.mark.parametrize("filler", ["", "0" * 15])
def test_rows_with_a_filler_for_their_imsi_are_not_one_subscriber(store, filler):
    store.write(
        ("known", 0, "calls", {"imsi": ANNA, "msisdn": NUMBER}),
        ("by-number", 1, "calls", {"imsi": filler, "msisdn": NUMBER}),
        ("stranger", 2, "calls", {"imsi": filler, "msisdn": "46709999999"}),
    )
    assert store.ids(NUMBER) == store.ids(ANNA) == "known by-number"


def test_the_other_end_of_a_call_or_packet_does_not_lead_to_the_subscriber(store):
    store.write(
        ("a", 0, "created", {"imsi": ANNA, "msisdn": NUMBER, "ue_ip": ADDRESS}),
        ("b-called", 1, "calls", {"imsi": BORIS, "msisdn": "46709999999", "calling_number": NUMBER}),
        ("b-received", 2, "flows", {"imsi": BORIS, "ue_ip": "192.0.2.8", "source_ip": ADDRESS}),
        ("b-later", 3, "messages", {"imsi": BORIS}),
        ("a-dialled", 4, "voice", {"calling_number": NUMBER}),
    )
    assert store.ids(NUMBER) == store.ids(ADDRESS) == "a a-dialled"


def test_docsis_names_whose_words_run_together(store):
    names = ("cmtsip_address", "cmmac_address", "cmip_address")
    store.write(
        ("usage", 0, "samis", dict(zip(names, ("192.0.2.1", "00-00-5E-00-53-0A", ADDRESS), strict=True))),
        ("neighbour", 1, "samis", dict(zip(names, ("192.0.2.1", "00-00-5E-00-53-0B", "192.0.2.8"), strict=True))),
    )
    assert store.ids(MODEM) == store.ids(ADDRESS) == "usage"
    assert store.ids("192.0.2.1") == ""


def test_an_address_is_found_with_its_zone(store):
    store.write(("usage", 0, "samis", {"cm_mac_addr": MODEM, "cm_ipv6_link_local_addr": "fe80::7%1"}))
    assert store.ids("fe80::7%1") == "usage"


def test_a_record_shows_its_row_of_each_table_but_not_a_provisional_one(clear):
    clear.write(
        ("one", 0, "sessions", {"imsi": ANNA}),
        ("one", 0, "charges", {"imsi": ANNA}),
        ("one", 0, "undefined", {"imsi": ANNA, "raw": b"\1"}),
        ("two", 1, "undefined", {"imsi": ANNA, "raw": b"\2"}),
    )
    assert [entry.table for entry in clear.trace(ANNA).entries] == ["charges", "sessions", "undefined"]
