"""`ropewalk status --nagios`: the output and the exit status of a monitoring plugin."""

from collections.abc import Iterator, Mapping
from typing import Any

CODES = {"ok": 0, "warning": 1, "critical": 2}
UNKNOWN = 3


def _plain(text: str) -> str:
    """Nagios takes whatever follows a bar for measurements."""
    return text.replace("|", "/")


def unknown_line(why: str) -> str:
    return _plain(f"UNKNOWN - {'; '.join(why.splitlines())}")


def nagios_lines(status: Mapping[str, Any]) -> Iterator[str]:
    """Many monitors show only the first line, so that names the worst problem too."""
    health, journal = status["health"], status["journal"]
    problems = health["problems"]
    figures = [f"problems={len(problems)}"]
    if journal:
        figures += [f"records={journal['records']}c", f"journal={journal['bytes']}B;;;0;{journal['max_bytes']}"]
    figures += [f"lag_{name}={sink['lag']['seconds']:.0f}s" for name, sink in status["sinks"].items()]
    worst = f". {problems[0]['text']}" if problems else ""
    yield f"{health['level'].upper()} - {_plain(health['summary'] + worst)} | {' '.join(figures)}"
    yield from (_plain(f"{each['text']} {each['advice']}") for each in problems)
