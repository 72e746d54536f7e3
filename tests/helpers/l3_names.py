"""Works out the table of message names from pycrate's grammars. Run it to write the l3 plugin's names.json."""

import importlib
import json
from pathlib import Path

from ropewalk_l3 import PDU_TYPES, names
from ropewalk_l3.asn1 import APPLICATION_PARTS, pdu_of

PATH = Path(names.__file__).with_name("names.json")
OUTCOMES = ("InitiatingMessage", "SuccessfulOutcome", "UnsuccessfulOutcome", "Outcome")


def table():
    found = {"RRC": {}}
    for pdu_type in PDU_TYPES.values():
        parts = pdu_of("RRC", pdu_type)._cont
        choices = list(parts["message"]._cont) if parts["message"].TYPE == "CHOICE" else ["systemInformation-BCH"]
        found["RRC"][pdu_type] = {"integrity": "integrityCheckInfo" in parts, "names": choices}
    for protocol in APPLICATION_PARTS:
        module = getattr(importlib.import_module(f"pycrate_asn1dir.{protocol}"), f"{protocol}_PDU_Descriptions")
        procedures = getattr(module, f"{protocol}_ELEMENTARY_PROCEDURES")._val
        found[protocol] = {}
        for procedure in procedures.root + (procedures.ext or []):
            id = procedure.get("procedureID") or {"procedureCode": procedure["procedureCode"], "ddMode": "tdd"}
            mode = ("tdd", "fdd", "common").index(id["ddMode"])
            for number, outcome in enumerate(OUTCOMES):
                if outcome in procedure:
                    found[protocol][f"{number} {id['procedureCode']} {mode}"] = procedure[outcome]._typeref.called[1]
    return found


if __name__ == "__main__":
    PATH.write_text(json.dumps(table(), indent=0) + "\n")
