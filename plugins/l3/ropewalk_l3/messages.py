"""What a table of messages has to do with layer 3: its columns on demand, and its steps in a trace."""

from collections.abc import Mapping
from typing import Self

import pyarrow as pa
from pydantic import model_validator

from ropewalk.api import CODED, Lane, Options, Row, Step, column, json_text, require
from ropewalk_l3.asn1 import decoded
from ropewalk_l3.names import quick_name

PDU_TYPES = dict(
    enumerate(["DL-DCCH", "UL-DCCH", "DL-CCCH", "UL-CCCH", "PCCH", "DL-SHCCH", "UL-SHCCH", "BCCH-FACH", "BCCH-BCH"], 1)
)
RNC = Lane("RNC", 20)
_PEERS = {
    "RRC": Lane("UE", 0),
    "NBAP": Lane("NodeB", 10),
    "RNSAP": Lane("RNC2", 30),
    "PCAP": Lane("SAS", 35),
    "SABP": Lane("CBC", 40),
    "RANAP": Lane("CN", 50),
}

L3_COLUMNS = [
    column("l3_name", CODED, "The message's name"),
    column("l3_tree", pa.string(), "Its content", json="yes", identity="raw"),
    column("l3_error", CODED, "Why it did not decode", identity="raw"),
]


class L3Options(Options):
    l3: bool = False
    """Decode each message to a name and a tree. That manages only about a thousand a second."""

    @model_validator(mode="after")
    def _can_decode(self) -> Self:
        if self.l3:
            require("pycrate_asn1dir", "l3")
        return self


def l3_columns(columns: Mapping[str, pa.Array]) -> dict[str, list[str | None]]:
    found = [
        decoded(*each)
        for each in zip(*(columns[name].to_pylist() for name in ("protocol", "pdu_type", "payload")), strict=True)
    ]
    return {
        "l3_name": [message.name for message in found],
        "l3_tree": [None if message.tree is None else json_text(message.tree) for message in found],
        "l3_error": [message.error for message in found],
    }


def message_step(row: Row, *, from_rnc: bool, decode: bool) -> Step:
    protocol, pdu_type, payload = row.get("protocol"), row.get("pdu_type"), row.get("payload") or b""
    whole = payload if len(payload) >= (row.get("message_length") or 0) else b""
    name, tree, error = decoded(protocol, pdu_type, whole) if decode else (None, None, None)
    name = name or quick_name(protocol, pdu_type, whole) or row.get("event_name") or "(no name)"
    peer = _PEERS.get(protocol or "", Lane(protocol or "?", 45))
    packet = {"protocol": protocol, "pdu_type": pdu_type, "payload": whole, "c_id_1": row.get("c_id_1")}
    ends = (RNC, peer) if from_rnc else (peer, RNC)
    return Step(
        f"{protocol} {name}", *ends, {"cell": row.get("c_id_1"), "error": error}, tree, packet if whole else None
    )
