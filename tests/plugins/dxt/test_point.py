"""Start times: wild times, and the resume points of release f2b47a1."""

import logging
from types import SimpleNamespace

import numpy as np
import pytest

from helpers.dxt_wire import T0, event, fields_2, type_1
from ropewalk.api import Chunk, Memory, Piece
from ropewalk.testing.formats import load_format
from ropewalk_dxt import Request
from ropewalk_dxt.point import ResumePoint
from ropewalk_dxt.resume import Feed, carry_over, start_time

DAY = 86400


@pytest.mark.parametrize(
    ("times", "newest"),
    [
        ([0, 300, DAY], 300),
        ([0, DAY, 300], 300),
        ([0, DAY, 300, DAY], 300),
        ([0, DAY, DAY], DAY),
        ([0, DAY, DAY, 300], 300),
        ([0, 7200, 14400, 21600], 14400),
        ([DAY, 0, 300], 300),
    ],
)
def test_a_leap_counts_once_another_record_bears_it_out(times, newest):
    at_once, memory = ResumePoint(), Memory()
    at_once.follow(T0 + np.array(times))
    for time in times:
        one_by_one = ResumePoint.read(memory, "key")
        one_by_one.follow(np.array([T0 + time]))
        one_by_one.put(memory, "key")
    assert at_once.newest == one_by_one.newest == T0 + newest


def test_a_shared_old_point_is_divided_among_the_versions_that_have_records():
    old = [
        ("dxt-tickets", type_1(T0 - 300), {"version": 1}),
        ("dxt-tickets", b"".join(fields_2(time=T0 - 600)), {"version": 2}),
        ("dxt-events", event(), {"link": 7}),
    ]
    chunks = [Chunk("", 0, "", format, "", 0, Piece(data, None, context, 0, 1)) for format, data, context in old]
    context = SimpleNamespace(memory=Memory(), log=logging.getLogger(), chunks=lambda *_: chunks)
    context.memory.put("link 7 protocol 255", {"version": 1, "newest": T0, "certain": T0, "pin": T0 - 120})
    starts = {}
    for version in (1, 2, 3, 0x8000):
        feed = Feed(load_format("dxt-tickets" if version < 5 else "dxt-events"), Request(version, 0, 255, 7))
        carry_over(context, feed)
        starts[version] = start_time(context, feed)
    assert starts == {1: T0 - 300, 2: T0 - 600, 3: 0, 0x8000: T0 - 60}
