"""From chunks to batches of rows. The daemon's workers, `decode` and `replay` all come through here."""

import json
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import takewhile

import numpy as np
import pyarrow as pa

from ropewalk.formats.base import Format
from ropewalk.formats.fates import Fate, Fates
from ropewalk.formats.output import Output, Reject, batch_of
from ropewalk.formats.records import Records
from ropewalk.formats.refusals import withhold, without
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.logs import ALWAYS
from ropewalk.model import arrays
from ropewalk.model.arrays import Ints
from ropewalk.model.chunks import MAX_RECORDS, Chunk, unpack
from ropewalk.model.tables import REJECTS, Batch, Table

log = logging.getLogger("ropewalk.decode")

_TRIES_PER_CHUNK = 200
"""Calls of a raising decoder that are spent on finding the records at fault."""
_DEFERRED = MAX_RECORDS
_MAX_WARNINGS = 1000
_MAX_CONTEXT = 4096
_MAX_REPEATED = 256


class TableFilter:
    """Shell patterns for table names. One that starts with `!` excludes."""

    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self._wanted = [pattern for pattern in patterns if not pattern.startswith("!")] or ["*"]
        self._unwanted = [pattern[1:] for pattern in patterns if pattern.startswith("!")]

    def __contains__(self, table: str) -> bool:
        return any(fnmatchcase(table, pattern) for pattern in self._wanted) and not any(
            fnmatchcase(table, pattern) for pattern in self._unwanted
        )

    def could_match(self, prefix: str) -> bool:
        """Whether a format with this prefix is worth decoding. A sink that asks for rejects wants those of all."""
        starts = ("".join(takewhile(lambda char: char not in "*?[", pattern)) for pattern in self._wanted)
        named = any(pattern.startswith("rej") for pattern in self._wanted)
        return named or any(start.startswith(prefix) or prefix.startswith(start) for start in starts)


@dataclass
class Decoded:
    batches: list[Batch] = field(default_factory=list)
    pending: dict[str, Ints] = field(default_factory=dict)
    """By chunk id, the positions of the records that a replay may yet turn into rows.

    `_DEFERRED` is added to the position of one that has given its provisional rows.
    """
    reasons: Counter[str] = field(default_factory=Counter)
    """Rejected records by reason."""
    counters: Counter[str] = field(default_factory=Counter)
    fates: Fates = field(default_factory=Fates)
    repeat: bool = False
    """The sink has had these chunks before."""

    @property
    def row_count(self) -> int:
        """Without the rows that report rejects."""
        return sum(len(batch.rows) for batch in self.batches if batch.table != REJECTS.name)


class Decoder:
    def __init__(
        self,
        format_for: Callable[[Chunk], Format],
        tables: TableFilter | None = None,
        shield: Callable[[Batch], Batch] = lambda batch: batch,
    ) -> None:
        self._shield = shield
        self._format_for = format_for
        self._tables = tables or TableFilter()
        self._warned: set[str] = set()

    def decode(
        self,
        chunks: Sequence[Chunk],
        *,
        replay: Mapping[str, Ints] | None = None,
        refused: Mapping[str, str] | None = None,
        refused_rows: Mapping[tuple[str, str], str] | None = None,
        repeat: bool = False,
    ) -> Decoded:
        """With `replay`, only those positions of each chunk.

        The `refused` chunks become rejects, for the reason given. So do the records of the `refused_rows`, which are
        known by table and `record_id`.
        """
        out = Output()
        groups: dict[tuple[str | None, str, str], list[Chunk]] = defaultdict(list)
        notes = []
        for chunk in chunks:
            if refused and chunk.id in refused:
                out.reject(_chosen([chunk], replay), refused[chunk.id], replayable=chunk.piece.reject is None)
            elif chunk.piece.reject is not None:
                out.reject(Records.of([chunk]), chunk.piece.reject, replayable=False)
            elif chunk.piece.is_note:
                notes.append(chunk)
            else:
                groups[chunk.via, chunk.source, chunk.format].append(chunk)
        if notes:
            self._isolated(_decode_notes, Records.of(notes), out)
        for group in groups.values():
            self._decode_group(_chosen(group, replay), out)
        for message in out.warnings:
            if message not in self._warned and len(self._warned) < _MAX_WARNINGS:
                self._warned.add(message)
                log.warning("%s", message, extra=ALWAYS)
        if refused_rows:
            withhold(out, refused_rows)
        unreportable = [id for table, id in refused_rows or () if table == REJECTS.name]
        decoded = self._gathered(out, replay, repeat, unreportable)
        decoded.fates = self._fates(chunks, out)
        return decoded

    def _fates(self, chunks: Sequence[Chunk], out: Output) -> Fates:
        fates = Fates(chunks)
        for records in out.left_out:
            fates.note(records, Fate.FILTERED)
        for reject in out.rejects:
            fates.note(reject.records, Fate.REJECTED if reject.reported else Fate.FILTERED)
        for rows in out.found:
            if rows.table in self._tables:
                fates.stored(rows.records, rows.table)
            else:
                fates.note(rows.records, Fate.FILTERED)
        return fates

    def _decode_group(self, records: Records, out: Output) -> None:
        try:
            format = self._format_for(records.chunks[0])
        except RopewalkError as error:
            out.reject(records, str(error))
            return
        if self._tables.could_match(format.table_prefix):
            self._isolated(format.decode, records, out)
        else:
            out.leave_out(records)

    def _isolated(self, decode: Callable[[Records, Output], None], records: Records, out: Output) -> None:
        """Decodes, and halves what makes the decoder raise until the records at fault stand alone."""
        waiting, tries = [records], Counter[int]()
        while waiting:
            part, attempt = waiting.pop(), Output()
            try:
                decode(part, attempt)
            except Exception as error:
                if part is records:
                    log.debug("the decoder raised", exc_info=True)
                first, last = int(part.chunk[0]), int(part.chunk[-1])
                tries[first] += first == last
                if len(part) == 1 or tries[first] > _TRIES_PER_CHUNK:
                    out.reject(part, f"the decoder failed: {explain(error)}")
                    continue
                middle = len(part) // 2 if first == last else int(np.searchsorted(part.chunk, (first + last + 1) // 2))
                waiting += [part[middle:], part[:middle]]
            else:
                out.add(attempt)

    def _gathered(
        self, out: Output, replay: Mapping[str, Ints] | None, repeat: bool, unreportable: list[str]
    ) -> Decoded:
        decoded = Decoded(counters=out.counters, repeat=repeat)
        pending = defaultdict(list)
        earlier = {id: positions[positions >= _DEFERRED] for id, positions in (replay or {}).items()}
        for reject in out.rejects:
            if reject.replayable:
                for index, records in reject.records.split(reject.records.chunk):
                    deferred = _among(records, earlier) | (not reject.reported)
                    pending[records.chunks[index].id].append(records.position + _DEFERRED * deferred)
            if reject.reported:
                decoded.reasons[reject.reason] += len(reject.records)
        decoded.pending = {id: np.unique(np.concatenate(parts)) for id, parts in pending.items()}
        for rows in out.found:
            if rows.table in self._tables:
                batch = rows.batch
                if earlier:
                    given = _among(rows.records, earlier) & (rows.lasting | _among(rows.records, decoded.pending))
                    batch = batch.filter(~given)
                if len(batch):
                    decoded.batches.append(Batch(rows.table, batch, repeat))
        if REJECTS.name in self._tables and replay is None:
            for report in (_report(each) for each in out.rejects if each.reported):
                kept = without(report, unreportable)
                out.count("unreported_rejects", len(report) - len(kept))
                if len(kept):
                    decoded.batches.append(Batch(REJECTS.name, kept, repeat))
        decoded.batches = list(map(self._shield, decoded.batches))
        return decoded


def still_pending(before: Ints, now: Ints) -> Ints:
    """Of the records that wait for a replay now, those that did before, and those of which only a part waits."""
    deferred = now[now >= _DEFERRED]
    return np.union1d(before[np.isin(before % _DEFERRED, now[now < _DEFERRED])], deferred)


def _among(records: Records, positions: Mapping[str, Ints]) -> arrays.Mask:
    found = np.zeros(len(records), bool)
    for index in np.unique(records.chunk) if positions else ():
        if (chunk := records.chunks[index]).id in positions:
            found |= (records.chunk == index) & np.isin(records.position, positions[chunk.id] % _DEFERRED)
    return found


def _chosen(chunks: Sequence[Chunk], positions: Mapping[str, Ints] | None) -> Records:
    records = Records.of(chunks)
    return records if positions is None else records[_among(records, positions)]


def _decode_notes(records: Records, out: Output) -> None:
    for context, notes in records.by_context():
        schema = pa.ipc.read_schema(pa.py_buffer(context["schema"]))
        if not re.fullmatch(r"\w{1,230}", context["table"], re.ASCII):
            raise ValueError("a note's table has no safe name")
        table = Table(context["table"], [own for own in schema if own.name not in ("source", "record_id")])
        rows = [unpack(data) for data in notes]
        if pa.types.is_timestamp(table.types["time"]) and table.types["time"].unit == "ms":
            rows = [{"time": arrival} | row for row, arrival in zip(rows, notes.received.tolist(), strict=True)]
        out.plain(table, notes, rows)


def _context_texts(chunk: Chunk) -> tuple[str, str]:
    """For a chunk's first record in a report, and for the others. A long one, such as a template, is not repeated."""
    try:
        text = json.dumps(
            chunk.piece.context, default=lambda each: each.hex() if isinstance(each, bytes) else str(each)
        )
    except TypeError:
        text = json.dumps(repr(chunk.piece.context))  # JSON has no bytes as keys.
    omitted = json.dumps({"chunk": chunk.id, "omitted_bytes": len(text)})
    return text if len(text) <= _MAX_CONTEXT else omitted, text if len(text) <= _MAX_REPEATED else omitted


def _report(reject: Reject) -> pa.RecordBatch:
    records = reject.records
    offsets = np.empty(len(records), np.int64)
    used = np.unique(records.chunk).tolist()
    for index in used:
        own = records.chunk == index
        offsets[own] = records.chunks[index].piece.record_offsets()[records.position[own]]
    texts = [text for index in used for text in _context_texts(records.chunks[index])]
    contexts = arrays.coded(texts, 2 * np.searchsorted(used, records.chunk) + (np.diff(records.chunk, prepend=-1) == 0))
    reasons = [each.encode(errors="backslashreplace").decode() for each in reject.details or [reject.reason]]
    columns = {
        "format": records.texts(lambda chunk: chunk.format),
        "reason": arrays.coded(reasons, np.arange(len(records)))
        if reject.details
        else records.texts(lambda _: reasons[0]),
        "origin": records.texts(lambda chunk: chunk.origin),
        "offset": offsets,
        "raw": records.raw(),
        "context": contexts,
        "replayable": np.full(len(records), reject.replayable),
    }
    return batch_of(REJECTS, records, columns)
