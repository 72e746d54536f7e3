"""The names of cause codes, which depend on a protocol that the same event names."""

import re
from xml.etree.ElementTree import Element

import numpy as np
import pyarrow as pa

from ropewalk.api import arrays, kinds
from ropewalk_ebm.parameters import integer, plain, symbols_of, text_of

Causes = dict[str, dict[int, str]]
"""By `protocol_key` and code."""


def protocol_key(name: str) -> str:
    """GTPV2, GTPV2_CAUSE and GTPV2_CAUSE_CODE are one protocol."""
    return re.sub(r"[^A-Z0-9]", "", re.sub(r"_?(CAUSE|CAUSE_?CODE)S?$", "", plain(name)))


def causes_in(root: Element) -> Causes:
    causes: Causes = {}
    for element in root.iterfind("parametertypes/parametertype"):
        name = plain(text_of(element, "name"))
        if re.search(r"._CAUSE_?CODES?$", name) and (symbols := symbols_of(element)):
            causes[protocol_key(name)] = symbols
    for protocol in root.iterfind("causecodes/protocol"):
        codes = ((integer(each.get("value", "")), text_of(each, "name")) for each in protocol.iter("cc"))
        causes[protocol_key(protocol.get("name", ""))] = {
            code: name for code, name in codes if code is not None and name
        }
    return causes


def cause_names(causes: Causes, protocols: pa.Array, codes: pa.Array) -> pa.Array:
    symbols = protocols.dictionary.to_pylist()
    which = arrays.numbers_of(protocols.indices, missing=len(symbols))
    pairs = arrays.numbers_of(codes) * (len(symbols) + 1) + which
    names = {}
    for pair in np.unique(pairs).tolist():
        code, index = divmod(pair, len(symbols) + 1)
        names[pair] = (causes.get(protocol_key(symbols[index]), {}) if index < len(symbols) else {}).get(
            code, str(code)
        )
    return arrays.with_nulls(kinds.Names(names).read(pairs), arrays.is_valid(codes))
