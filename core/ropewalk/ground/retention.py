"""How long a store keeps its data, and how large it may grow. Deleting cannot be undone, so doubt deletes nothing."""

import logging
import math
import re
from contextlib import suppress
from datetime import date
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainValidator

from ropewalk.ground.clock import Clock
from ropewalk.ground.concerns import Concern
from ropewalk.ground.options import Options, parse_duration, parse_size
from ropewalk.ground.storage import sealed, unsealed, write_atomically
from ropewalk.ground.versions import StoredFormat

log = logging.getLogger("ropewalk.retention")

_DAY = 86400
_MONTHS = dict.fromkeys(["mo", "mon", "mos", "month", "months"], 1) | dict.fromkeys(
    ["y", "yr", "yrs", "year", "years"], 12
)
_LONGEST = 1000 * 366 * _DAY
_NUMBER = r"\d+(?:\.\d+)?"
_LEAST_BARE_SIZE = 1 << 16
_CLOCK_FORMAT = StoredFormat()
_BELIEVED_JUMP = 3600
_PROBATION = _DAY
_SAVE_EVERY = 600


class UnclearAge(float):
    """An age whose spelling could mean two things. As a number it is the longer one, in seconds."""

    text: str
    readings: tuple[str, str]
    """The shorter and the longer, each spelled so that it can mean nothing else."""

    @classmethod
    def of(cls, text: str, shorter: str, longer: str) -> Self:
        age = cls(parse_age(longer))
        age.text, age.readings = text, (shorter, longer)
        return age

    def __eq__(self, other: object) -> bool:
        """A reload must see a change when `6M` becomes `6 months`."""
        return isinstance(other, UnclearAge) and self.readings == other.readings

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.readings)

    def concern(self, key: str, effect: str) -> Concern:
        shorter, longer = self.readings
        return Concern(
            f"`{key}: {self.text}` could mean {shorter} or {longer}, so {effect}.",
            f"Write `{longer}` or `{shorter}` in place of `{self.text}`, then run `ropewalk reload`.",
        )


def _days_in(months: float) -> float:
    """The most that so many months in a row can have, so that nothing goes before its day in the calendar."""
    cycles, rest = divmod(int(months), 48)

    def first(month: int) -> date:
        return date(2000 + month // 12, month % 12 + 1, 1)

    return 1461 * cycles + max((first(start + rest) - first(start)).days for start in range(48)) + 31 * (months % 1)


def parse_age(value: Any) -> float:
    """Seconds. Unlike a duration it takes months, years and `forever`, and may be an `UnclearAge`."""
    if isinstance(value, UnclearAge):
        return value
    written = str(value).strip()
    text = written.lower()
    if text == "forever":
        return math.inf
    if re.fullmatch(_NUMBER, text):
        return UnclearAge.of(written, f"{text} seconds", f"{text} days") if float(text) else 0.0
    fault = ValueError(f"{value!r} is not an age; write it like 12h, 30d, 6 months, 1y or forever")
    if not re.fullmatch(rf"({_NUMBER}\s*[a-z]+\s*)+", text):
        raise fault
    parts = re.findall(rf"({_NUMBER})\s*([a-z]+)", text)
    try:
        short = [parse_duration(number + unit) for number, unit in parts if unit not in _MONTHS]
    except ValueError:
        raise fault from None
    units = [unit for _, unit in parts]
    for at, (number, unit) in enumerate(parts):
        # Units run from long to short, so the `m` of 1h30m or of 5m30s is not months.
        is_settled = any(each not in _MONTHS for each in units[:at]) or any(each[0] == "s" for each in units[at:])
        if unit in ("m", "ms") and float(number) and not is_settled:
            words = ["".join(part) for part in parts]
            shorter, longer = (
                " ".join([*words[:at], f"{number} {word}", *words[at + 1 :]])
                for word in ("minutes" if unit == "m" else "milliseconds", "months")
            )
            return UnclearAge.of(written, shorter, longer)
    return sum(short) + _DAY * _days_in(sum(float(number) * _MONTHS.get(unit, 0) for number, unit in parts))


def parse_holding_time(value: Any) -> float:
    """For what the core itself holds. It is always finite, and an unclear one is used as its longer reading."""
    if str(value).strip().endswith("ms"):
        return parse_duration(value)
    return min(parse_age(value), _LONGEST)


def _positive_age(value: Any) -> float:
    if not (age := parse_age(value)):
        raise ValueError(f"{value!r} would keep nothing; to keep everything, write forever")
    return age


def _for_every_table(value: Any) -> Any:
    return value if isinstance(value, dict) else {} if value is None else {"*": value}


def _bound(value: Any) -> int:
    if not (size := parse_size(value)):
        raise ValueError(f"{value!r} would keep nothing; for no limit, take the key out")
    if size < _LEAST_BARE_SIZE and re.fullmatch(_NUMBER, str(value).strip()):
        raise ValueError(f"{value!r} has no unit, and would mean bytes; write it like 500MB or 10GiB")
    return size


Age = Annotated[float, PlainValidator(_positive_age)]
HoldingTime = Annotated[float, PlainValidator(parse_holding_time)]


class Retention(Options):
    """The options of a store that can delete its oldest data. Go by `keep_of` and `size_limit`, not by the fields."""

    keep: Annotated[dict[str, Age], BeforeValidator(_for_every_table)] = Field(default_factory=dict)
    """DELETES what is older than this, such as 30d, 6 months or 1y; or such ages by table pattern. Default: forever."""
    max_size: Annotated[int, BeforeValidator(_bound)] | None = None
    """DELETES the oldest data while the store is larger than this, such as 50GB, whatever `keep` says."""

    def keep_of(self, table: str) -> float | None:
        """Seconds until this table's data goes, by the first pattern that matches. None if it stays."""
        age = next((age for pattern, age in self.keep.items() if fnmatchcase(table, pattern)), math.inf)
        return age if _deletes(age) else None

    @property
    def shortest_keep(self) -> float | None:
        """None if nothing goes by its age."""
        return min(filter(_deletes, self.keep.values()), default=None)

    @property
    def size_limit(self) -> int | None:
        """`max_size`, unless a `keep` is unclear."""
        return None if any(isinstance(age, UnclearAge) for age in self.keep.values()) else self.max_size

    @property
    def deletes(self) -> bool:
        return self.shortest_keep is not None or self.size_limit is not None

    def concerns(self) -> list[Concern]:
        found = super().concerns()
        for pattern, age in self.keep.items():
            if isinstance(age, UnclearAge):
                effect = "nothing is deleted" + (f" from {pattern}" if pattern != "*" else "")
                found.append(age.concern("keep", effect + (", and max_size is not applied" if self.max_size else "")))
        if self.max_size is None and "*" not in self.keep:
            text = (
                f"`keep` covers only {', '.join(self.keep)} and there is no `max_size`, so the other tables grow"
                if self.keep
                else "The store has no `keep` and no `max_size`, so it grows"
            )
            advice = (
                'Add `"*": 1y` as the last pattern of `keep`, or set `max_size: 50GB`, with your own figures.'
                ' If you make room yourself, add `"*": forever`.'
                if self.keep
                else "Set `keep: 1y` or `max_size: 50GB`, with your own figures, to delete the oldest data."
                " If you make room yourself, set `keep: forever`."
            )
            found.append(Concern(f"{text} until its disk is full.", advice))
        return found


def _deletes(age: float) -> bool:
    return math.isfinite(age) and not isinstance(age, UnclearAge)


class RetentionClock:
    """The time that `keep` goes by. A clock that jumps over an hour ahead is believed only after a day of running.

    With a `file` to remember the time in, that also holds for a jump while the collector was stopped.
    """

    def __init__(self, clock: Clock, file: Path | None = None) -> None:
        self._clock, self._file = clock, file
        self._ticked = self._save_at = clock.monotonic()
        self._time, self._doubted, self._warned = clock.time(), 0.0, False
        with suppress(OSError):
            if file and (saved := unsealed(file.read_bytes(), _CLOCK_FORMAT, file)):
                self._time, self._doubted = saved["time"], saved["doubted"]

    def time(self) -> float:
        now, ticked = self._clock.time(), self._clock.monotonic()
        passed, self._ticked = ticked - self._ticked, ticked
        self._time += passed
        self._doubted += passed if self._warned else 0
        if now <= self._time + _BELIEVED_JUMP or self._doubted >= _PROBATION:
            self._time, self._doubted, self._warned = now, 0.0, False
        elif not self._warned:
            self._warned = True
            log.warning(
                "the clock is %.1f days further on than expected, after a stop or a jump. In case it is wrong,"
                " `keep` leaves that time out for a day",
                (now - self._time) / _DAY,
            )
        if self._file and ticked >= self._save_at:
            self._save_at = ticked + _SAVE_EVERY
            with suppress(OSError):  # A full disk must not stop the deleting.
                values = {"time": self._time, "doubted": self._doubted}
                write_atomically(self._file, sealed(_CLOCK_FORMAT, values).encode())
        return self._time
