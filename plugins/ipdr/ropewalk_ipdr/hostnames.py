"""Finds the exporter's own name. IPDR/SP has no place for one, but DOCSIS records begin with their CMTS's host name."""

import html
import re
from contextlib import suppress

from ropewalk.api import to_text
from ropewalk_ipdr.templates import ARRAY, STRUCTURE, Template
from ropewalk_ipdr.wire import Malformed, Reader

_FIELD = "cmtshostname"
_STRING = 0x28
_SIZES = {0x21: 4, 0x22: 4, 0x23: 8, 0x24: 8, 0x25: 4, 0x26: 8}
"""Of the base types on whose size all exporters agree."""
_ELEMENT = re.compile(rf"<(?:[\w.-]+:)?{_FIELD}(?:\s[^<>]*)?(?<!/)>([^<]*)<", re.IGNORECASE)


def host_name(template: Template, record: bytes, pad_to: int = 1) -> str | None:
    """From a record in XDR. None if it has none, or has it after a field whose size is in doubt."""
    reader = Reader(record, pad_to=pad_to)
    with suppress(Malformed):
        for field in (each for each in template.fields if each.enabled):
            if field.type == _STRING:
                value = reader.opaque()
                if field.local_name.lower() == _FIELD:
                    return to_text(value).strip("\0 ") or None
            elif field.type & 0xFF in _SIZES and not field.type & (ARRAY | STRUCTURE):
                reader.take(_SIZES[field.type & 0xFF])
            else:
                break
    return None


def host_name_in_xml(element: bytes, encoding: str) -> str | None:
    found = _ELEMENT.search(element.decode(encoding, "replace"))
    return html.unescape(found[1]).strip() or None if found else None
