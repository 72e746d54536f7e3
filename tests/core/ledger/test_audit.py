"""`ropewalk audit` on a real daemon."""

import io
import json
import tarfile
from urllib.request import urlopen

import pytest

from helpers.words import framed
from releases.frozen import RELEASES
from ropewalk.ledger.reading import totals


def archive_of(name, data):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as tar:
        member = tarfile.TarInfo(name)
        member.size = len(data)
        tar.addfile(member, io.BytesIO(data))
    return packed.getvalue()


def test_repeated_files_are_duplicates_in_the_command_the_console_and_the_metrics(appliance):
    inbox = {"type": "inbox", "format": "words", "path": "inbox", "settle": 0, "poll": "50ms"}
    box = appliance(["words", "inbox", "console"], {"in": inbox}, services={"console": {"listen": "127.0.0.1:0"}})
    (box.folder / "inbox").mkdir()
    box.start()
    first, packed = framed("a", "b", "c"), archive_of("inner", framed("x", "y"))
    files = {"first": first, "same": first, "longer": first + framed("d"), "one.tgz": packed, "two.tgz": packed}
    for name, data in files.items():
        (box.folder / "new").write_bytes(data)
        (box.folder / "new").rename(box.folder / "inbox" / name)
        box.wait_for(lambda _, name=name: name in {row["name"] for row in box.rows("files")})
    address = box.wait_for(lambda status: status["services"]["console"]["address"])["services"]["console"]["address"]
    box.settle()
    with urlopen(f"{address}api/ledger") as page, urlopen(f"{address}metrics") as metrics:
        assert [(line["received"], line["balances"]) for line in json.load(page)["lines"]] == [(14, True)]
        assert b'ropewalk_ledger_records{count="duplicate",sink="db",source="in"} 8.0' in metrics.read()
    box.kill()

    done = box.run("audit", "--by", "origin", "--json", "--verify")
    assert done.returncode == 0, done.stdout + done.stderr
    rows = [json.loads(line) for line in done.stdout.splitlines()]
    found = {row["origin"]: (row["stored"], row["duplicate"]) for row in rows if row["source"]}
    assert found == {"first": (3, 0), "same": (0, 3), "longer": (1, 3), "one.tgz/inner": (2, 0), "two.tgz": (0, 2)}
    assert {row["table"]: row["rows"] for row in rows if not row["source"]}["words"] == 6


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_a_release_with_no_ledger_has_an_opening_balance_before_its_first_start(release, tmp_path):
    rows = totals(release.unpack(tmp_path) / "state", ["db"])
    assert all(row["balances"] for row in rows)
    assert sum(row["received"] for row in rows) == release.expected["journal_records"]
    assert sum(row["rejected"] for row in rows) == release.expected["rows"]["rejects"]["stored"]
    assert {row["opening"] for row in rows if row["stored"]} == {True}
    assert {row["opening"] for row in rows if row["waiting"]} == {False}
    assert not list(tmp_path.rglob("ledger.db"))
