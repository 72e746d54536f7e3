"""Log lines on standard error. Text from the wire cannot break a line, and repeats are held back."""

import json
import logging
import re
import time

_QUIET = 60
_BURST = 10
_MAX_KINDS = 4096


def printable(text: str) -> str:
    """Text for one line of a terminal or a log."""
    return re.sub(r"[^ -~]", lambda found: found[0] if found[0].isprintable() else ascii(found[0])[1:-1], text)


class _Repeats(logging.Filter):
    """Lets each kind of message through a few times a minute, and then says how many it held back."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[tuple[str, str, int], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno <= logging.DEBUG:
            return True
        kind, now = (record.name, record.pathname, record.lineno), time.monotonic()
        since, count = self._seen.get(kind, (now, 0))
        if now - since > _QUIET:
            record.held_back = max(count - _BURST, 0)
            since, count = now, 0
        if len(self._seen) >= _MAX_KINDS:
            self._seen.clear()
        self._seen[kind] = since, count + 1
        return count < _BURST or getattr(record, "always", False)


class _Lines(logging.Formatter):
    def __init__(self, stamped: bool) -> None:
        super().__init__()
        self._stamped = stamped

    def format(self, record: logging.LogRecord) -> str:
        message = printable(record.getMessage())
        if held := getattr(record, "held_back", 0):
            message += f" ({held} more like this were held back)"
        if record.exc_info:
            message += "".join(f"\n  {printable(line)}" for line in self.formatException(record.exc_info).split("\n"))
        if not self._stamped:
            return f"{record.levelname.lower()}: {message}"
        name = record.name.removeprefix("ropewalk.")
        return f"{_stamp(record)} {record.levelname:<7} {name}: {message}"


class _Objects(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {"time": _stamp(record), "level": record.levelname.lower()}
        line |= {"logger": record.name.removeprefix("ropewalk."), "message": record.getMessage()}
        if held := getattr(record, "held_back", 0):
            line["held_back"] = held
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line)


def _stamp(record: logging.LogRecord) -> str:
    return f"{time.strftime('%Y-%m-%dT%H:%M:%S', time.gmtime(record.created))}.{int(record.msecs):03}Z"


ALWAYS = {"always": True}
"""As `extra`, for a message whose number is bounded already."""


def set_up(level: str = "info", *, stamped: bool = True, format: str = "text") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Objects() if format == "json" else _Lines(stamped))
    handler.addFilter(_Repeats())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("ropewalk").setLevel(level.upper())
