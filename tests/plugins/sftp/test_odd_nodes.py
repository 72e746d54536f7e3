"""Nodes that tell little, lose a board or hang up."""

import gzip
import os
import random
import zipfile

import pytest
from paramiko.sftp import SFTP_FAILURE, SFTP_NO_SUCH_FILE, SFTP_PERMISSION_DENIED

from helpers.packing import zipped
from helpers.words import framed, stored
from ropewalk.testing import wait_until
from ropewalk_sftp.copies import Copies
from ropewalk_sftp.deleting import Deleter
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


def test_faults_show_until_they_are_over_and_stop_nothing_else(appliance, odd_node, tmp_path):
    for path in ("board/a", "locked", "fatal", "sound"):
        odd_node.put(path, framed(path))
    odd_node.faults = {("opendir", "board"): SFTP_FAILURE, ("open", "fatal"): "close"}
    odd_node.faults |= {("open", "locked"): SFTP_PERMISSION_DENIED}
    (known := tmp_path / "known").write_text(f"* {odd_node.key.get_name()} {odd_node.key.get_base64()}\n")
    sound = known.read_text()
    known.write_text(f"{sound}rubbish\n")
    box = appliance(["sftp", "words"], odd_node.source(host_key=[], known_hosts=str(known))).start()
    wait_for_words(box, ["sound"])
    shown = ("board (cannot list it", "locked (Permission denied", "fatal (the SFTP session ended", "and 1 more")
    wait_until(lambda: all(each in source(box)["state"] for each in shown), what=lambda: source(box))
    assert ("line 2 of known_hosts" in box.log, source(box)["counters"]["passed_over"]) == (True, 2)
    odd_node.faults = {}
    known.write_text(sound)
    for path in ("locked", "fatal"):
        os.utime(odd_node.files / path, (1, 1))
    wait_for_words(box, ["board/a", "locked", "fatal", "sound"])
    wait_until(lambda: not source(box)["state"], what=lambda: source(box))
    known.write_text(f"{sound}@revoked {sound}")
    wait_until(lambda: "is revoked by line 2" in source(box)["state"], what=lambda: source(box))


@pytest.mark.parametrize("untold", [("mtime",), ("mode", "size", "mtime")])
def test_a_file_is_known_by_its_content_if_the_node_tells_no_time(appliance, odd_node, untold):
    odd_node.untold = untold
    odd_node.put("sub/ring", framed("a"))
    box = appliance(["sftp", "words"], odd_node.source()).start()
    wait_for_words(box, "a")
    odd_node.put("sub/ring", framed("b"))
    wait_for_words(box, "ab")
    box.stop()
    odd_node.put("sub/ring", framed("c"))
    wait_for_words(box.start(), "abc")
    assert box.count("files") == 3


def test_a_paused_upload_is_not_deleted_under_its_writer(appliance, odd_node):
    odd_node.untold = ("size",)
    box = appliance(["sftp", "words"], odd_node.source(after="delete", delete_after="1h")).start()
    with open(odd_node.files / "upload", "wb", buffering=0) as upload:
        upload.write(framed("a"))
        wait_for_words(box, "a")
        odd_node.put("later", framed("b"))
        wait_for_words(box, "ab")
        upload.write(framed("c"))
    os.utime(odd_node.files / "upload", (1, 1))
    wait_for_words(box, "abc")
    odd_node.faults = {("remove", "later"): SFTP_PERMISSION_DENIED}
    box.reload(sources=odd_node.source(after="delete", delete_after=0))
    wait_until(lambda: "later (it is stored, but cannot be deleted" in source(box)["state"], what=lambda: source(box))
    odd_node.faults = {}
    wait_until(lambda: not list(odd_node.files.iterdir()) and not source(box)["state"], what=lambda: source(box))
    assert sorted(stored(box)) == ["a", "b", "c"]


def test_a_file_that_is_filled_in_later_under_the_same_time(appliance, odd_node):
    words = [f"word {number}" for number in range(2000)]
    path, whole = odd_node.files / "copy", framed(*words)
    odd_node.put("copy", framed(*words[:1000]).ljust(len(whole), b"\0"))
    os.utime(path, (1, 1))
    box = appliance(["sftp", "words"], odd_node.source()).start()
    odd_node.put("later", framed("later"))
    wait_until(lambda: "later" in stored(box))
    (odd_node.files / ".filled").write_bytes(whole)
    os.utime(odd_node.files / ".filled", (1, 1))
    (odd_node.files / ".filled").rename(path)
    wait_for_words(box, [*words, "later"])


def test_a_file_that_never_left_is_not_stored_again_after_its_folder_was_down(appliance, odd_node):
    odd_node.put("board/a", framed("a"))
    odd_node.put("b.gz", gzip.compress(framed("b")))
    box = appliance(["sftp", "words"], odd_node.source(remember="100ms")).start()
    wait_for_words(box, "ab")
    odd_node.faults = {("opendir", "board"): SFTP_FAILURE}
    wait_until(lambda: "board (cannot list it" in source(box)["state"])
    box.stop()
    odd_node.faults = {}
    for path in ("board/a", "b.gz"):
        os.utime(odd_node.files / path, (1, 1))
    with zipfile.ZipFile(odd_node.files / "last.zip", "w") as archive:
        archive.writestr("c", framed("c"))
    box.start()
    wait_until(lambda: "c" in stored(box), what=lambda: box.log)
    assert sorted(stored(box)) == ["a", "b", "c"]


@pytest.mark.parametrize("untold", [(), ("size",)])
def test_a_listed_file_that_the_node_cannot_find_is_named(appliance, odd_node, untold):
    odd_node.untold, odd_node.faults = untold, {("open", "ghost"): SFTP_NO_SUCH_FILE}
    odd_node.put("ghost", framed("ghost"))
    box = appliance(["sftp", "words"], odd_node.source()).start()
    wait_until(lambda: "ghost (it is listed, but cannot be opened" in source(box)["state"], what=lambda: source(box))


def test_a_stored_file_is_deleted_though_its_folder_was_down_for_a_while(odd_node, connect, tmp_path):
    for path in ("board/a", "b"):
        odd_node.put(path, b"x")
    (remote, walker), name = connect(), str(odd_node.files / "board/a")
    copies = Copies(remote._options, remote, tmp_path / "spool", lambda: 0)
    deleter = Deleter(remote, copies, 0, lambda: 0)
    deleter.add(name, copies.signatures(walker.listing())[name])
    for faults in ({("opendir", "board"): SFTP_FAILURE}, {}):
        odd_node.faults = faults
        listing = walker.listing()
        assert deleter.delete_due(copies.signatures(listing), listing.passed_over) == {}
        assert os.path.exists(name) == bool(faults)


def test_a_new_file_with_the_name_size_and_time_of_the_last_deleted_one_is_read(appliance, odd_node, tmp_path):
    box = appliance(["sftp", "words"], odd_node.source(after="delete", delete_after=0)).start()
    for word in "ab":
        (tmp_path / "coming").write_bytes(framed(word))
        os.utime(tmp_path / "coming", (1, 1))
        (tmp_path / "coming").rename(odd_node.files / "log")
        wait_until(lambda: not (odd_node.files / "log").exists())
    wait_for_words(box, "ab")


def test_a_damaged_archive_that_never_left_the_node_is_not_stored_again(appliance, odd_node):
    odd_node.put("day.zip", zipped({"cut": framed("a", "bb")[:-1]}))
    box = appliance(["sftp", "words"], odd_node.source(remember="1ms")).start()
    wait_until(lambda: box.count("files") == 2)
    box.stop()
    os.utime(odd_node.files / "day.zip", (1, 1))
    box.start()
    wait_until(lambda: {"files_failed", "files_failed_again"} & set(source(box)["counters"]))
    box.settle()
    assert (stored(box), box.count("files")) == (["a"], 2)
