"""How a streamed record gets its `record_id`.

The framer puts two things in a chunk's context: `identity`, with which the ids begin, and `by_content`. An id goes on
with the record's number and, if `by_content`, ends with a digest of the record. That ending keeps two records with
one number apart, even if they went to two collectors that know nothing of each other.
"""

import zlib
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ropewalk.api import Ints, Records, arrays, fingerprint


def id_context(document: str, edition: int | None, *, by_content: bool) -> dict[str, Any]:
    """Each collector counts editions by itself, so `edition` is None wherever the content is enough."""
    identity = fingerprint(document if edition is None else f"{document} {edition}", 20)
    return {"identity": identity, "by_content": True} if by_content else {"identity": identity}


def record_ids(records: Records, sequence: pa.Array, time: Ints | None) -> pa.Array:
    """`records` are without their DATA headers, and `time` is their creation time if they have one."""
    prefixes = [f"{chunk.piece.context.get('identity', ''):20}-" for chunk in records.chunks]
    ids = arrays.numbered(prefixes, records.chunk, sequence.to_numpy(), 16)
    by_content = records.numbers(lambda chunk: chunk.piece.context.get("by_content", False)).astype(bool)
    if not by_content.any():
        return ids
    digests = np.fromiter(map(zlib.crc32, records), np.uint64, len(records))
    if time is not None:
        # One number can come 35,000 times a year, which is too often for a checksum of 32 bits alone.
        digests |= time.astype(np.uint64) << np.uint64(32)
    endings = arrays.numbered(["-"], np.zeros(len(records), np.int64), digests, 16)
    return pc.if_else(by_content, pc.binary_join_element_wise(ids, endings, ""), ids)
