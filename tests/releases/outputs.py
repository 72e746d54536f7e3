"""Reads what the sinks wrote, without the plugins that wrote it."""

import csv
import json
import struct
from collections import defaultdict

import pyarrow.parquet as pq

_PACKET = 6


def finished_files(folder):
    """The files that a sink has published. Hidden ones are its own."""
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return [path for path in files if not any(part.startswith(".") for part in path.relative_to(folder).parts)]


def unfinished_files(folder):
    return sorted(folder.glob(".ropewalk-*/*"))


def sqlite_ids(box):
    """For each table that has rows, its sorted record ids. A doubled row shows twice."""
    tables = box.query(
        """SELECT t.name FROM sqlite_master AS t, pragma_table_info(t.name) AS c
           WHERE t.type = 'table' AND c.name = 'record_id' AND t.name NOT GLOB '_ropewalk*' ORDER BY 1"""
    )
    found = {table["name"]: sorted(row["record_id"] for row in box.rows(table["name"])) for table in tables}
    return {table: ids for table, ids in found.items() if ids}


def file_ids(folder):
    """The same for a Parquet, CSV or JSON Lines sink."""
    found = defaultdict(list)
    for path in finished_files(folder):
        if path.suffix == ".parquet":
            rows = pq.ParquetFile(path).read(["record_id"]).to_pylist()
        else:
            with path.open(newline="", encoding="utf-8") as file:
                rows = list(csv.DictReader(file) if path.suffix == ".csv" else map(json.loads, file))
        found[path.relative_to(folder).parts[0]] += [row["record_id"] for row in rows]
    return {table: sorted(ids) for table, ids in found.items()}


def captured_payloads(folder):
    """The sorted layer-3 messages in a pcapng sink's files."""
    payloads = []
    for path in finished_files(folder):
        data = path.read_bytes()
        while data:
            kind, size = struct.unpack_from("<II", data)
            if kind == _PACKET:
                packet = data[28 : 28 + struct.unpack_from("<I", data, 20)[0]]
                # Tags that name the dissector come first. The last has type 0.
                tag = None
                while tag != 0:
                    tag, length = struct.unpack_from(">HH", packet)
                    packet = packet[4 + length :]
                payloads.append(packet)
            data = data[size:]
    return sorted(payloads)
