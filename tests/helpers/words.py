"""Talks to the `words` format of tests/helpers/fixtures."""

import socket

SOURCES = {"in": {"type": "words", "listen": "127.0.0.1:0"}}


def framed(*words):
    return b"".join(bytes([len(word)]) + word.encode() for word in words)


def send(box, *words):
    """As one chunk, and waits until it is in the journal."""
    before = box.status()["journal"]["records"]
    with socket.create_connection(box.address("in")) as sock:
        sock.sendall(framed(*words))
    box.wait_for(lambda status: status["journal"]["records"] >= before + len(words))


def stored(box, path="records.db"):
    return [row["word"] for row in box.rows("words", path)]
