"""Whose a message is, which periods are complete, and the rates."""

import sqlite3
import time
from contextlib import closing
from functools import partial

import pytest

from helpers.commands import ropewalk, rows_of
from helpers.rop_wire import (
    bearer_setup,
    bits_of,
    event,
    footer,
    header,
    identified,
    main_file,
    message,
    name,
    record,
    release,
    request,
    with_releases,
)
from ropewalk_gpeh.decode import GpehFormat

A, B = "001010000000001", "001010000000002"
START = 1_773_531_900
"""23:45, from which the helpers count."""


def rrc(pdu_type, choice, *, checked=False, id=1, **more):
    """An RRC message: the flag of the integrity check, its 36 bits, and the choice of message."""
    text = (("1" + "01" * 18 if checked else "0") + choice).ljust(48, "0")
    return message(int(text, 2).to_bytes(6), id=id, pdu_type=pdu_type, protocol=0, **more)


setup, reject = partial(rrc, 3, "011"), partial(rrc, 3, "001")
told_to_release, released = partial(rrc, 1, "01111"), partial(rrc, 2, "10001")
COMMON_ID_OF_A = bytes.fromhex("000f4010 000001 0017 40 09 50 00010100000000f1")
LONG_COMMON_ID_OF_A = bytes.fromhex("000f408090 400001 0017 40 09 50 00010100000000f1") + bytes(128)
common_id = partial(message, id=270, protocol=2)
RELOCATION_OF_A = b"\0\3\0" + COMMON_ID_OF_A[3:]
link_request = partial(message, bytes.fromhex("00132000"), id=520, protocol=4)
gap, resumed = partial(event, 444, context=None), partial(event, 445, context=None)


def switched(imsi, **more):
    return event(387, f"{int(imsi.ljust(15, 'f'), 16):060b}", **more)


def period(number, *events, node="RNC01", links=1, folder=""):
    """The files of the period that starts so many quarters of an hour after 23:45."""
    start = time.gmtime(START + 900 * number)
    span = time.strftime("A%Y%m%d.%H%M+0000-0000+0000", start)
    return {
        folder + name(0, span, node): main_file(links, date=start[:6]),
        folder + name(1, span, node): b"".join(events) + footer(),
    }


def load(folder, files, xml=None, status=0):
    for path, data in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(data)
    (folder / "d.xml").write_text(xml or with_releases())
    done = ropewalk("decode", "gpeh", *files, "-o", "definitions=d.xml", "--to", "sqlite", "--out", "db", cwd=folder)
    assert done.returncode == status, done.stderr
    return partial(query, folder / "db")


def query(path, sql, *values):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(sql, values).fetchall()


def owners_in(ask, node="RNC01"):
    sql = """SELECT round((julianday(time) - julianday('2026-03-14T23:45')) * 86400, 1), imsi
             FROM gpeh_subscriber_messages WHERE event_id = 145 AND node = ? ORDER BY 1"""
    return ask(sql, node)


CALLS = {
    "release": (
        [identified(A, at=10), release(438, at=20), request(at=29), identified(B, at=30)],
        {5: None, 10: A, 20: A, 21: None, 29.5: B, 800: B},
    ),
    "start": ([identified(A, at=10), request(at=29), identified(B, at=30)], {28: A, 29.5: B}),
    "nothing-between": ([identified(A, at=10), identified(B, at=30)], {26: A, 28: None, 31: B}),
    "again": ([identified(A, at=10), identified(A, at=30)], {29: A, 31: A}),
    "two-at-once": ([request(at=9), identified(A, at=10), identified(B, at=10)], {9.5: None, 11: None}),
    "stranger": ([identified(A, at=10), request(at=20)], {19: A, 21: None}),
    "failed-setup": ([request(at=5), event(456, at=6), identified(B, at=10)], {5.5: None, 9: None, 11: B}),
    "rejected": ([request(at=5), reject(at=6), identified(B, at=10)], {5.5: None, 11: B}),
    "teardown": ([identified(A, at=10), release(438, at=20)], {20.5: A, 21.5: None}),
    "teardown-and-start": ([identified(A, at=10), release(438, at=20), request(at=20.2)], {20.1: A, 20.5: None}),
    "no-imsi": ([identified(A, at=10), identified("f" * 15, at=300)], {200: A, 301: None}),
    "gap-before": ([request(at=1), gap(at=3), identified(B, at=21)], {2: None, 22: B}),
    "gap": ([identified(A, at=10), gap(at=20)], {19: A, 50: None}),
    "named-in-a-gap": ([gap(at=5), identified(A, at=10), resumed(at=20)], {11: A, 50: None}),
    "other-contexts-and-a-missing-period": (
        [identified(A, at=10), identified(B, at=11, module=5), identified(B, at=12, context=1)],
        {50: A, 930: A, 2000: None},
    ),
    "rrc-release": ([identified(A, at=10), released(at=20)], {20.5: A, 22: None}),
    "rrc-release-with-integrity": ([identified(A, at=10), released(at=20, checked=True)], {20.5: A, 22: None}),
    "another-message-with-integrity": ([identified(A, at=10), rrc(2, "10010", at=20, checked=True)], {22: A}),
    "unanswered-release": ([identified(A, at=10), told_to_release(at=20, checked=True)], {25: A, 31: None}),
    "request-with-no-body": (
        [identified(A, at=10), message(b"", id=34, pdu_type=4, protocol=0, length=11, at=20)],
        {19: A, 21: None},
    ),
    "common-id": ([request(at=1), common_id(COMMON_ID_OF_A, at=3)], {2: A, 50: A}),
    "long-common-id": ([request(at=1), common_id(LONG_COMMON_ID_OF_A, at=3)], {2: A, 50: A}),
    "damaged-common-id": ([identified(B, at=1), common_id(COMMON_ID_OF_A[:-2], at=30)], {2: B, 50: None}),
    "one-bearer": ([identified(A, at=10), release(457, A, 9, 2, at=20), release(438, "", 9, 2, at=30)], {25: A, 50: A}),
    "two-bearers-at-once": (
        [request(at=1), release(457, A, 9, 2, at=90), release(457, A, 2, 0, at=90)],
        {50: A, 90.5: A, 92: None},
    ),
    "named-at-the-end": ([request(at=1), release(457, A, at=600)], {0: None, 2: A, 600.5: A, 602: None}),
    "named-twice": ([request(at=1), identified(A, at=2), release(457, A, at=60)], {1.5: A, 59: A, 60.5: A}),
    "named-after-the-rrc-release": (
        [request(at=1), told_to_release(at=59), released(at=60), release(457, A, at=60.2)],
        {2: A, 60.1: A, 60.5: A},
    ),
    "drifted-in": ([request(at=1), released(at=20), release(457, B, at=90)], {2: None, 50: None, 90.5: B}),
    "later-setup": ([request(at=1), setup(at=100), release(457, B, at=200)], {2: None, 101: B}),
    "ends-as-another": ([request(at=1), identified(A, at=2), release(438, B, at=90)], {1.5: A, 50: None, 90.5: B}),
    "ends-as-another-after-rrc": ([identified(A, at=2), released(at=90), release(438, B, at=90.1)], {50: None}),
    "handed-over": ([identified(B, at=1), common_id(RELOCATION_OF_A, at=30)], {2: B, 29: None, 31: A}),
    "another-rnc-s-handset": ([identified(A, at=1), link_request(at=30)], {29: A, 31: None}),
    "a-link-at-another-rnc": ([identified(A, at=1), link_request(at=30, sent=1)], {29: A, 31: A}),
    "named-in-another-event": ([request(at=1), switched(A, at=60), switched("", at=70)], {2: A, 61: A, 80: A}),
    "another-event-names-another": ([identified(A, at=1), switched(B, at=60)], {1: A, 50: None, 61: B}),
    "logged-after-the-end": (
        [identified(A, at=1), released(at=20), switched(A, at=20.3), release(457, A, 9, 2, at=20.4)],
        {19: A, 20.1: A, 20.5: A, 22: None},
    ),
    "named-early-in-the-next-call": ([released(at=1), request(at=3), switched(B, at=5)], {2: None, 4: B, 50: B}),
    "named-after-a-gap": ([request(at=1), gap(at=5), resumed(at=9), release(457, B, at=90)], {2: None, 50: None}),
}


@pytest.fixture(scope="module")
def calls(tmp_path_factory):
    """Each case is an RNC of its own."""
    files = {}
    for node, (marks, owners) in CALLS.items():
        files |= period(0, *(message(at=at) for at in owners), node=node)
        files[name(2, "A20260314.2345+0000-0000+0000", node)] = b"".join(marks) + footer()
    return load(tmp_path_factory.mktemp("calls"), files)


@pytest.mark.parametrize("case", CALLS)
def test_a_reused_context_never_lends_messages(calls, case):
    assert owners_in(calls, case) == [(at, imsi) for at, imsi in CALLS[case][1].items() if imsi]


def test_a_window_stops_at_a_period_that_is_missing_or_incomplete(tmp_path):
    files = {}
    for node, links in {"whole": 1, "incomplete": 2, "missing": None}.items():
        first = identified(A, at=10), request(at=20, context=1), message(at=30, context=1)
        files |= period(0, *first, node=node) | (period(1, node=node, links=links) if links else {})
        files |= period(2, message(at=1900), release(457, B, at=2000, context=1), node=node)
    ask = load(tmp_path, files)
    assert [owners_in(ask, node) for node in ("whole", "incomplete", "missing")] == [[(30, B), (1900, A)], [], []]


def test_a_window_does_not_spill_over_the_end_of_an_incomplete_period(tmp_path):
    files = {}
    for node, ending in {"whole": footer(), "cut": b"", "missing": None}.items():
        files |= {name(0, node=node): main_file(2), name(1, node=node): identified(A) + message(at=920) + footer()}
        files |= {} if ending is None else {name(2, node=node): message(at=5, context=1) + ending}
    ask = load(tmp_path, files, status=1)
    assert [owners_in(ask, node) for node in ("whole", "cut", "missing")] == [[(920, A)], [], []]


@pytest.mark.parametrize(("label", "owners"), [(b"RNC02", [(5, A)]), (b"RNC01", [])])
def test_two_rncs_in_one_source_never_share_a_subscriber(tmp_path, label, owners):
    files = {
        "x/p001200/A20260314.2345-0000_gpehfile:2.lnk": main_file(),
        "x/p001400/A20260314.2345-0000_GPEH.lnk": identified(A) + message(at=5) + footer(),
        "y/p001200/A20260314.2345-0000_gpehfile:2.lnk": main_file(label=label),
        "y/p001400/A20260314.2345-0000_GPEH.lnk": message(at=6) + footer(),
    }
    ask = load(tmp_path, files)
    assert (owners_in(ask), owners_in(ask, "RNC02")) == (owners, [])
    assert ask("SELECT complete FROM gpeh_periods") == [(1,), (1,)]


def test_event_457_is_what_the_definition_calls_it(tmp_path):
    events = identified(A, at=1), release(457, A, at=20), message(at=40), release(438, at=60)
    ask = load(tmp_path, period(0, *events), with_releases("INTERNAL_POSITION"))
    assert owners_in(ask) == [(40, A)]
    assert ask("SELECT abnormal, normal, drop_percent FROM gpeh_releases_by_cell") == [(1, 0, None)]


def test_the_views_work_on_the_tables_of_release_f2b47a1(tmp_path):
    ends = released(at=20), released(at=20, context=1, checked=True)
    events = [each for n in (0, 1) for each in (identified(A, context=n), *(message(at=t, context=n) for t in (9, 50)))]
    files = period(0, *events, *ends) | period(2)
    calls = (
        identified(A, at=1),
        release(457, A, 9, 2, at=5),
        message(at=9),
        release(457, B, 9, 2, at=20),
        message(at=50),
    )
    files |= period(0, *calls, gap(at=800), node="X") | period(1, resumed(at=1000), node="X") | period(2, node="X")
    load(tmp_path, files)
    with closing(sqlite3.connect(tmp_path / "db")) as db:
        views = [view for (view,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'view'")]
        db.executescript(
            "".join(f"DROP VIEW {view};" for view in views)
            + """UPDATE gpeh_message SET ue_context = 0 WHERE ue_context = 268 AND node = 'RNC01';
                 DELETE FROM gpeh_ue_context WHERE basis = 'message' OR mark = 'resumed';
                 UPDATE gpeh_ue_context SET mark = 'release', imsi = NULL, record_id = replace(record_id, '.1', '')
                     WHERE mark = 'ongoing';
                 ALTER TABLE gpeh_ue_context DROP basis; ALTER TABLE gpeh_file DROP file_set;"""
        )
        tables = {}
        for table, column in db.execute("SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c"):
            tables.setdefault(table, []).append(column)
        db.executescript("".join(f"CREATE VIEW {view} AS {sql};" for view, sql in GpehFormat.views(tables).items()))
    ask = partial(query, tmp_path / "db")
    assert owners_in(ask) == [(9, A), (9, A)]
    assert owners_in(ask, "X") == [(9, A)]
    assert ask("SELECT complete FROM gpeh_periods ORDER BY node, time") == [(1,), (0,), (1,), (0,), (0,), (1,)]


def test_trace_leaves_out_only_the_copies_of_other_scanners(tmp_path):
    differing = [event(400, bits_of(rest), at=5, scanner=scanner) for rest in (b"a", b"b") for scanner in (1, 2)]
    differing += [message(at=6, cell=cell, scanner=scanner) for cell in (1, 2) for scanner in (1, 2)]
    load(tmp_path, period(0, identified(A, at=1), *differing))
    tables = [row["table"] for row in rows_of(ropewalk("trace", A, "--db", tmp_path / "db", "--json"))]
    assert tables == ["gpeh_internal_imsi", *["gpeh_undefined_event"] * 2, *["gpeh_message"] * 2]


def test_what_each_period_lacks(tmp_path):
    lost, fault = "every file", "the events of a recording gap"
    uetr = {"A20260315.0000+0000-0015+0000_uetrfile.bin": header(date=(2026, 3, 15, 0, 0, 0)) + record(1, b"\x001")}
    files = period(0) | period(3) | {path: data + footer() for path, data in uetr.items()}
    long_gap = [[gap(at=800)], [message(at=1000)], [resumed(at=1900)], [message(at=2800)]]
    endless_gap = [[gap(at=800)], [], [message(at=1900)], []]
    for node, periods in {"long": long_gap, "endless": endless_gap}.items():
        for number, events in enumerate(periods):
            files |= period(number, *events, node=node)
    files |= period(0, node="twin", folder="east/", links=2) | period(0, node="twin", folder="west/", links=1)
    files |= {path.replace("Mp1", "Mp2"): data for path, data in files.items() if "west" in path and "Mp1" in path}
    files |= period(0, node="wild") | period(100_000, node="wild")
    ask = load(tmp_path, files)

    def missing(node):
        sql = "SELECT missing FROM gpeh_periods WHERE node = ? AND period NOT LIKE '%uetr%' ORDER BY time, 1"
        return [text for (text,) in ask(sql, node)]

    assert missing("RNC01") == [None, lost, lost, None]
    assert missing("long") == [fault, fault, fault, None]
    assert missing("endless") == [fault, fault, None, None]
    assert missing("twin") == [None, "1 of 2 subfiles"]
    assert missing("wild")[-3:] == [lost, "every file, also of the next 97023 periods", None]
    assert ask("SELECT count(*) FROM gpeh_periods WHERE complete IS NOT (missing IS NULL)") == [(0,)]


def test_a_period_is_missed_after_a_recording_that_began_late(tmp_path):
    files = period(0) | period(2)
    files[next(iter(files))] = main_file(date=(2026, 3, 14, 23, 56, 7))
    assert load(tmp_path, files)("SELECT time FROM gpeh_periods WHERE NOT complete") == [("2026-03-15T00:00:00.000Z",)]


def test_what_one_rnc_records_gives_no_rate_to_another_of_its_name(tmp_path):
    events = [each for cell in (1, 2) for each in (release(438, cell=cell), message(id=34, cell=cell))]
    ask = load(tmp_path, period(0, *events, release(457, at=5, cell=1), message(id=36, cell=1)))
    with closing(sqlite3.connect(tmp_path / "db")) as db, db:
        for table in ("gpeh_ue_context", "gpeh_internal_system_release", "gpeh_message"):
            db.execute(f"UPDATE {table} SET source = 'other' WHERE c_id_1 = 2")
    assert ask("SELECT cell, drop_percent FROM gpeh_releases_by_cell ORDER BY 1") == [(1, 50.0), (2, None)]
    assert ask("SELECT cell, success_percent FROM gpeh_rrc_setups_by_cell ORDER BY 1") == [(1, 100.0), (2, None)]


def test_rates(tmp_path):
    normal = [release(457, at=at, cell=1) for at in (1, 2)] + [release(457, source=9, target=2, domain=1, cell=1)]
    signalling = [release(457, source=1, at=3, cell=1), release(438, source=1, at=4, cell=1)]
    drop = [release(438, at=5, cell=1, scanner=scanner) for scanner in (1, 2)]
    bearers = [bearer_setup(at != 5, at=at, cell=1) for at in range(6)]
    requests = [message(id=34, at=at, cell=1, scanner=scanner) for at in range(4) for scanner in (1, 2)]
    files = period(0, *normal, *signalling, *drop, event(456, cell=1), release(457, cell=2), node="all")
    files |= period(0, *drop, *bearers, *requests, message(id=36, cell=1), node="no-457")
    files |= period(0, *drop, *requests, node="drops-only") | period(0, *normal, node="no-438")
    ask = load(tmp_path, files)
    listed = "node, cell, abnormal, normal, failed_setups, drops, bearers, drop_percent"
    assert ask(f"SELECT {listed} FROM gpeh_releases_by_cell ORDER BY 1, 2") == [
        ("all", 1, 2, 4, 1, 1, 4, 25.0),
        ("all", 2, 0, 1, 0, 0, 1, 0.0),
        ("drops-only", 1, 1, 0, 0, 1, None, None),
        ("no-438", 1, 0, 3, 0, None, 3, None),
        ("no-457", 1, 1, 0, 0, 1, 5, 20.0),
    ]
    domains = "SELECT cn_id, drop_percent FROM gpeh_releases_by_domain WHERE node = 'all' AND cell = 1 ORDER BY 1"
    assert ask(domains) == [(None, None), (0, 33.33), (1, 0.0)]
    setups = "SELECT node, requests, success_percent FROM gpeh_rrc_setups_by_cell ORDER BY 1"
    assert ask(setups) == [("drops-only", 4, None), ("no-457", 4, 25.0)]


def test_the_simulator_s_calls_are_counted_as_a_real_rnc_s(tmp_path):
    ropewalk("simulate", "gpeh", "--out", tmp_path / "rop", "--calls", 90)
    files = {path.name: path.read_bytes() for path in tmp_path.glob("rop/*.gz")}
    ask = load(tmp_path, files, (tmp_path / "rop/definitions/RW2.xml").read_text())
    ((releases, bearers),) = ask("SELECT sum(abnormal + normal), sum(bearers) FROM gpeh_releases_by_cell")
    assert (releases, 20 < bearers < 70) == (90, True)
    assert ask("SELECT sum(requests), sum(completed) FROM gpeh_rrc_setups_by_cell") == [(90, 90)]
    assert ask("SELECT count(*) FROM gpeh_subscriber_messages") == ask("SELECT count(ue_context) FROM gpeh_message")
