"""A node's time zone as an option gives it: an offset from UTC in seconds, or the name of a zone."""

from datetime import datetime, timedelta
from typing import Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BeforeValidator

from ropewalk.ground.options import parse_utc_offset

_DAY = 86400
_LAST = 7000 * 365 * _DAY
"""Later than any true time, and early enough for `datetime`."""


def _parse(value: Any) -> int | str:
    try:
        return parse_utc_offset(value)
    except ValueError as error:
        names = {name.lower(): name for name in available_timezones()}
        if name := names.get(str(value).strip().lower()):
            return name
        raise ValueError(f"{error}, or name a zone, like Europe/Stockholm") from None


TimeZone = Annotated[int | str, BeforeValidator(_parse)]
"""An offset from UTC in seconds, or the IANA name of a zone."""


def offsets_at(zone: int | str, local: int) -> list[int]:
    """The zone's offset in seconds when its clocks show `local`, which is in seconds since 1970.

    There are two in the hour that comes twice or is left out: those before and after the clocks change.
    """
    if isinstance(zone, int):
        return [zone]
    shown = datetime(1970, 1, 1, tzinfo=ZoneInfo(zone)) + timedelta(seconds=min(max(local, _DAY), _LAST))
    offsets = (shown.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return list(dict.fromkeys(int(each.total_seconds()) for each in offsets))
