"""Runs a format in this process, the way that the daemon would."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

from ropewalk.config.faults import checked
from ropewalk.formats.base import Format
from ropewalk.formats.decoding import Decoder
from ropewalk.formats.framing import Origin
from ropewalk.model.chunks import Chunk
from ropewalk.plugins.registry import Registry
from ropewalk.sinks.values import json_rows
from ropewalk.testing.clock import ManualClock

Tables = defaultdict[str, list[dict[str, Any]]]


def load_format(format: str | type[Format] | Format, **options: Any) -> Format:
    if isinstance(format, Format):
        return format
    found: type[Format] = Registry().find("formats", format) if isinstance(format, str) else format
    return found(checked(found.Options, options, Path.cwd()))


def decode_bytes(
    format: str | type[Format] | Format,
    data: bytes,
    cuts: Iterable[int] = (),
    origin: Origin | str = "test",
    **options: Any,
) -> Tables:
    """The rows of each table, as JSON would show them. The framer gets the data in parts, cut at `cuts`."""
    loaded = load_format(format, **options)
    origin = Origin(origin, clock=ManualClock()) if isinstance(origin, str) else origin
    framer = loaded.framer(origin)
    edges = [0, *sorted({cut for cut in cuts if 0 < cut < len(data)}), len(data)]
    pieces = [piece for at, end in pairwise(edges) for piece in framer.feed(data[at:end])]
    now = int(1000 * origin.clock.time())
    chunks = [Chunk("0" * 32, 0, "test", loaded.name, origin.name, now, piece) for piece in pieces + framer.finish()]
    # Through the stored form, so that a context that the journal could not keep fails here too.
    chunks = [Chunk.restore(number, chunk.head(), chunk.piece.data) for number, chunk in enumerate(chunks, 1)]
    tables: Tables = defaultdict(list)
    for batch in Decoder(lambda _: loaded).decode(chunks).batches:
        tables[batch.table] += json_rows(batch.rows)
    return tables
