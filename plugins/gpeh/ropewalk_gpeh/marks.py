"""What messages and internal events say about the life of a UE context. `ropewalk_l3.contexts` explains each mark."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import Ints, Mask, Output, Records, arrays, kinds
from ropewalk_gpeh import layout
from ropewalk_l3 import SECOND_MARK

_MESSAGE_MARKS = ["", "request", "setup", "closing", "closed"]
_CHOICE_BITS = {"UL-CCCH": 2, "DL-CCCH": 3, "UL-DCCH": 5, "DL-DCCH": 5}
"""For each RRC channel, the width of the number that says which message follows (3GPP TS 25.331, 11.1)."""
_INTEGRITY_BITS = 36
_BY_CHOICE = {
    ("UL-CCCH", 1): "request",
    ("DL-CCCH", 3): "setup",
    ("DL-DCCH", 15): "closing",
    ("UL-DCCH", 17): "closed",
    # A reject, and a release on the common channel, get no answer.
    ("DL-CCCH", 1): "closed",
    ("DL-CCCH", 2): "closed",
}
_BY_NAME = {"REQUEST": "request", "SETUP": "setup", "RELEASE": "closing", "RELEASE_COMPLETE": "closed"}
"""By what follows RRC_CONNECTION_ in the definition's name of the event."""
_COMMON_ID, _RELOCATION_REQUEST, _IMSI_ELEMENT = 15, 3, 23
"""RANAP's codes of two procedures, and its id of the element (3GPP TS 25.413, 9.3.6)."""
_RADIO_LINK_SETUP = 19
"""RNSAP's code of the procedure with which another RNC brings its handset here (3GPP TS 25.423, 9.3.6)."""


def matches(texts: pa.Array, pattern: str) -> Mask:
    found: Mask = pc.match_substring_regex(texts, pattern).fill_null(False).to_numpy(zero_copy_only=False)
    return found


def _by_event(names: Mapping[int, str]) -> Ints:
    """The mark of each event id, for an RNC that records its messages without their bodies."""
    marks = np.zeros(1024, np.int64)
    for id, name in names.items():
        marks[id] = _MESSAGE_MARKS.index(_BY_NAME.get(name.partition("RRC_CONNECTION_")[2], ""))
    if layout.RRC_REQUEST not in names:
        marks[layout.RRC_REQUEST] = _MESSAGE_MARKS.index("request")
    return marks


def _by_body(channels: pa.Array, payloads: pa.Array) -> Ints:
    """The mark of each RRC message. Its first bit says whether an integrity check comes before its kind."""
    words = np.ascontiguousarray(arrays.to_matrix(payloads, 8)).view(">u8")[:, 0].astype(np.uint64)
    words <<= np.uint64(1) + (words >> np.uint64(63)) * np.uint64(_INTEGRITY_BITS)
    table = np.zeros((len(_CHOICE_BITS) + 1, 32), np.int64)
    for (channel, choice), mark in _BY_CHOICE.items():
        spare = 5 - _CHOICE_BITS[channel]
        table[list(_CHOICE_BITS).index(channel), choice << spare : choice + 1 << spare] = _MESSAGE_MARKS.index(mark)
    rows = arrays.numbers_of(pc.index_in(channels, pa.array(list(_CHOICE_BITS))), len(_CHOICE_BITS))
    marks: Ints = table[rows, (words >> np.uint64(59)).astype(np.int64)]
    return marks


def _starting(procedures: Sequence[int], payloads: pa.Array, among: Mask) -> Mask:
    """Which of some RANAP or RNSAP messages start one of these procedures."""
    found = among.copy()
    if among.any():
        start = arrays.to_matrix(payloads.filter(among), 2)
        found[among] = (start[:, 0] == 0) & np.isin(start[:, 1], procedures)
    return found


def _leading_imsis(payloads: pa.Array) -> pa.Array:
    """The IMSI that is the first element of each RANAP message. Null where that is no IMSI."""
    start = arrays.to_matrix(payloads, 21)
    # A message of 128 bytes or more has two bytes of length. Three more bytes come before the first element.
    element = np.where(start[:, 3:4] & 0x80, start[:, 8:], start[:, 7:-1])
    size = 3 + (element[:, 4].astype(np.int64) >> 4)
    digits = np.where(np.arange(8) < size[:, None], element[:, 5:], np.uint8(0xFF))
    imsis = kinds.Digits("swapped", 16).read(arrays.from_matrix(digits, pa.binary()))
    right = (element[:, 0] == 0) & (element[:, 1] == _IMSI_ELEMENT) & (element[:, 3] == size + 1) & (size <= 8)
    right &= arrays.parts_of(payloads)[2] >= 12 + (start[:, 3] >> 7) + size
    return arrays.with_nulls(imsis, right & matches(imsis, r"^\d{6,15}$"))


class Marks:
    """Writes the marks of some records, given their common columns."""

    def __init__(self, records: Records, columns: Mapping[str, Any], out: Output) -> None:
        self._records = records
        self._columns = {name: columns[name] for name in layout.MARKS.types if name in columns and name != "imsi"}
        self._out = out

    def add(self, mark: str, chosen: Mask, imsis: pa.Array | None = None, *, basis: str) -> None:
        """A mark whose `basis` is the definition is not known before that is there, so a replay writes it."""
        if not chosen.any():
            return
        records = self._records[chosen]
        columns = self._columns | ({} if imsis is None else {"imsi": imsis})
        own = {name: each[chosen] if name == "time" else each.filter(chosen) for name, each in columns.items()}
        zeros = np.zeros(len(records), np.int32)
        own |= {"mark": arrays.coded([mark], zeros), "basis": arrays.coded([basis], zeros)}
        if mark in ("ongoing", "owner"):
            ids = arrays.numbered([f"{chunk.id}-" for chunk in records.chunks], records.chunk, records.position, 5)
            own["record_id"] = pc.binary_join_element_wise(ids, SECOND_MARK, "")
        self._out.rows(layout.MARKS, records, own, lasting=basis != "definition")

    def of_messages(self, columns: Mapping[str, Any], whole: Mask, names: Mapping[int, str]) -> None:
        ids, payloads = columns["event_id"].to_numpy(), columns["payload"]
        in_context = arrays.is_valid(columns["ue_context"])
        rrc = in_context & (ids < layout.FIRST_IDS["NBAP"])
        marks = np.zeros(len(ids), np.int64)
        if rrc.any():
            bodies = payloads.filter(rrc)
            by_body = _by_body(columns["pdu_type"].filter(rrc).cast(pa.string()), bodies) * whole[rrc]
            # A short body that was left out cannot be told from the zeros that fill the record.
            absent = ~whole[rrc] | ~arrays.to_matrix(bodies, 4).any(axis=1)
            marks[rrc] = np.where(absent, _by_event(names).take(ids[rrc]), by_body)
        rnsap = in_context & whole & (ids >= layout.FIRST_IDS["RNSAP"]) & (ids < layout.MEASUREMENTS.start)
        if (arrivals := _starting([_RADIO_LINK_SETUP], payloads, rnsap)).any():
            arrivals &= matches(columns["direction"].cast(pa.string()), "received")
            marks[arrivals] = _MESSAGE_MARKS.index("request")
        for number, mark in enumerate(_MESSAGE_MARKS[1:], 1):
            self.add(mark, marks == number, basis="message")
        ranap = in_context & whole & (ids >= layout.FIRST_IDS["RANAP"]) & (ids < layout.INTERNAL.start)
        ranap = _starting([_COMMON_ID, _RELOCATION_REQUEST], payloads, ranap)
        if ranap.any():
            found = {"imsi": _leading_imsis(payloads.filter(ranap))}
            self.add("imsi", ranap, arrays.spread_all(found, np.flatnonzero(ranap), len(ids))["imsi"], basis="message")

    def of_identification(self, usual: pa.Array, defined: pa.Array | None) -> None:
        """With no definition, what looks like an IMSI at the `usual` place is one. Else the mark waits for a replay."""
        likely = matches(usual, r"^\d{14,15}$")
        imsis, later = arrays.with_nulls(usual, likely), np.zeros(len(likely), bool)
        if defined is not None:
            imsis = pc.coalesce(defined, imsis)
            later = ~likely & arrays.is_valid(imsis)
        # An event that names nobody still says that the context is no longer its last subscriber's.
        nobody = ~matches(usual, ".") & ~later
        self.add("imsi", likely | nobody, imsis, basis="event")
        self.add("imsi", later, imsis, basis="definition")

    def of_other_event(self, imsis: pa.Array) -> None:
        self.add("ongoing", matches(imsis, r"^\d{6,15}$"), imsis, basis="definition")

    def of_release(self, ongoing: Mask, imsis: pa.Array | None) -> None:
        """Unless its definition says that the connection is `ongoing`, the event ends it."""
        self.add("release", ~ongoing, basis="event")
        self.add("ongoing", ongoing, imsis, basis="definition")
        if imsis is not None:
            self.add("owner", ~ongoing & arrays.is_valid(imsis), imsis, basis="definition")
