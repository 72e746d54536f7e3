"""Cuts a file into records, and gives a subfile the context of its main file."""

import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ropewalk.api import Corrupt, Ints, Origin, Piece, Records, Span, StoredFormat, arrays, bare_name, offsets_at
from ropewalk_gpeh import layout
from ropewalk_gpeh.filenames import FileName
from ropewalk_gpeh.options import GpehOptions
from ropewalk_l3 import rop

log = logging.getLogger("ropewalk.gpeh")

_FORMAT = StoredFormat()
"""Of what is remembered of a main file, and of whose a period is."""
_REMEMBER = 30 * 86400


def header_fields(record: bytes) -> dict[str, Any]:
    return {
        "format_version": re.sub(r"[^\d-]", "", rop.text(record[3:8])),
        "user_label": rop.text(record[15:215]),
        "logical_name": rop.text(record[215:415]),
        "information_version": rop.text(record[415:420]).lstrip("_"),
    }


def _main_file_key(name: FileName) -> str:
    return f"gpeh file set {name.file_set}"


def remembered_main_file(origin: Origin) -> Any:
    """What the main file of this subfile said, if it has come. Release f2b47a1 kept that under the period alone."""
    name = FileName.of(origin.name)
    return origin.memory.get(_main_file_key(name)) or origin.memory.get(f"gpeh main file {name.period}")


def _version_by_content(records: Records) -> str:
    """The format in which more events end where their message does.

    With no messages, the module tells: the 6 bits that hold it in 7-1 are the top ones of 23 in 7-2.
    """
    events = records[records.byte(2) == layout.EVENT]

    def fitting(version: str) -> int:
        reading = layout.message(layout.module_bits(version)).read(events)
        stated = arrays.numbers_of(reading.columns["message_length"])
        return int(
            ((stated > 0) & (stated == arrays.parts_of(reading.columns["payload"])[2]) & (reading.unread < 32)).sum()
        )

    short = arrays.numbers_of(layout.undefined(layout.module_bits("7-1")).read(events).columns["rnc_module_id"])
    return max(("7-1", "7-2") if short.any() else ("7-2", "7-1"), key=fitting)


class GpehFramer(rop.RopFramer):
    def __init__(self, origin: Origin, options: GpehOptions) -> None:
        super().__init__(origin, "gpeh")
        self._options = options
        self._name = FileName.of(origin.name)
        self._context: dict[str, Any] = {}
        self._has_header = self._final = False
        self._links = self._events = 0
        self._imsis: set[str] = set()
        self._period = self._name.period

    def split(self, final: bool) -> Iterator[Piece]:
        self._final = final
        return super().split(final)

    def pieces(self, sizes: Ints) -> Iterator[Piece]:
        types = self.types(sizes)
        # A long recording record is split in the file, and is one record again here.
        continued = (types == rop.RECORDING) & (sizes >= layout.LONGEST_RECORDING)
        while len(sizes) and continued[-1] and not self._final:
            sizes, types, continued = sizes[:-1], types[:-1], continued[:-1]
        if not len(sizes):
            return
        firsts = np.flatnonzero(np.concatenate([[True], ~(continued[:-1] & (types[1:] == rop.RECORDING))]))
        sizes, types = np.add.reduceat(sizes, firsts), types[firsts]
        self._links += int((types == layout.LINK).sum())
        self._events += int((types == layout.EVENT).sum())
        cuts = np.flatnonzero((types == rop.HEADER) | (types == rop.RECORDING)).tolist()
        for first, end in zip([0, *cuts], [*cuts, len(sizes)], strict=True):
            if first < end:
                self._take_in(int(types[first]), self.buffer[: sizes[first]], sizes[first:end])
                self._tell_origin()
                yield self.take_records(sizes[first:end], self._context)
        for ending, type in (("footer", layout.FOOTER), ("error", layout.ERROR)):
            self.ending = ending if types[-1] == type or (not self.ending and type in types) else self.ending

    def _tell_origin(self) -> None:
        context = self._context
        guessed = context.get("guessed", False)
        # With neither a main file nor a telling name, a subfile may be any RNC's, and its period may be hours off.
        self.origin.node = context["node"] or ("" if guessed else None)
        is_dated = not guessed or self._name.utc_offset is not None
        self.origin.span = (
            Span(context["start"], rop.PERIOD) if is_dated and self._period == self._name.period else None
        )

    def _take_in(self, type: int, record: bytes, sizes: Ints) -> None:
        if type == rop.HEADER:
            self._context, self._has_header, self._imsis = self._from_header(record), True, set()
            self.origin.memory.put(_main_file_key(self._name), _FORMAT.stamped(self._context), keep=_REMEMBER)
        elif not self._context:
            remembered = remembered_main_file(self.origin)
            self._context = _FORMAT.upgraded(remembered, "the checkpoint of a main file") or self._guessed(sizes)
        if type == rop.RECORDING and record[3:4] in (b"\0", b"\1"):
            # A UETR or a CTR is whole in itself, and no part of that period's GPEH.
            self._period = bare_name(self.origin.name)
            self._imsis |= {rop.text(record[4:]) if record[3] == 0 else ""}
            self._context = self._context | {"imsi": next(iter(self._imsis)) or None if len(self._imsis) == 1 else None}

    def _start_by_name(self) -> int | None:
        name = self._name
        offset = self._options.utc_offset if name.utc_offset is None else name.utc_offset
        return None if name.local_start is None else name.local_start - offsets_at(offset, name.local_start)[0]

    def _from_header(self, record: bytes) -> dict[str, Any]:
        fields, start, named = header_fields(record), rop.date_at(record, 8), self._start_by_name()
        if start is None or not re.fullmatch(r"\d+-\d+", fields["format_version"]) or len(record) < 420:
            raise Corrupt(f"the header at offset {self.offset} is too short, or has no valid version or date")
        # A name with no offset may be in any zone.
        differs = named is not None and abs(named - start) > (
            15 * 3600 if self._name.utc_offset is None else rop.PERIOD
        )
        return {
            "start": start,
            "node": self._name.node or fields["user_label"] or fields["logical_name"] or self._options.node,
            "format": fields["format_version"],
            "revision": fields["information_version"],
            "warning": "a GPEH file's name and header disagree on the time; the header is trusted" if differs else None,
        }

    def _guessed(self, sizes: Ints) -> dict[str, Any]:
        start, records = self._start_by_name(), Records.loose(self.buffer[: sizes.sum()], sizes)
        basis = "its name and the options" if start else "the options, and its date from the clock"
        return {
            "start": start or int(self.origin.clock.time()),
            "node": self._name.node or self._options.node,
            "format": self._options.format_version or _version_by_content(records),
            "revision": None,
            "warning": f"a GPEH subfile has no main file, so its context is taken from {basis}",
            "guessed": True,
        }

    def _coverage(self) -> list[str]:
        """The marks that tell whether all of a period is there. A UETR sees too little to count."""
        whole = self.ending == "footer" and not self.broken
        if not self._has_header:
            return ["period", "whole"] if whole else ["period"] + ["wanted"] * self._context.get("guessed", False)
        return [] if self._imsis else ["period"] + ["wanted"] * (self._links + (not whole))

    def _has_twin(self) -> bool:
        """Whether this source has other files for this period and node, which seem to be another RNC's."""
        if self._period != self._name.period or self._name.local_start is None:
            return False
        key = f"gpeh files of {self._context['node']} at {self._context['start']}"
        own = self._name.file_set.rpartition("/")[2] if self._name.node else self._name.file_set
        first = _FORMAT.upgraded(self.origin.memory.get(key), "the checkpoint of a period")
        if not first:
            self.origin.memory.put(key, _FORMAT.stamped({"files": own}), keep=_REMEMBER)
        if not first or first["files"] == own:
            return False
        self.origin.stats.count("gpeh_files_of_twin_rncs")
        log.warning(
            "%s and %s seem to be from two RNCs with the same name, so that period's messages are tied to no "
            "subscriber; give each RNC a source of its own",
            self.origin.name,
            first["files"],
        )
        return True

    def closing(self) -> Iterator[Piece]:
        yield from super().closing()
        if self._context:
            about = {"time": 1000 * self._context["start"], "node": self._context["node"]}
            for mark in self._coverage() + ["twin"] * self._has_twin():
                yield Piece.note(layout.MARKS, mark=mark, **about)
            yield Piece.note(
                layout.FILE,
                period=self._period,
                file_set=self._name.file_set,
                name=self.origin.name,
                part="main" if self._has_header else self._name.part,
                ending="cut" if self.broken else self.ending or "cut",
                links=self._links,
                events=self._events,
                guessed=self._context.get("guessed", False),
                **about,
            )
