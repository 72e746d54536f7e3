"""What a parameter's stored number means. The number is always stored as the RNC sent it."""

import re

_NOT_STATED = ("", "N/A", "NA", "-", "NONE")
_SCALES = {
    r"RSCP": "n is from n - 116 to n - 115 dBm (3GPP TS 25.133)",
    r"EC_?[NI][O0]": "n is from n / 2 - 24.5 to n / 2 - 24 dB (3GPP TS 25.133)",
    r"RSRP": "n is from n - 141 to n - 140 dBm (3GPP TS 36.133)",
    r"RSRQ": "n is from n / 2 - 20 to n / 2 - 19.5 dB (3GPP TS 36.133)",
    r"RXLEV|GSM\w*_RSSI": "n is from n - 111 to n - 110 dBm (3GPP TS 45.008)",
    r"RSSI|RTWP|ISCP|INTERFERENCE|(?<![A-Z])SIR(?![A-Z])|CODE_POWER|UE_(TX|TRANSMITTED)_POWER": "",
}
"""By name, the measurements that are reported as a level on a scale, though the definition says dB or dBm."""
_SETTING = r"THRESH|OFFSET|HYST|DELTA|DIFF|MARGIN|TARGET_SIR|SIR_TARGET"
"""Such a parameter is named after a measurement, but need not be on its scale."""
_SCALE_SPECIFICATIONS = r"25\.1[23]3|36\.133|45\.008"
"""They map measurements to levels, also those in chips or per cent. A description may cite one."""


def unit_of(name: str, unit: str, resolution: str, description: str) -> str:
    unit, resolution = ("" if each.upper() in _NOT_STATED else each for each in (unit, resolution))
    if re.fullmatch(rf"1([.,]0*)? ?({re.escape(unit)})?", resolution):
        resolution = ""
    scale = None
    if re.search(r"(?<![a-z])dbm?(?![a-z])", f"{unit} {resolution}".lower()):
        scale = next((scale for pattern, scale in _SCALES.items() if re.search(pattern, name.upper())), None)
    if scale and not re.search(_SETTING, name.upper()):
        return f"coded level: {scale}"
    if scale is not None or (unit and re.search(_SCALE_SPECIFICATIONS, description)):
        return "coded level" + f", not plain {unit}" * bool(unit) + f", in steps of {resolution}" * bool(resolution)
    if not resolution:
        return unit
    if unit and re.fullmatch(r"[\d.,/]+", resolution):
        return f"{resolution} {unit}"
    return f"{unit}, in steps of {resolution}" if unit else f"steps of {resolution}"
