"""Decodes messages in full with pycrate."""

import importlib
import json
import threading
from functools import cache, lru_cache
from typing import Any, NamedTuple

from ropewalk.api import require

APPLICATION_PARTS = ("NBAP", "RANAP", "RNSAP", "PCAP", "SABP")

# pycrate keeps its state in the type objects, and gives wrong results, silently, under threads.
_one_at_a_time = threading.Lock()


class Message(NamedTuple):
    name: str | None = None
    tree: Any = None
    error: str | None = None


@cache
def pdu_of(protocol: str, pdu_type: str | None) -> Any:
    """Importing a protocol takes seconds, so each waits for its first message."""
    require("pycrate_asn1dir", "l3")
    importlib.import_module("pycrate_asn1rt.asnobj").ASN1Obj._SILENT = True
    if protocol == "RRC":
        classes = importlib.import_module("pycrate_asn1dir.RRC3G").Class_definitions
        return getattr(classes, f"{pdu_type}_Message".replace("-", "_"), None)
    if protocol not in APPLICATION_PARTS:
        return None
    descriptions = getattr(importlib.import_module(f"pycrate_asn1dir.{protocol}"), f"{protocol}_PDU_Descriptions")
    return getattr(descriptions, f"{protocol}_PDU")


def _name(protocol: str, value: Any) -> str:
    if protocol != "RRC":
        return str(value[1]["value"][0])
    message = value["message"]
    if not isinstance(message, tuple):
        return "systemInformation-BCH"
    # Later releases hang their messages under one that only says "more".
    while "more" in message[0].lower() and isinstance(message[1], tuple):
        message = message[1]
    return str(message[0])


def _tree(value: Any) -> Any:
    """A choice or an open type is an object with one member, which names what it holds. Bits and bytes are hex."""
    if isinstance(value, dict):
        return {name: _tree(part) for name, part in value.items()}
    if isinstance(value, list):
        return [_tree(item) for item in value]
    if isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], str):
        return {value[0]: _tree(value[1])}
    if isinstance(value, tuple) and len(value) == 2:
        return {"bits": value[1], "hex": f"{value[0]:0{-(-value[1] // 4)}x}"}
    return value.hex() if isinstance(value, bytes) else json.loads(json.dumps(value, default=str))


@lru_cache(4096)
def decoded(protocol: str | None, pdu_type: str | None, payload: bytes) -> Message:
    if not payload:
        return Message(error="the message's body was not recorded")
    with _one_at_a_time:
        pdu = pdu_of(protocol or "", pdu_type if protocol == "RRC" else None)
        if pdu is None:
            return Message(
                error=f"RRC has no PDU type {pdu_type}" if protocol == "RRC" else f"protocol {protocol} is not known"
            )
        try:
            (pdu.from_uper if protocol == "RRC" else pdu.from_aper)(payload)
            value = pdu.get_val()
            name = _name(protocol or "", value)
            if name.startswith(("_unk_", "_ext_")):
                return Message(tree=_tree(value), error=f"{protocol} has no such procedure")
            return Message(name, _tree(value))
        except Exception as error:  # pycrate raises all kinds for bad input.
            return Message(error=f"not valid {protocol}: {str(error)[:200] or type(error).__name__}")
