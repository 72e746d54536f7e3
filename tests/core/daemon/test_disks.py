"""The growth of disks, with made-up disks and a driven clock."""

import threading
from pathlib import Path

import pytest
import yaml

from ropewalk.cli.disks import disk_lines
from ropewalk.config.model import Config
from ropewalk.daemon import disks
from ropewalk.daemon.disks import Disks, Usage, disks_at_rest, usage_at
from ropewalk.daemon.growth import growth_a_day, with_sample
from ropewalk.testing import ManualClock, wait_until

HOUR, DAY, GIB = 3600, 86400, 1 << 30


def growth(used, hours):
    samples = []
    for now in range(0, hours * HOUR + 1, 900):
        samples = with_sample(samples, now, used(now))
    assert len(samples) <= 8 * 96 + 1
    return growth_a_day(samples)


@pytest.mark.parametrize(
    ("used", "hours", "expected"),
    [
        (lambda now: now, 0, None),
        (lambda now: now, 1, DAY),
        (lambda now: now, 240, DAY),
        (lambda now: -now, 48, -DAY),
        pytest.param(lambda now: now % DAY, 100, 0, id="emptied each night"),
        pytest.param(lambda now: now + GIB * (now > 95 * HOUR), 100, DAY, id="one large copy"),
        pytest.param(lambda now: now - GIB * (now > 95 * HOUR), 100, DAY, id="one clean-up"),
        pytest.param(lambda now: now + 9 * max(now - 150 * HOUR, 0), 174, 10 * DAY, id="faster since yesterday"),
        pytest.param(lambda now: GIB * (now // DAY), 100, GIB, id="one delivery a day"),
    ],
)
def test_growth_a_day(used, hours, expected):
    assert growth(used, hours) == expected


@pytest.mark.parametrize("jump", [-400 * DAY, 400 * DAY])
def test_samples_from_before_a_jump_of_the_clock_go(jump):
    assert with_sample([(0, 5), (HOUR, 6)], jump, 7) == [(jump, 7)]


def test_a_place_that_is_not_made_yet_is_on_its_parents_disk(tmp_path):
    usage = usage_at(tmp_path / "not" / "yet")
    assert (usage.device, Path(usage.mount).is_mount()) == (tmp_path.stat().st_dev, True)


@pytest.fixture
def config(tmp_path):
    (tmp_path / "state").mkdir()
    values = {
        "state_dir": "state",
        "journal": {"min_free": "1GiB"},
        "plugins": ["csv", "inbox", "ipdr"],
        "sources": {"drop": {"type": "inbox", "format": "ipdr", "path": "/big/in"}},
        "sinks": {"near": {"type": "csv", "path": "near"}, "far": {"type": "csv", "path": "/big/far"}},
    }
    (tmp_path / "ropewalk.yaml").write_text(yaml.safe_dump(values))
    return Config.load(tmp_path / "ropewalk.yaml")


def test_days_until_full_outlive_a_restart_and_few_are_a_concern(config, monkeypatch):
    clock = ManualClock()

    def usage(place):
        used = int(2 * GIB * clock.monotonic() / DAY)
        device, mount, size = (2, "/big", 202 * GIB) if place.is_relative_to("/big") else (1, "/", 13 * GIB)
        return Usage(device, mount, size, min(used, size), max(size - used, 0))

    monkeypatch.setattr(disks, "usage_at", usage)
    for _ in range(5):
        watcher = Disks(config, clock)
        watcher.look()
        report = watcher.report()
        assert report == disks_at_rest(config.state_dir, GIB)
        clock.advance(6 * HOUR)
    assert list(disk_lines(report)) == [
        "disk / (the state directory, sink near): 11 GiB free of 13 GiB, grows 2 GiB a day, full in 5.0 days",
        "disk /big (sink far, source drop): 200 GiB free of 202 GiB, grows 2 GiB a day, full in 100 days",
    ]
    (concern,) = report["/"]["concerns"]
    assert ("full in about 5 days" in concern["text"], concern["critical"], report["/big"]["concerns"]) == (
        True,
        False,
        [],
    )
    clock.advance(200 * DAY)
    watcher.look()
    assert [each["critical"] for each in watcher.report()["/big"]["concerns"]] == [True]


def test_a_disk_that_hangs_and_damaged_samples_stop_nothing(config, monkeypatch):
    (config.state_dir / "disks.json").write_text("{")
    answer, asked = threading.Event(), []

    def usage(place):
        if place.is_relative_to("/big"):
            asked.append(place)
            answer.wait(30)
        return usage_at(config.state_dir)

    monkeypatch.setattr(disks, "usage_at", usage)
    monkeypatch.setattr(disks, "_PATIENCE", 0.2)
    watcher = Disks(config, ManualClock())
    try:
        watcher.look()
        wait_until(lambda: watcher.look() or len(next(iter(watcher.report().values()), {}).get("holds", ())) == 2)
    finally:
        answer.set()
    assert [disk["holds"] for disk in watcher.report().values()] == [["the state directory", "sink near"]]
    assert len(asked) == len(set(asked))
