"""The kinds of text that only EBM has."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import arrays, kinds, to_bytes, to_text


class DnsName(kinds.Repetitive):
    """Labels that each start with their length, or plain text where they do not add up."""

    def convert(self, raw: pa.Array) -> pa.Array:
        return pa.array([to_text(self._dotted(value)) for value in raw.to_pylist()], pa.string())

    def _dotted(self, value: bytes) -> bytes:
        labels, at, end = [], 0, len(value.rstrip(b"\0"))
        while at < end and 0 < value[at] < 64:
            labels.append(value[at + 1 : at + 1 + value[at]])
            at += 1 + value[at]
        return b".".join(labels) if at == end else value[:end]

    def wire(self, value: str) -> bytes:
        return b"".join(bytes([len(label)]) + label for label in to_bytes(value).split(b".") if label)


class FixedBytes(kinds.Text):
    r"""A BYTEARRAY of fixed size. Zeros after printable text are filling.

    Any other value is binary. It keeps every byte, and its control characters are written `\xNN`.
    """

    def read(self, raw: pa.Array) -> pa.Array:
        whole = super().read(raw)
        text = pc.ascii_rtrim(whole, "\0")
        not_text = pc.match_substring_regex(text, r"^$|\\x[89a-f][0-9a-f]")
        printable = pc.and_not(pc.utf8_is_printable(text), not_text)
        if not printable.false_count:
            return text
        for byte in np.flatnonzero(np.bincount(arrays.parts_of(raw)[0])[:32]).tolist():
            whole = pc.replace_substring(whole, chr(byte), f"\\x{byte:02x}")
        return pc.if_else(printable, text, whole)
