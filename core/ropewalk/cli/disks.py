"""The lines of `ropewalk status` about disks."""

from collections.abc import Iterator, Mapping
from typing import Any

from ropewalk.ground.wording import size_text


def disk_lines(disks: Mapping[str, Any]) -> Iterator[str]:
    for mount, disk in disks.items():
        growth, days = disk["growth_bytes_per_day"], disk["days_until_full"]
        words = [f"{size_text(disk['free_bytes'])} free of {size_text(disk['size_bytes'])}"]
        if growth is None:
            words.append("growth a day is known after an hour")
        else:
            words.append(f"{'shrinks' if growth < 0 else 'grows'} {size_text(abs(growth))} a day")
        if days is not None:
            words.append(f"full in {days:,.{0 if days >= 10 else 1}f} days" if days else "no room left")
        yield f"disk {mount} ({', '.join(disk['holds'])}): {', '.join(words)}"
