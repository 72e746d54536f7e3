"""The `pcapng` sink: messages for Wireshark, in time order."""

import sqlite3
import struct
from collections.abc import Hashable, Iterable
from typing import BinaryIO

import pyarrow as pa

from ropewalk.api import Batch, FileSink, FileWriter, sql_values
from ropewalk_l3.asn1 import APPLICATION_PARTS
from ropewalk_l3.contexts import MARK_COLUMNS, windows_query
from ropewalk_l3.messages import PDU_TYPES

_UPPER_PDU = 252
"""The link type whose packets name their own dissector."""
_SECTION, _INTERFACE, _PACKET = 0x0A0D0D0A, 1, 6
_COMMENT, _DISSECTOR = 1, 12

_DISSECTORS: dict[tuple[str, str | None], str] = {(name, None): name.lower() for name in (*APPLICATION_PARTS, "JSON")}
_DISSECTORS |= {("RRC", name): "rrc." + name.lower().replace("-", ".") for name in PDU_TYPES.values()}

_MARKS = ["time", "source", "record_id", *(each.name for each in MARK_COLUMNS)]
_MESSAGES = ["time", "source", "node", "rnc_module_id", "ue_context", "imsi", "imei", "imeisv", "c_id_1", "direction"]
_MESSAGES += ["protocol", "pdu_type", "message_length", "payload"]


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)


def _block(type: int, body: bytes) -> bytes:
    size = struct.pack("<I", 12 + len(body))
    return struct.pack("<I", type) + size + body + size


def _packet(microseconds: int, dissector: str, payload: bytes, comment: str) -> bytes:
    name, text = _padded(dissector.encode()), comment.encode()[:2000]
    data = struct.pack(">HH", _DISSECTOR, len(name)) + name + bytes(4) + payload
    head = struct.pack("<5I", 0, microseconds >> 32, microseconds & 0xFFFFFFFF, len(data), len(data))
    return _block(_PACKET, head + _padded(data) + struct.pack("<HH", _COMMENT, len(text)) + _padded(text) + bytes(4))


class _Capture(FileWriter):
    """Rows come in no order, and a subscriber may be named in another file, so all wait in a temporary database."""

    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file)
        self._db = sqlite3.connect("")
        self._db.execute(f"CREATE TABLE marks ({', '.join(_MARKS)})")
        self._db.execute(f"CREATE TABLE messages (microseconds, {', '.join(_MESSAGES)})")
        self._size = 0

    @property
    def size(self) -> int:
        return self._size

    def write(self, table: str, rows: pa.RecordBatch) -> None:
        into, names = ("messages", _MESSAGES) if "payload" in rows.schema.names else ("marks", _MARKS)
        columns = {
            name: sql_values(rows.schema.field(name), rows[name]).tolist()
            for name in names
            if name in rows.schema.names
        }
        if into == "messages":
            columns["microseconds"] = (
                rows["time"].cast(pa.timestamp("us", "UTC"), safe=False).cast(pa.int64()).to_pylist()
            )
        statement = f"INSERT INTO {into} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
        self._db.executemany(statement, zip(*columns.values(), strict=True))
        self._size += rows.nbytes

    def finish(self) -> None:
        self.file.write(_block(_SECTION, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1)))
        self.file.write(_block(_INTERFACE, struct.pack("<HHI", _UPPER_PDU, 0, 0)))
        self._db.executescript(
            f"""CREATE INDEX marks_by_context ON marks (ue_context, time);
                CREATE TABLE windows AS {windows_query("marks", stored=True)};
                CREATE INDEX windows_by_context ON windows (ue_context, rnc_module_id, since);"""
        )
        owner = """SELECT imsi FROM windows AS w WHERE w.ue_context = m.ue_context
                   AND w.rnc_module_id IS m.rnc_module_id AND w.node IS m.node AND w.source IS m.source
                   AND w.since <= m.time AND m.time < w.until ORDER BY w.since DESC"""
        query = f"""SELECT microseconds, protocol, pdu_type, payload,
                           node, c_id_1, coalesce(imsi, ({owner})), coalesce(imei, imeisv), direction
                    FROM messages AS m WHERE length(payload) >= max(coalesce(message_length, 0), 1)
                    ORDER BY microseconds, rowid"""
        for time, protocol, pdu_type, payload, *about in self._db.execute(query):
            dissector = _DISSECTORS.get((protocol, pdu_type if protocol == "RRC" else None), "data")
            named = zip(("node", "cell", "imsi", "imei", "direction"), about, strict=True)
            comment = " ".join(f"{name}={value}" for name, value in named if value is not None)
            self.file.write(_packet(max(time, 0), dissector, payload, comment))
        self._db.close()


class PcapngSink(FileSink):
    """Layer-3 messages as a capture that Wireshark opens with no settings."""

    name = "pcapng"
    suffix = ".pcapng"
    one_file = True

    def parts(self, batch: Batch) -> Iterable[tuple[str, Hashable, pa.RecordBatch]]:
        names = set(batch.rows.schema.names)
        return [("", None, batch.rows)] if names >= {"protocol", "payload"} or names >= set(_MARKS) else []

    def writer(self, file: BinaryIO, table: str, schema: pa.Schema) -> FileWriter:
        return _Capture(file)
