"""Refuses a small compressed file that unpacks to a flood of tiny records. The limit on bytes does not see those."""

from collections.abc import Iterable, Iterator

from ropewalk.formats.framing import Framer
from ropewalk.formats.unpacking import Expansion, TooLarge

FREE_RECORDS = 100_000
TINY = 24
"""Bytes for each record, on average."""

_SLICE = 1 << 16


class Pacer:
    """One for each file, shared by all that the file holds."""

    def __init__(self, expansion: Expansion) -> None:
        self._expansion = expansion
        self._effort, self._bytes = 0.0, 0
        self.refused = False

    def paced(self, framer: Framer, blocks: Iterable[bytes]) -> Iterator[bytes]:
        """The same bytes, for the caller to feed to `framer`. Raises `TooLarge` in place of the first too many."""
        for block in blocks:
            dense = self._expansion.is_dense
            step = _SLICE if dense else max(len(block), 1)
            for at in range(0, len(block), step):
                if dense and self._effort > max(FREE_RECORDS, self._bytes / TINY):
                    self.refused = True
                    raise TooLarge(
                        f"it has over {FREE_RECORDS} tiny records and expands more than "
                        f"{self._expansion.max_ratio / 10:g} times, which is the limit for those"
                    )
                part, before = block[at : at + step], framer.effort
                yield part
                self._effort += framer.effort - before
                self._bytes += len(part)
                if framer.broken:
                    return
