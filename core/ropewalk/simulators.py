"""What a simulator provides."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from ropewalk.clock import Clock
from ropewalk.options import Options as BaseOptions


class Simulator:
    """Plays the other end of a format. Its options are the flags of `ropewalk simulate NAME`."""

    name: ClassVar[str]
    Options: ClassVar[type[BaseOptions]] = BaseOptions

    def __init__(self, options: Any, clock: Clock | None = None) -> None:
        self.options = options
        self.clock = clock or Clock()

    def run(self) -> str:
        """Plays until it is done, and returns a line that says what it did."""
        raise NotImplementedError

    @classmethod
    def demo_source(cls, folder: Path) -> tuple[str, Mapping[str, Any]] | None:
        """The name and configuration of the source that this plays against in `ropewalk demo`."""
        return None

    @classmethod
    def demo_options(cls, folder: Path, address: str | None) -> Mapping[str, Any]:
        """Its own options there, given where that source listens."""
        return {}
