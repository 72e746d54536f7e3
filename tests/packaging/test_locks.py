"""The lock files that the .deb is built from. When one of these fails, run `make lock`."""

import re
import runpy
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
DECLARED = {
    "runtime": runpy.run_path(str(ROOT / "tests/packaging/declared.py"))["requirements"](),
    "build": [
        Requirement(each) for each in tomllib.loads((ROOT / "pyproject.toml").read_text())["build-system"]["requires"]
    ],
}


@pytest.mark.parametrize("lock", DECLARED)
def test_a_lock_has_only_hashed_versions_and_satisfies_what_we_declare(lock):
    text = (ROOT / f"packaging/{lock}.lock").read_text()
    lines = [line for line in text.replace("\\\n", "").splitlines() if not line.startswith("#")]
    pins = [re.fullmatch(r"([\w-]+)==([\w.]+)(?: +--hash=sha256:[0-9a-f]{64})+", line) for line in lines]
    assert all(pins) and "://" not in text
    locked = dict(pin.groups() for pin in pins)
    assert DECLARED[lock]
    for need in DECLARED[lock]:
        assert locked[canonicalize_name(need.name)] in need.specifier, need
