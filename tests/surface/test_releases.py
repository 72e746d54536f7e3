"""What each release made public is still there, and compatible. docs/compatibility.md has the rules."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from surface.compatibility import breaks

HERE = Path(__file__).parent
RELEASES = sorted(HERE.glob("*.json"))


@pytest.fixture(scope="module")
def today():
    done = subprocess.run([sys.executable, HERE / "listing"], capture_output=True, text=True, timeout=170)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_first_release_is_listed():
    assert HERE / "f2b47a1.json" in RELEASES


@pytest.mark.parametrize("listing", RELEASES, ids=lambda path: path.stem)
def test_a_program_written_against_the_release_keeps_working(today, listing):
    released = json.loads(listing.read_text())
    for path in HERE.glob("corrections/*.json"):
        for column in json.loads(path.read_text()).keys() & released.keys():
            released[column].pop("unit", None)
    found = breaks(released, today)
    assert not found, "\n".join([f"These changes break programs written against {listing.stem}:", *found])
