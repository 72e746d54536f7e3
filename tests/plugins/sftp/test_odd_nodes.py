"""Nodes that tell little, lose a board or hang up."""

import os
import random

import pytest
from paramiko.sftp import SFTP_FAILURE, SFTP_PERMISSION_DENIED

from helpers.words import framed, stored
from ropewalk.testing import wait_until
from ropewalk_sftp.options import SftpOptions
from ropewalk_sftp.remote import Remote
from ropewalk_sftp.walk import Walker


def source(box):
    return box.status()["sources"]["node"]


def wait_for_words(box, words):
    wait_until(lambda: sorted(stored(box)) == sorted(words), what=lambda: (stored(box), box.log))


@pytest.fixture
def connect(odd_node):
    remotes = []

    def connect(**changes):
        keys = {key: value for key, value in odd_node.source(**changes)["node"].items() if key != "type"}
        options = SftpOptions.model_validate(keys)
        remotes.append(remote := Remote(options, lambda: False))
        return remote, Walker(options, remote, lambda: 0)

    yield connect
    for remote in remotes:
        remote.close()


def names(node, paths):
    return sorted(os.path.relpath(path, node.files) for path in paths)


@pytest.mark.parametrize("untold", [(), ("type",), ("mode",)])
@pytest.mark.parametrize("resolves_links", [True, False])
def test_each_folder_is_listed_once_however_it_is_linked(odd_node, connect, untold, resolves_links):
    odd_node.untold, odd_node.resolves_links = untold, resolves_links
    for path in ("outside", "pm/1", "pm/day/2", "board/3"):
        odd_node.put(path, b"x")
    links = {"a": "day", "b": "../board", "c": "../board", "day/up": "..", "b/back": "../pm", "top": "..", "4": "1"}
    for link, target in links.items():
        (odd_node.files / "pm" / link).symlink_to(target)
    listing = connect(path=str(odd_node.files / "pm"))[1].listing()
    assert names(odd_node, listing.files) == ["pm/1", "pm/4", "pm/b/3", "pm/day/2"]
    assert (names(odd_node, listing.loops), listing.passed_over) == (["pm/b/back", "pm/day/up", "pm/top"], {})


def test_what_a_listing_passes_over_is_named(odd_node, connect):
    for path in ("down/1", "locked/2", "hangs/3", "hangs-up/4", "sound/5"):
        odd_node.put(path, b"x")
    (odd_node.files / "dangling").symlink_to("nothing")
    (odd_node.files / ("d/" * 17)).mkdir(parents=True)
    os.mkfifo(odd_node.files / "pipe")
    faults = {"down": SFTP_FAILURE, "locked": SFTP_PERMISSION_DENIED, "hangs": "hang", "hangs-up": "close"}
    odd_node.faults = {("opendir", name): fault for name, fault in faults.items()}
    walker = connect(timeout="2s", path=[str(odd_node.files), str(odd_node.files / "missing")])[1]
    for _ in range(2):
        listing = walker.listing()
        assert names(odd_node, listing.files) == ["sound/5"]
        assert names(odd_node, listing.passed_over) == sorted([*faults, "dangling", "pipe", "missing", "d" + "/d" * 16])
    assert odd_node.requests.count(("opendir", "hangs")) == 2, "the second listing must not wait for it again"


@pytest.mark.parametrize("largest_read", [100, 20_000, 32_768])
def test_a_server_that_gives_less_than_is_asked(odd_node, connect, largest_read):
    odd_node.largest_read, content = largest_read, random.Random(1).randbytes(7 * largest_read + 1)
    odd_node.put("a", content)
    remote, path = connect()[0], str(odd_node.files / "a")
    for likely_size in (0, len(content), 2 * len(content)):
        assert b"".join(remote.call(lambda s, size: list(s.blocks(path, 0, 1 << 30, size)), likely_size)) == content


def test_a_closed_channel_costs_no_poll(appliance, odd_node):
    odd_node.put("a", framed("a"))
    box = appliance(["sftp", "words"], odd_node.source()).start()
    wait_for_words(box, "a")
    odd_node.channels[-1].close()
    odd_node.put("b", framed("b"))
    wait_for_words(box, "ab")
    assert not {"failed_polls", "file_errors"} & set(source(box)["counters"])
