import pytest
from pydantic import ValidationError

from helpers.commands import ropewalk
from ropewalk.api import Retention, RetentionClock
from ropewalk.config.model import Config, RejectOptions
from ropewalk.testing import ManualClock

DAY = 86400


@pytest.mark.parametrize(
    ("keep", "seconds"),
    [
        ("30d", 30 * DAY),
        ("90 min", 5400),
        ("1h30m", 5400),
        ("5m30s", 330),
        ("1 month", 31 * DAY),
        ("6 Months", 184 * DAY),  # July to December.
        ("1y", 366 * DAY),
        ("12mo", 366 * DAY),
        ("1y 2d", 368 * DAY),
        ("7 years", 2557 * DAY),
        ("forever", None),
    ],
)
def test_a_clear_age(keep, seconds):
    options = Retention(keep=keep)
    assert (options.keep_of("t"), options.concerns()) == (seconds, [])


@pytest.mark.parametrize(
    ("keep", "shorter", "longer"),
    [
        ("6M", "6 minutes", "6 months"),
        ("6 m", "6 minutes", "6 months"),
        ("6ms", "6 milliseconds", "6 months"),
        ("1y6m", "1y 6 minutes", "1y 6 months"),
        ("6m15d", "6 minutes 15d", "6 months 15d"),
        (30, "30 seconds", "30 days"),
    ],
)
def test_an_unclear_age_deletes_nothing_and_both_hints_work(keep, shorter, longer):
    options = Retention(keep=keep, max_size="1GB")
    assert (options.keep_of("t"), options.size_limit, options.deletes) == (None, None, False)
    (concern,) = options.concerns()
    assert f"{shorter} or {longer}" in concern.text
    assert options == Retention(keep=keep, max_size="1GB")
    for reading in (shorter, longer):
        mended = Retention(keep=reading, max_size="1GB")
        assert f"`{reading}`" in concern.advice
        assert (mended.deletes, mended.concerns(), mended == options) == (True, [], False)


def test_an_unclear_pattern_is_not_passed_over_for_the_next():
    options = Retention(keep={"ipdr_*": "6M", "*": "7d"})
    assert (options.keep_of("ipdr_usage"), options.keep_of("files")) == (None, 7 * DAY)


@pytest.mark.parametrize(
    ("options", "warns"),
    [({}, 1), ({"keep": {"a*": "1d"}}, 1), ({"keep": {"a*": "1d", "*": "forever"}}, 0), ({"max_size": "1GB"}, 0)],
)
def test_a_store_with_no_bound_is_a_concern(options, warns):
    assert ["until its disk is full" in each.text for each in Retention(**options).concerns()] == [True] * warns


@pytest.mark.parametrize(
    "options",
    [{"keep": 0}, {"keep": "0m"}, {"keep": "-1d"}, {"keep": "3 moons"}, {"max_size": 500}, {"max_size": "0GB"}],
)
def test_what_makes_no_sense_is_refused(options):
    with pytest.raises(ValidationError):
        Retention(**options)


@pytest.mark.parametrize("restart", [False, True])
def test_a_jump_ahead_is_believed_only_after_a_day(tmp_path, restart):
    clock = ManualClock()
    wary = RetentionClock(clock, tmp_path / "clock")
    start = wary.time()
    clock.epoch += 1000 * DAY
    for half in (0, 1):
        wary = RetentionClock(clock, tmp_path / "clock") if restart else wary
        assert wary.time() == start + half * DAY / 2
        clock.advance(DAY / 2)
        last = wary.time()
    assert last == clock.time()


def test_rejects_cannot_be_kept_for_no_time():
    with pytest.raises(ValidationError):
        RejectOptions(keep=0)


def test_the_journal_and_the_rejects_go_by_the_longer_reading(tmp_path):
    (path := tmp_path / "ropewalk.yaml").write_text("journal: {keep: 30}\nrejects: {keep: 6M}")
    config = Config.load(path)
    assert (float(config.settings.journal.keep), float(config.settings.rejects.keep)) == (30 * DAY, 184 * DAY)
    assert [each.text for each in config.concerns if "keep" in each.text] == [
        "`journal.keep: 30` could mean 30 seconds or 30 days, so the longer is used.",
        "`rejects.keep: 6M` could mean 6 minutes or 6 months, so the longer is used.",
    ]


@pytest.mark.parametrize(("flags", "status"), [([], 2), (["--before-start"], 0)])
def test_check_refuses_an_unclear_keep_but_does_not_stop_a_start(tmp_path, flags, status):
    (path := tmp_path / "ropewalk.yaml").write_text("plugins: [sqlite]\nsinks: {db: {type: sqlite, keep: 6M}}")
    done = ropewalk("check", "-c", path, "--state-dir", tmp_path, *flags)
    assert (done.returncode, "6 minutes or 6 months" in done.stdout) == (status, True)
