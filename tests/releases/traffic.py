"""Plays the recordings in a frozen release's `traffic` folder, as the nodes would.

The traffic comes in three rounds. The release stored the first, journalled the second, and never saw the third.
"""

import shutil
import socket
import struct

ROUNDS = STORED, BACKLOG, LATER = range(3)
RECORDS = 20
"""What each IPDR exporter, DXT feeder and EBM node sends in one round."""

EVENTS = 0x8000
FEEDERS = {
    "dxt_ticket_1": (1, 11),
    "dxt_ticket_2": (2, 12),
    "dxt_ticket_3": (3, 13),
    "dxt_ticket_4": (4, 65),
    "dxt_event": (EVENTS, 255),
}
"""For each table, the version and the protocol of its feeder. All are on link 1."""
EBM_SOURCES = ("sapc", "new_sapc")
INBOXES = ("rnc", "new_rnc", "traces")

_DATA, _DATA_ACK = 0x20, 0x21


def _send_and_close(address, data):
    with socket.create_connection(address, 30) as sock:
        sock.sendall(data)
        sock.shutdown(socket.SHUT_WR)
        assert sock.recv(1) == b""


def _split(data, length_of):
    while data:
        length = length_of(data)
        yield data[:length]
        data = data[length:]


def timed_records(folder, table, round):
    """A DXT feeder's round, as pairs of a time in seconds and the bytes that bear it."""
    data = (folder / f"traffic/{round}/{table}.bin").read_bytes()
    version = FEEDERS[table][0]
    if version == EVENTS:
        events = _split(data, lambda rest: int.from_bytes(rest[:2], "little"))
        return [(struct.unpack_from("<Q", event, 4)[0] // 10**6, event) for event in events]
    # A round is one interval, whose tickets share a time. In type 4, a framing word comes before it.
    return [(struct.unpack_from("<i", data, 2 if version == 4 else 0)[0], data)]


def feed_dxt(folder, address, table, round):
    """Sends everything from the time that the collector asks for to the end of this round, and returns that time."""
    version, protocol = FEEDERS[table]
    with socket.create_connection(address, 30) as sock:
        sock.sendall(struct.pack("<HBBH10x", version, 0, protocol, 1))
        port, host, start = struct.unpack("<6xH4sI", sock.recv(16, socket.MSG_WAITALL))
    records = [each for so_far in range(round + 1) for each in timed_records(folder, table, so_far)]
    _send_and_close((socket.inet_ntoa(host), port), b"".join(data for time, data in records if time >= start))
    return start


def export_ipdr(folder, address, round):
    """Sends the one document from its first record to the end of this round, and leaves it unfinished."""
    messages = list(_split((folder / "traffic/ipdr.bin").read_bytes(), lambda rest: int.from_bytes(rest[4:8])))
    opening, data = [each for each in messages if each[1] != _DATA], [each for each in messages if each[1] == _DATA]
    count = RECORDS * (round + 1)
    with socket.create_connection(address, 30) as sock, sock.makefile("rb") as answers:
        sock.sendall(b"".join(opening + data[:count]))
        while head := answers.read(8):
            body = answers.read(int.from_bytes(head[4:]) - 8)
            if head[1] == _DATA_ACK and int.from_bytes(body[-8:]) == count - 1:
                return
    raise AssertionError("the collector closed the connection before it acknowledged the last record")


def drop_files(box, round):
    """Puts this round's files into the inboxes, and waits until the daemon has taken them."""

    def taken(status):
        return sum(status["sources"][name]["counters"].get("files_stored", 0) for name in INBOXES)

    wanted = taken(box.status())
    for name in INBOXES:
        for path in sorted((box.folder / f"traffic/{round}/{name}").iterdir()):
            inbox = box.folder / "inbox" / name
            shutil.copy2(path, inbox / ".upload").rename(inbox / path.name)
            wanted += 1
    box.wait_for(lambda status: taken(status) >= wanted, 60)


def send_round(box, round):
    """Returns when all of the round is in the journal, with the start time that each DXT feeder was given."""
    drop_files(box, round)
    listening = {name: source["listen"] for name, source in box.status()["sources"].items() if source["listen"]}
    addresses = {name: ("127.0.0.1", int(each[0].rpartition(":")[2])) for name, each in listening.items()}
    starts = {table: feed_dxt(box.folder, addresses["probes"], table, round) for table in FEEDERS}
    for name in EBM_SOURCES:
        _send_and_close(addresses[name], (box.folder / f"traffic/{round}/{name}.bin").read_bytes())
    # IPDR goes last: the journal commits in order, so its acknowledgement covers the others too.
    export_ipdr(box.folder, addresses["cmts"], round)
    return starts


def add_definitions(box):
    """Gives the two sources that have no definitions theirs, as an operator would before `ropewalk replay`."""
    sources = box.config["sources"]
    for name, like in (("new_sapc", "sapc"), ("new_rnc", "rnc")):
        sources[name]["definitions"] = sources[like]["definitions"]
    assert box.reload() is None
