"""Event records to rows: messages, internal events, and the marks that tie both to subscribers."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import Output, Reading, Records, arrays, kinds
from ropewalk_gpeh import layout
from ropewalk_gpeh.definitions import Definition
from ropewalk_gpeh.marks import Marks
from ropewalk_l3 import l3_columns, rop

_IS_INTERNAL = np.isin(np.arange(1024), [*layout.INTERNAL, *layout.MEASUREMENTS])
_BY_ID = kinds.Names(
    {id: max((first, name) for name, first in layout.FIRST_IDS.items() if first <= id)[1] for id in range(1024)}
)
_GAPS = {layout.GAP_BEGINS: "gap", layout.GAP_ENDS: "resumed"}
_MARKED = {layout.IMSI_EVENT, layout.ABNORMAL_RELEASE, layout.NORMAL_RELEASE, layout.FAILED_SETUP, *_GAPS}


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
        size = arrays.parts_of(columns["payload"])[2]
        whole = size >= np.maximum(arrays.numbers_of(columns["message_length"]), 1)
        if self._l3:
            columns |= l3_columns(columns | {"payload": arrays.with_nulls(columns["payload"], whole)})
        self._out.rows(layout.DECODED_MESSAGE if self._l3 else layout.MESSAGE, records, columns)
        names = self._definition.names if self._definition else {}
        Marks(records, columns, self._out).of_messages(columns, whole, names)

    def _internal(self, id: int, records: Records) -> None:
        event = self._definition.events.get(id) if self._definition else None
        revision = f"revision {self._revision}" if self._revision else "the RNC's revision"
        reason = f"the definition of {revision} is wanted"
        reading = None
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
        if id in _MARKED or (reading and {"imsi", "ue_context"} <= set(reading.columns)):
            self._internal_marks(id, records, event.name if event else "", reading)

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

    def _internal_marks(self, id: int, records: Records, name: str, defined: Reading | None) -> None:
        reading = layout.undefined(self._module).read(records)
        records, columns = reading.records, self._columns(reading)
        if id in _GAPS:
            del columns["ue_context"]
            Marks(records, columns, self._out).add(_GAPS[id], np.ones(len(records), bool), basis="event")
            return
        marks, imsis = Marks(records, columns, self._out), _column_of(defined, "imsi", records)
        imsis = imsis if imsis is not None and pa.types.is_string(imsis.type) else None
        if id == layout.IMSI_EVENT:
            marks.of_identification(_column_of(layout.usual_imsi(self._module).read(records), "imsi", records), imsis)
            return
        if id not in _MARKED:
            if imsis is not None:
                marks.of_other_event(imsis)
            return
        ongoing, target = np.zeros(len(records), bool), _column_of(defined, "target_conf", records)
        if defined and id == layout.NORMAL_RELEASE and "RELEASE" not in name.upper():
            ongoing = np.isin(records.start, defined.records.start)
        elif id != layout.FAILED_SETUP and target is not None and pa.types.is_integer(target.type):
            ongoing = arrays.numbers_of(target) != 0
        marks.of_release(ongoing, imsis)


def _column_of(reading: Reading | None, name: str, records: Records) -> pa.Array | None:
    """A value for each of the records, which is null for those that the reading lacks."""
    if reading is None or name not in reading.columns:
        return None
    values = reading.columns[name].filter(np.isin(reading.records.start, records.start))
    rows = np.flatnonzero(np.isin(records.start, reading.records.start))
    return arrays.spread_all({name: values}, rows, len(records))[name]
