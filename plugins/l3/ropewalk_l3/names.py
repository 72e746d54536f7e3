"""A message's name from its first bits, at once and with no pycrate.

names.json holds the procedure codes and choices of the 3GPP specifications. tests/helpers/l3_names.py writes it.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any

_INTEGRITY_BITS = 36


@cache
def _names() -> Any:
    return json.loads(Path(__file__).with_name("names.json").read_bytes())


def quick_name(protocol: str | None, pdu_type: str | None, payload: bytes) -> str | None:
    if not payload:
        return None
    bits = f"{int.from_bytes(payload[:8].ljust(8, bytes(1))):064b}"
    if protocol != "RRC":
        # The kind of outcome, the procedure code, and in NBAP and RNSAP the duplex mode.
        mode = int(bits[16:19], 2) if protocol in ("NBAP", "RNSAP") else 0
        name: str | None = _names().get(protocol, {}).get(f"{int(bits[:3], 2)} {int(bits[8:16], 2)} {mode}")
        return name
    choices = _names()["RRC"].get(pdu_type)
    if not choices:
        return None
    at = 1 + _INTEGRITY_BITS * (bits[0] == "1") if choices["integrity"] else 0
    index = int("0" + bits[at : at + (len(choices["names"]) - 1).bit_length()], 2)
    return str(choices["names"][index]) if index < len(choices["names"]) else None
