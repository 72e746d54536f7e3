"""`ropewalk decode`: files through a framer and the decoder to a sink, with no journal."""

import logging
import os
import re
import select
import signal
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from tqdm import tqdm

from ropewalk.cli.one_table import OneTable, compression_named
from ropewalk.cli.pairs import from_pairs
from ropewalk.formats.base import Format
from ropewalk.formats.captures.streams import Capture
from ropewalk.formats.decoding import Decoder, TableFilter
from ropewalk.formats.framing import Memory
from ropewalk.formats.layout.text import to_text
from ropewalk.formats.offline import captured_chunks, chunks_in
from ropewalk.formats.unpacking import Expansion, content_of
from ropewalk.ground import logs
from ropewalk.ground.errors import RopewalkError, Unavailable, Unwritable, explain
from ropewalk.model.chunks import Chunk
from ropewalk.plugins.registry import Registry
from ropewalk.sinks.base import Sink, SinkContext
from ropewalk.sinks.privacy import Privacy
from ropewalk.sinks.textfiles import TextSink

log = logging.getLogger("ropewalk.decode")

_BATCH = 2 << 20


def chunks_of(
    format: Format, path: str, memory: Memory, advance: Callable[[int], object], capture: Capture | None = None
) -> Iterator[list[Chunk]]:
    """A file's chunks, in batches. One also ends when a pipe has nothing more for now."""
    name, size = "stdin" if path == "-" else to_text(os.fsencode(path)), 0
    batch: list[Chunk] = []
    with open(0 if path == "-" else path, "rb", buffering=0, closefd=path != "-") as file:

        def read(limit: int) -> bytes:
            data: bytes = file.read(limit)
            advance(len(data))
            return data

        expansion = Expansion()
        for chunks in chunks_in(format, name, content_of(read, expansion), memory, capture, expansion):
            batch += chunks
            size += sum(len(chunk.piece.data) for chunk in chunks)
            if size >= _BATCH or not select.select([file], [], [], 0.05)[0]:
                yield batch
                batch, size = [], 0
    yield batch


def chunks_of_all(
    format: Format, paths: Sequence[str], advance: Callable[[int], object], ports: Sequence[int] = ()
) -> Iterator[list[Chunk]]:
    """The chunks of some files, in batches. Those of pcap and pcapng files come last, since they are read as one."""
    memory, size = Memory(), 0
    batch: list[Chunk] = []
    with closing(Capture(ports)) as capture:
        for path in paths:
            yield from chunks_of(format, path, memory, advance, capture)
        for chunks in captured_chunks(format, capture, memory):
            batch += chunks
            size += sum(len(chunk.piece.data) for chunk in chunks)
            if size >= _BATCH:
                yield batch
                batch, size = [], 0
    yield batch


def _sink(registry: Registry, name: str, out: Path | None, pairs: Sequence[str]) -> Sink:
    sink: type[Sink] = registry.find("sinks", name)
    if "path" not in sink.Options.model_fields:
        raise RopewalkError(f"sink {name} writes no file, so decode cannot use it")
    is_stream = out is None or str(out) == "-"
    if is_stream and not (getattr(sink, "one_file", False) or issubclass(sink, TextSink)):
        raise RopewalkError(f"--to {name} needs --out with a path, since it cannot write to standard output")
    context = SinkContext(name, None, registry.views, registry.table_prefixes)
    options = from_pairs(sink.Options, pairs, {"path": out or "-"})
    if issubclass(sink, TextSink) and not sink.one_file:
        if out is None or is_stream:
            return OneTable(sink(options, context))
        if not out.is_dir() and (compression := compression_named(out, sink.extension)):
            if len(options.tables) == 1 and re.fullmatch(r"\w+", options.tables[0]):
                named = {} if "compression" in options.model_fields_set else {"compression": compression}
                return OneTable(sink(options.model_copy(update=named), context))
            log.warning("%s becomes a folder; for one file, choose one table with -s tables=NAME", out)
    return sink(options, context)


def decode_files(
    format_name: str,
    files: Sequence[str],
    pairs: Sequence[str],
    to: str,
    out: Path | None,
    sink_pairs: Sequence[str],
    ports: Sequence[int],
) -> int:
    logs.set_up(stamped=False)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    registry = Registry()
    format_type: type[Format] = registry.find("formats", format_name)
    format = format_type(from_pairs(format_type.Options, pairs))
    if not files and sys.stdin.isatty():
        raise RopewalkError("give files to decode, or pipe them in")
    if out and out.exists() and any(path != "-" and out.samefile(path) for path in files):
        raise RopewalkError(f"{out} is both read and written")
    sink = _sink(registry, to, out, sink_pairs)
    decoder = Decoder(lambda _: format, TableFilter(sink.options.tables), Privacy(sink.options))
    reasons = Counter[str]()
    paths = format.in_order(list(dict.fromkeys(files))) or ["-"]
    total = sum(os.stat(path).st_size for path in paths) if all(map(os.path.isfile, paths)) else None
    # Rows on the same terminal would tear the bar.
    hidden = not sys.stderr.isatty() or (out is None and sys.stdout.isatty())
    try:
        with closing(sink), tqdm(total=total, unit="B", unit_scale=True, disable=hidden) as progress:
            sink.open()
            for chunks in chunks_of_all(format, paths, progress.update, ports):
                decoded = decoder.decode(chunks)
                reasons += decoded.reasons
                sink.write(decoded.batches, "")
                sink.flush(False)
            sink.flush(True)
    except (OSError, Unavailable, Unwritable) as error:
        raise RopewalkError(explain(error)) from None
    for reason, count in reasons.most_common(10):
        log.error("%d rejected: %s", count, reason)
    return 1 if reasons else 0
