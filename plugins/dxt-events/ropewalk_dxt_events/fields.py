"""Finds the optional fields of events. `whole_apn` means that the APN's length byte counts the whole field."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from ropewalk.api import Ints, Mask, Piece, Records
from ropewalk_dxt_events.layout import APN, FIELDS, HEAD_SIZE

_SIZES = np.array([1 + (FIELDS[type].size or 1) if type in FIELDS else 0 for type in range(256)])
_BITS = np.array([1 << list(FIELDS).index(type) if type in FIELDS else 0 for type in range(256)], np.uint64)
_SIZE_LIST: list[int] = _SIZES.tolist()
_HEAD = -1


@dataclass
class Places:
    """Where the fields lie in some events, counted from each event's start."""

    by_type: dict[int, tuple[Ints, Ints]]
    """The events that have it, and its place in each."""
    rest: Ints
    """The place of a field that is unknown or repeated, or else the event's size."""
    overrun: Mask


def walk(records: Records, whole_apn: bool) -> Places:
    """Steps through all events at once, a field at a time."""
    buffer, rest, overrun = records.buffer, records.size, np.zeros(len(records), bool)
    rows = np.flatnonzero(rest > HEAD_SIZE)
    at, end, seen = records.start[rows] + HEAD_SIZE, records.end[rows], np.zeros(len(rows), np.uint64)
    found = defaultdict(list)
    while len(rows):
        types = buffer.take(at)
        sizes, bits = _SIZES.take(types), _BITS.take(types)
        if (apns := np.flatnonzero(types == APN)).size:
            stated = buffer.take(at[apns] + 1).astype(np.int64)
            sizes[apns] = np.where(stated < 2, 1 << 16, stated) if whole_apn else stated + 2
        after = at + sizes
        stuck = (sizes == 0) | (seen & bits != 0)
        if (odd := stuck | (after > end)).any():
            rest[rows[stuck]] = at[stuck] - records.start[rows[stuck]]
            overrun[rows[odd & ~stuck]] = True
            rows, at, after, end, seen, types, bits = (each[~odd] for each in (rows, at, after, end, seen, types, bits))
        for type in np.flatnonzero(np.bincount(types)).tolist():
            chosen = np.flatnonzero(types == type)
            found[type].append((rows.take(chosen), at.take(chosen)))
        at, seen = after, seen | bits
        if not (going := at < end).all():
            rows, at, end, seen = rows[going], at[going], end[going], seen[going]
    by_type = {}
    for type, parts in found.items():
        rows, at = (np.concatenate(each) for each in zip(*parts, strict=True))
        if len(parts) > 1:
            order = rows.argsort(kind="stable")
            rows, at = rows[order], at[order]
        by_type[type] = rows, at - records.start.take(rows)
    return Places(by_type, rest, overrun)


def reads_whole(event: bytes) -> bool:
    """Whether known fields fill an event exactly, with either kind of APN length."""
    records = Records.of_piece(Piece(event, count=1))
    readings = (walk(records, whole_apn) for whole_apn in (False, True))
    return any(places.rest[0] == len(event) and not places.overrun[0] for places in readings)


def apn_names(fields: Records, whole_apn: bool) -> Records:
    """The names in APN fields that are seen from their length byte on."""
    return fields.within(1, fields.byte(0).astype(np.int64) - 2 * whole_apn)


def _apn_has(records: Records, places: Places, whole_apn: bool, pattern: str) -> Mask:
    """Which events have an APN in which this regular expression is found."""
    found = np.zeros(len(records), bool)
    if APN in places.by_type:
        rows, at = places.by_type[APN]
        names = apn_names(records[rows].within(at + 1), whole_apn).raw().dictionary_encode()
        matches = pc.match_substring_regex(names.dictionary, pattern).to_numpy(zero_copy_only=False)
        found[rows] = matches[names.indices.to_numpy()]
    return found


def misread_apns(records: Records, places: Places, whole_apn: bool) -> Mask:
    """The events whose APN has control bytes, and those that make sense only with the other kind of length."""
    misread, unusual = np.zeros(len(records), bool), "[^-A-Za-z0-9._*]"
    if APN not in places.by_type:
        return misread
    rows = places.by_type[APN][0]
    odd = _apn_has(records, places, whole_apn, unusual) | (places.rest < records.size)
    if len(rows := rows[odd[rows]]):
        suspects = records[rows]
        other = walk(suspects, not whole_apn)
        sensible = ~other.overrun & (other.rest == suspects.size) & ~_apn_has(suspects, other, not whole_apn, unusual)
        misread[rows] = sensible
        misread |= _apn_has(records, places, whole_apn, r"[\x00-\x1f\x7f]")
    return misread


def fields_of(event: bytes, whole_apn: bool) -> dict[int, bytes]:
    """One event's head and fields, by type. A field that is unknown takes all that follows it."""
    fields, at = {_HEAD: event[2:HEAD_SIZE]}, HEAD_SIZE
    while at < len(event):
        type = event[at]
        size = _SIZE_LIST[type]
        if type == APN and at + 1 < len(event):
            size = event[at + 1] + 2 * (not whole_apn)
        if type in fields or not size:
            fields[256 + type] = event[at:]
            break
        fields[type], at = event[at + 1 : at + size], at + size
    return fields
