r"""Bytes as text, with no byte lost.

A byte that is not UTF-8 is written `\xNN`. So that this can be undone, a backslash that the wire itself put before
such an `xNN` is written `\x5c`.
"""

import re

import numpy as np
import pyarrow as pa

from ropewalk.model.arrays import parts_of

_ESCAPE = re.compile(rb"\\x([89a-f][0-9a-f]|5c|[01][0-9a-f])")


def to_text(data: bytes) -> str:
    return _ESCAPE.sub(rb"\\x5cx\1", data).decode(errors="backslashreplace")


def to_bytes(text: str) -> bytes:
    return _ESCAPE.sub(lambda found: bytes.fromhex(found[1].decode()), text.encode())


def text_column(raw: pa.Array) -> pa.Array:
    """`to_text` of every value. Only those that may need an escape are looked at one by one."""
    data, start, _ = parts_of(raw)
    backslashes = data == 0x5C
    if not backslashes.any():
        if data.max(initial=0) < 0x80:
            return raw.view(pa.string())
        try:
            return raw.cast(pa.string())
        except pa.ArrowInvalid:
            pass
    odd = np.unique(np.searchsorted(start, np.flatnonzero(backslashes | (data >= 0x80)), "right") - 1)
    mended = pa.array([None if value is None else to_text(value) for value in raw.take(odd).to_pylist()], pa.string())
    order = np.arange(len(raw))
    order[odd] = len(raw) + np.arange(len(odd))
    return pa.concat_arrays([raw.view(pa.string()), mended]).take(order)
