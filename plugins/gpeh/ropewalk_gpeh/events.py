"""Event records to rows: messages, internal events, and the marks that tie both to subscribers."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import Ints, Mask, Output, Reading, Records, arrays, kinds
from ropewalk_gpeh import layout
from ropewalk_gpeh.definitions import Definition
from ropewalk_l3 import l3_columns, rop

_IS_INTERNAL = np.isin(np.arange(1024), [*layout.INTERNAL, *layout.MEASUREMENTS])
_BY_ID = kinds.Names(
    {id: max((first, name) for name, first in layout.FIRST_IDS.items() if first <= id)[1] for id in range(1024)}
)
_MARKS = {layout.ABNORMAL_RELEASE: "release", layout.NORMAL_RELEASE: "release", layout.FAILED_SETUP: "release"}
_MARKS |= {layout.IMSI_EVENT: "imsi", layout.GAP_BEGINS: "gap"}
_STARTS = {"request": ("UL-CCCH", 0xE0, 0x20), "setup": ("DL-CCCH", 0xF0, 0x30)}
"""The channel and the first bits of the RRC messages that begin a connection."""


class Events:
    """Decodes the events of files with one format version and one revision."""

    def __init__(
        self, version: str, revision: str | None, definition: Definition | None, l3: bool, out: Output
    ) -> None:
        self._module = layout.module_bits(version)
        self._revision = revision
        self._definition = definition
        self._l3 = l3
        self._out = out

    def decode(self, records: Records) -> None:
        reading = self._out.read(layout.EVENT_ID, records, "an event's common part")
        records, ids = reading.records, reading.columns["event_id"].to_numpy()
        defined = self._definition.events if self._definition else {}
        internal = _IS_INTERNAL.copy()
        internal[list(defined)] = True
        chosen = internal.take(ids)
        if not chosen.all():
            self._messages(records[~chosen])
        for id, alike in records[chosen].split(ids[chosen]):
            self._internal(id, alike)

    def _columns(self, reading: Reading, *, defined: bool = False) -> dict[str, Any]:
        records, columns = reading.records, dict(reading.columns)
        columns["time"] = rop.times(records, layout.CLOCK.read(records).columns if defined else columns, self._out)
        columns["node"] = records.texts(lambda chunk: chunk.piece.context["node"])
        if "imsi" not in columns and any(chunk.piece.context.get("imsi") for chunk in records.chunks):
            # A UETR follows one subscriber, but holds what concerns no handset too.
            own = arrays.is_valid(columns["ue_context"]) if "ue_context" in columns else None
            columns["imsi"] = arrays.with_nulls(records.texts(lambda chunk: chunk.piece.context.get("imsi")), own)
        return columns

    def _messages(self, records: Records) -> None:
        reading = self._out.read(layout.message(self._module), records, "a message's common part")
        records, columns = reading.records, self._columns(reading)
        ids = columns["event_id"].to_numpy()
        if columns["protocol"].null_count:
            columns["protocol"] = pc.coalesce(columns["protocol"].cast(pa.string()), _BY_ID.read(ids).cast(pa.string()))
        if self._definition:
            columns["event_name"] = arrays.coded([self._definition.names.get(id) for id in range(1024)], ids)
        data, start, size = arrays.parts_of(columns["payload"])
        whole = size >= np.maximum(arrays.numbers_of(columns["message_length"]), 1)
        if self._l3:
            columns |= l3_columns(columns | {"payload": arrays.with_nulls(columns["payload"], whole)})
        self._out.rows(layout.DECODED_MESSAGE if self._l3 else layout.MESSAGE, records, columns)
        first = np.append(data, 0).take(start)
        for mark, (channel, mask, bits) in _STARTS.items():
            chosen = (
                whole
                & (ids < layout.FIRST_IDS["NBAP"])
                & (first & mask == bits)
                & arrays.is_valid(columns["ue_context"])
            )
            if chosen.any():
                chosen &= (
                    pc.equal(columns["pdu_type"].cast(pa.string()), channel)
                    .fill_null(False)
                    .to_numpy(zero_copy_only=False)
                )
                self._marks(mark, records, columns | {"imsi": None}, chosen)

    def _marks(
        self, mark: str, records: Records, columns: dict[str, Any], chosen: Mask, *, lasting: bool = True
    ) -> None:
        own = {name: columns.get(name) for name in layout.MARKS.types}
        own = {
            name: each[chosen] if name == "time" else each.filter(chosen)
            for name, each in own.items()
            if each is not None
        }
        own["mark"] = arrays.coded([mark], np.zeros(int(chosen.sum()), np.int32))
        self._out.rows(layout.MARKS, records[chosen], own, lasting=lasting)

    def _internal(self, id: int, records: Records) -> None:
        event = self._definition.events.get(id) if self._definition else None
        revision = f"revision {self._revision}" if self._revision else "the RNC's revision"
        reason = f"the definition of {revision} is wanted"
        imsis = None
        if self._definition:
            reason = f"event {id} is not in {self._definition.path.name}; {reason}"
        if event and self._definition:
            reading = event.layout.read(records)
            longer = reading.unread >= 32
            if self._revision != self._definition.revision:
                # With a revision that is not known to be right, only the length can tell.
                reading = reading.only(~longer)
            columns = self._columns(reading, defined=True)
            self._out.rows_with_unread(event.table, reading, columns, reading.unread >= 32)
            fitting = np.isin(records.start, reading.records.start) if len(reading.records) < len(records) else None
            if (
                id == layout.IMSI_EVENT
                and "imsi" in reading.columns
                and pa.types.is_string(reading.columns["imsi"].type)
            ):
                rows = np.arange(len(records)) if fitting is None else np.flatnonzero(fitting)
                imsis = arrays.spread_all(reading.columns, rows, len(records))["imsi"]
            undefined = records[:0] if fitting is None else records[~fitting]
            if len(undefined) or longer.any():
                self._out.count("gpeh_events_that_do_not_fit", len(reading.overrun) + longer.sum())
                reason = (
                    f"{event.name} does not fit {self._definition.path.name}; the definition of {revision} is wanted"
                )
                self._out.warn(reason)
        else:
            undefined = records
        if len(undefined):
            self._undefined(id, undefined, reason)
        if id in _MARKS:
            self._internal_marks(id, records, imsis)

    def _undefined(self, id: int, records: Records, reason: str) -> None:
        common = layout.MEASUREMENT if id in layout.MEASUREMENTS else layout.undefined(self._module)
        roomy = records.size >= (common.size or 0)
        for own, chosen in ((common, records[roomy]), (layout.MEASUREMENT, records[~roomy])):
            if len(chosen):
                columns = self._columns(own.read(chosen)) | {
                    "raw": chosen.raw(),
                    "reason": chosen.texts(lambda _: reason),
                }
                self._out.rows(layout.UNDEFINED, chosen, columns)
        self._out.count("gpeh_undefined_events", len(records))
        self._out.defer(records, reason)

    def _internal_marks(self, id: int, records: Records, defined_imsis: pa.Array | None) -> None:
        reading = layout.undefined(self._module).read(records)
        columns, everything = self._columns(reading) | {"imsi": None}, np.ones(len(reading.records), bool)
        if id == layout.GAP_BEGINS:
            columns["ue_context"] = None
        if id != layout.IMSI_EVENT:
            self._marks(_MARKS[id], reading.records, columns, everything)
            return
        # With no definition, what looks like an IMSI at the usual place is one. Else the mark waits for the replay.
        usual = layout.usual_imsi(self._module).read(reading.records)
        rows: Ints = np.flatnonzero(np.isin(reading.records.start, usual.records.start))
        guessed = arrays.spread_all(usual.columns, rows, len(everything))["imsi"]
        likely = pc.match_substring_regex(guessed, r"^\d{14,15}$").fill_null(False).to_numpy(zero_copy_only=False)
        imsis = arrays.with_nulls(guessed, likely)
        later = np.zeros(len(likely), bool)
        if defined_imsis is not None:
            imsis = pc.coalesce(defined_imsis.filter(np.isin(records.start, reading.records.start)), imsis)
            later = ~likely & arrays.is_valid(imsis)
        # An event that names nobody still says that the context is no longer its last subscriber's.
        nobody = pc.equal(guessed, "").fill_null(True).to_numpy(zero_copy_only=False) & ~later
        self._marks("imsi", reading.records, columns | {"imsi": imsis}, likely | nobody)
        self._marks("imsi", reading.records, columns | {"imsi": imsis}, later, lasting=False)
