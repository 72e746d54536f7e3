import gzip
import lzma
import os
import time

import pytest

from helpers.commands import ropewalk
from helpers.dxt_wire import type_1
from helpers.packing import zipped
from helpers.words import framed, stored
from ropewalk.testing import wait_until
from ropewalk_ebm.simulate import MADE_UP

MANY = [f"word {number}" for number in range(2000)]


@pytest.fixture
def inbox(appliance, tmp_path):
    def make(format="words", plugin=None, **options):
        source = {
            "type": "inbox",
            "format": format,
            "path": str(tmp_path / "in"),
            "settle": "100ms",
            "poll": "50ms",
            **options,
        }
        box = appliance(["inbox", plugin or format], {"in": source}).start()
        box.inbox = tmp_path / "in"
        return box

    return make


def drop(box, name, data):
    """Puts a file in whole, and returns its row in the ledger."""
    before, path = box.count("files"), box.inbox / name
    path.parent.mkdir(parents=True, exist_ok=True)
    (box.inbox / ".coming").write_bytes(data)
    (box.inbox / ".coming").rename(path)
    return wait_until(lambda: box.rows("files")[before:], what=lambda: box.log)[0]


def brief(row):
    return row["status"], row["records"], row["same_as"]


def test_a_file_is_known_by_its_content(inbox):
    box = inbox()
    assert brief(drop(box, "a/b/one", framed(*MANY))) == ("stored", 2000, None)
    assert brief(drop(box, "two.gz", gzip.compress(framed(*MANY)))) == ("duplicate", 0, "a/b/one")
    assert brief(drop(box, "a/b/one", framed(*MANY[:-1], "other"))) == ("stored", 2000, None)
    box.kill()
    box.start()
    assert brief(drop(box, "three", framed(*MANY))) == ("duplicate", 0, "a/b/one")
    assert (len(stored(box)), [row["name"] for row in box.rows("files")]) == (
        4000,
        ["a/b/one", "two.gz", "a/b/one", "three"],
    )


def test_temporary_names_links_growing_files_and_unfinished_gzip_wait(inbox, tmp_path):
    box = inbox(settle="700ms")
    packed = gzip.compress(framed(*MANY))
    (tmp_path / "secret").write_bytes(framed("secret"))
    (box.inbox / "link").symlink_to(tmp_path / "secret")
    (box.inbox / "a.TMP").write_bytes(framed("temporary"))
    (box.inbox / "empty").touch()
    (box.inbox / "b.gz").write_bytes(packed[:-9])
    with (box.inbox / "growing").open("wb", buffering=0) as file:
        for byte in framed("slow", "slower"):
            file.write(bytes([byte]))
            time.sleep(0.1)
    wait_until(lambda: box.rows("files"))
    assert (stored(box), box.count("files")) == (["slow", "slower"], 1)
    box.wait_for(
        lambda status: status["sources"]["in"]["state"] == "2 waiting; passed over: link (links are not followed)"
    )
    (box.inbox / "b.gz").write_bytes(packed)
    (box.inbox / "a.TMP").rename(box.inbox / "a")
    wait_until(lambda: box.count("files") == 3)
    assert (len(stored(box)), box.rows("rejects")) == (2003, [])


@pytest.mark.parametrize("size", [20, 300, 9001])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_complete_copy_of_a_cut_file_adds_only_the_rest(inbox, pack, size):
    box, whole = inbox(give_up=0), framed(*MANY)
    cut = drop(box, "cut", whole[:size] if pack is bytes else pack(whole[:size])[:-3])
    assert (cut["status"], stored(box)) == ("failed", MANY[: cut["records"]])
    assert wait_until((box.inbox / "failed/cut").exists)
    assert cut["reason"] in (box.inbox / "failed/cut.reason.txt").read_text()
    assert brief(drop(box, "whole", pack(whole))) == ("completed", 2000 - cut["records"], "cut")
    assert stored(box) == MANY


@pytest.mark.parametrize(("name", "size"), [("file", 9001), ("file", 300), ("other", 9001)])
def test_a_cut_copy_after_the_whole_one_adds_nothing(inbox, name, size):
    box = inbox(after="delete")
    drop(box, "file", framed(*MANY))
    wait_until(lambda: not (box.inbox / "file").exists())
    assert brief(drop(box, name, framed(*MANY)[:size])) == ("failed", 0, "file")
    assert stored(box) == MANY


def test_a_damaged_file_gives_its_good_records_and_its_mended_copy_the_rest(inbox):
    box = inbox()
    row = drop(box, "file", framed(*MANY[:700]) + b"\0" + framed(*MANY[700:]))
    assert (brief(row), "has length 1" in row["reason"]) == (("failed", 700, None), True)
    wait_until((box.inbox / "failed/file").exists)
    assert brief(drop(box, "file", framed(*MANY))) == ("completed", 1300, "file")
    assert stored(box) == MANY


@pytest.mark.parametrize("after", ["keep", "move", "delete"])
def test_after_and_odd_names(inbox, after):
    box, name = inbox(after=after), os.fsdecode(b"sub/\xff'\n; --")
    for word in ("a", "b"):
        assert drop(box, name, framed(word))["name"] == "sub/\\xff'\n; --"
        wait_until(lambda: (box.inbox / name).exists() == (after == "keep"))
    box.stop()
    box.start()
    drop(box, "last", framed("c"))
    assert (stored(box), box.count("files")) == (["a", "b", "c"], 3)
    assert sorted(path.read_bytes() for path in box.inbox.glob("done/sub/*")) == [framed("a"), framed("b")] * (
        after == "move"
    )


def test_a_gzip_bomb_meets_the_limit(inbox):
    box = inbox(give_up=0)
    row = drop(box, "bomb", gzip.compress(bytes(200 << 20)))
    assert (row["status"], "expands more than 200 times" in row["reason"], row["size"] <= 64 << 20) == (
        "failed",
        True,
        True,
    )


def test_a_large_file_resumes_after_crashes_and_goes_only_when_durable(appliance, tmp_path):
    ropewalk("simulate", "ipdr", "--records", 150_000, "--out", tmp_path / "stream")
    ropewalk("decode", "ipdr", tmp_path / "stream", "--to", "ipdr-document", "--out", tmp_path / "large.xdr")
    source = {
        "type": "inbox",
        "format": "ipdr",
        "path": str(tmp_path),
        "include": "*.xdr",
        "after": "delete",
        "settle": 0,
    }
    box, seen = appliance(["inbox", "ipdr"], {"in": source}, journal={"max_size": "8MiB"}), 0
    for _ in range(3):
        seen = box.start().wait_for(lambda status, seen=seen: status["journal"]["records"] > seen + 9000)["journal"][
            "records"
        ]
        box.kill()
        assert seen < 150_000 and (tmp_path / "large.xdr").exists()
    box.start().settle(150_000)
    wait_until(lambda: not (tmp_path / "large.xdr").exists())
    box.settle()
    query = "SELECT count(*) AS n, count(DISTINCT sequence) AS different FROM ipdr_docsis_samis_type_1"
    assert box.query(query) == [{"n": 150_000, "different": 150_000}]
    assert [row["status"] for row in box.rows("files")] == ["stored"]
    assert [row["records"] for row in box.rows("ipdr_xdr_document")] == [150_000]


def test_ebm_logs(inbox, tmp_path):
    box = inbox("ebm", definitions=str(MADE_UP))
    ropewalk(
        "simulate", "ebm", "--log-file", "--records", 50, "--start", "2026-03-14T10:00Z", "--out", tmp_path / "log"
    )
    row = drop(box, "A20260314.1000+0000-20260314.1015+0000_EPG1_1_ebmc.20", (tmp_path / "log").read_bytes())
    assert (brief(row), box.rows("rejects")) == (("stored", 52, None), [])
    assert {(row["node"], row["time"][:13]) for row in box.rows("ebm_session_ended")} == {("EPG1", "2026-03-14T10")}


def test_a_wrong_format_is_named(appliance):
    box = appliance(["inbox", "ipdr"], {"in": {"type": "inbox", "format": "ebm", "path": "in"}})
    assert "sources.in.format: no enabled plugin has the format ebm; add ebm to plugins" in box.run("check").stderr


def test_an_upload_that_stalls_for_longer_than_settle_is_finished_later(inbox):
    box, whole = inbox(after="delete"), framed(*MANY)
    (box.inbox / "slow").write_bytes(whole[:9001])
    wait_until((box.inbox / "failed/slow").exists)
    with (box.inbox / "failed/slow").open("ab") as file:
        file.write(whole[9001:])
    wait_until(lambda: stored(box) == MANY and not list(box.inbox.glob("**/slow*")))


def test_gzip_that_fails_its_check_adds_nothing_that_its_good_copy_would_double(inbox):
    box, packed = inbox(), gzip.compress(framed(*MANY), 0)
    assert brief(drop(box, "a.gz", packed.replace(b"word 77", b"ward 77")))[:2] == ("failed", 0)
    drop(box, "a.gz", packed)
    assert stored(box) == MANY


@pytest.mark.parametrize("pause", [len(framed(*MANY[:700])), 9001], ids=["between records", "within one"])
def test_an_open_file_stays_until_it_is_closed(inbox, pause):
    box, whole = inbox(after="delete"), framed(*MANY)
    with (box.inbox / "slow").open("wb", buffering=0) as file:
        file.write(whole[:pause])
        for name in ("x", "y"):
            (box.inbox / name).write_bytes(framed(name))
            wait_until(lambda name=name: not (box.inbox / name).exists())
        file.write(whole[pause:])
    wait_until(lambda: len(stored(box)) >= 2002 and not (box.inbox / "slow").exists())
    assert (sorted(stored(box)), box.rows("rejects")) == (sorted([*MANY, "x", "y"]), [])


def test_zeros_that_were_never_filled_are_no_tickets(inbox):
    box, tickets = inbox("dxt-tickets", version=1, mode=0, give_up=0), [type_1(packets=n) for n in range(1, 9)]
    whole = b"".join(tickets)
    row = drop(box, "copy", whole[: 3 * len(tickets[0]) + 9].ljust(len(whole), b"\0"))
    assert (brief(row), "never to have been filled" in row["reason"]) == (("failed", 3, None), True)
    wait_until((box.inbox / "failed/copy").exists)
    assert brief(drop(box, "copy", whole)) == ("completed", 5, "copy")


def test_a_kept_file_is_remembered_for_as_long_as_it_is_there(inbox):
    box = inbox(remember="1ms")
    drop(box, "log", framed("a", "b"))
    box.stop()
    box.start()
    assert brief(drop(box, "log", framed("a", "b"))) == ("duplicate", 0, "log")
    assert brief(drop(box, "log", framed("a", "b", "c"))) == ("completed", 1, "log")


def test_an_archive_gives_each_file_once_also_when_a_mirror_brings_it_back(inbox):
    box = inbox()
    archive = zipped({"a.xz": lzma.compress(framed("a")), "cut": framed("b", "cc")[:-1], ".hidden": b"?"})
    drop(box, "day.zip", archive)
    wait_until(lambda: box.count("files") == 3 and not (box.inbox / "day.zip").exists())
    (box.inbox / ".coming").write_bytes(archive)
    (box.inbox / ".coming").rename(box.inbox / "day.zip")
    wait_until(lambda: not (box.inbox / "day.zip").exists())
    box.settle()
    rows = [(row["name"], row["status"]) for row in box.rows("files")]
    assert rows == [("day.zip/a.xz", "stored"), ("day.zip/cut", "failed"), ("day.zip", "failed")]
    assert (stored(box), box.count("rejects"), len(list(box.inbox.glob("failed/*")))) == (["a", "b"], 1, 2)


def test_a_second_upload_that_pauses_between_records_doubles_nothing(inbox):
    box, whole, pause = inbox(), framed(*MANY), len(framed(*MANY[:700]))

    def counted(name, least):
        return box.wait_for(lambda status: status["sources"]["in"]["counters"].get(name, 0) >= least)

    (box.inbox / "log").write_bytes(whole)
    counted("files_stored", 1)
    with (box.inbox / "log").open("wb", buffering=0) as file:
        file.write(whole[:pause])
        for number, name in enumerate("xy", 2):
            (box.inbox / name).write_bytes(framed(name))
            counted("files_stored", number)
        file.write(whole[pause:])
    assert counted("files_duplicate", 1)["journal"]["records"] == 2002
