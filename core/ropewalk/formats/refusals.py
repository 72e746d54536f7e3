"""Turns the rows that a sink has refused into rejects of the records that gave them."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.formats.output import Output, Reject
from ropewalk.formats.records import Records
from ropewalk.model.arrays import Mask

_Positions = dict[str, set[int]]
"""By chunk id."""


def withhold(out: Output, reasons: Mapping[tuple[str, str], str]) -> None:
    """`reasons` are by table and `record_id`. A record is replayed as a whole, so none of its other rows stays."""
    refused: _Positions = defaultdict(set)
    rejects = []
    for rows in out.found:
        records = rows.records
        by_reason: dict[str, dict[int, str]] = defaultdict(dict)
        for at, id in enumerate(rows.batch["record_id"].to_pylist()):
            if (reason := reasons.get((rows.table, id))) is not None:
                positions, position = refused[records.chunks[records.chunk[at]].id], int(records.position[at])
                if position not in positions:
                    positions.add(position)
                    by_reason[reason][at] = f"{reason} (record_id {id})"
        for reason, details in by_reason.items():
            rejects.append(Reject(records[np.array(list(details))].whole(), reason, details=list(details.values())))
    if not rejects:
        return
    found = [(rows, _spared(rows.records, refused)) for rows in out.found]
    out.found = [replace(rows, batch=rows.batch.filter(kept), records=rows.records[kept]) for rows, kept in found]
    others = [replace(each, records=each.records[_spared(each.records, refused)]) for each in out.rejects]
    out.rejects = [each for each in others if len(each.records)] + rejects


def _spared(records: Records, refused: _Positions) -> Mask:
    spared = np.ones(len(records), bool)
    for index in np.unique(records.chunk):
        if positions := refused.get(records.chunks[index].id):
            spared &= (records.chunk != index) | ~np.isin(records.position, list(positions))
    return spared


def without(rows: pa.RecordBatch, ids: list[str]) -> pa.RecordBatch:
    """The rows that have none of these record ids."""
    return rows.filter(pc.invert(pc.is_in(rows["record_id"], pa.array(ids, pa.string())))) if ids else rows
