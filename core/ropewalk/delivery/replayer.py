"""Serves the requests that `ropewalk replay` leaves for a sink, one write at a time."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from ropewalk.config.model import Config
from ropewalk.delivery.blame import Blame
from ropewalk.delivery.feed import MAX_BATCH, Feed
from ropewalk.delivery.holds import Holds
from ropewalk.delivery.outlet import Outlet
from ropewalk.delivery.reporter import Reporter
from ropewalk.delivery.tally import Tally
from ropewalk.formats.decoding import still_pending
from ropewalk.journal.store import Store
from ropewalk.model.arrays import Ints
from ropewalk.model.chunks import Chunk


@dataclass(frozen=True)
class Replayer:
    """A request with `last` sends a stretch of the journal again. One without it decodes the held rejects again."""

    config: Config
    store: Store
    feed: Feed
    blame: Blame
    reporter: Reporter

    def serve(self, holds: Holds, outlet: Outlet) -> bool:
        """Takes the oldest request one step further, and says whether there was any."""
        found = holds.next_request()
        if not found:
            return False
        id, request = found
        outlet.flush(force=True)
        chunks, positions = self._next_chunks(request, holds, outlet)
        if chunks:
            chunks = chunks[: self.blame.together([each.id for each in chunks])]
            request |= self._write(request, chunks, positions, holds, outlet)
        holds.update_request(id, request | {"held": holds.count}, done=not chunks)
        return True

    def _next_chunks(
        self, request: dict[str, Any], holds: Holds, outlet: Outlet
    ) -> tuple[list[Chunk], dict[str, Ints] | None]:
        """With held rejects come their positions in each chunk."""
        if "last" in request:
            until = min(request["last"], outlet.cursor.chunk)
            return [each.chunk for each in self.store.read(request["after"], MAX_BATCH, until)], None
        held, damaged = holds.after(request["after"], MAX_BATCH)
        if damaged:
            self.reporter.log.error("%d held rejects are damaged, and cannot be replayed", damaged)
            self.reporter.count("damaged_rejects", damaged)
        return [each.chunk for each in held], {each.chunk.id: each.positions for each in held}

    def _write(
        self,
        request: dict[str, Any],
        chunks: list[Chunk],
        positions: dict[str, Ints] | None,
        holds: Holds,
        outlet: Outlet,
    ) -> dict[str, Any]:
        """Returns the request's progress."""
        if "rows" not in request:
            self.feed.pause()
            self.config.forget_formats()
        decoded = self.feed.decode(chunks, outlet.sink, replay=positions, repeat=positions is None)
        # Rows that are sent again are there already, so a sink that refuses them now has nothing to wait for.
        holding = positions is not None or chunks[0].id not in self.blame.refused
        if positions is None and self.blame.refused_rows:
            for chunk in chunks:
                if chunk.id in decoded.pending:
                    decoded.pending[chunk.id] = still_pending(holds.positions_of(chunk), decoded.pending[chunk.id])
        outlet.write(chunks, decoded, outlet.cursor, holding=holding)
        outlet.flush(force=True)
        total = Tally(request.get("rows", 0), Counter(request.get("rejects", {})))
        total.add(decoded.row_count, decoded.reasons, {})
        return total.report() | {"after": chunks[-1].number if positions is None else chunks[-1].id}
