"""What needs the operator's attention. Any part of the status may list some under the key `concerns`."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Concern:
    """One problem, as `status` and `check` show it."""

    text: str
    """One plain sentence that names its subject."""
    advice: str
    """What to do about it."""
    critical: bool = False
    """Records are being lost or are not being collected."""

    def about(self, subject: str) -> "Concern":
        """For a concern of a part that does not know its own name, such as `Sink db`."""
        return replace(self, text=f"{subject}: {self.text}")

    def report(self) -> dict[str, Any]:
        return asdict(self)


def concerns_in(status: Mapping[str, Any]) -> Iterator[Concern]:
    """Those that the parts of a status have listed, at any depth."""
    for key, value in status.items():
        # A source, peer or counter may have this name too, and is no list.
        if key == "concerns" and isinstance(value, list):
            yield from (Concern(**each) for each in value)
        elif isinstance(value, Mapping):
            yield from concerns_in(value)
