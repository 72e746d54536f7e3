"""Drives the clocks of every Python process that has this folder on its path: the daemon, its workers and commands.

The link that YEAR_SWITCH names holds the seconds that have been skipped. Unlike a clock that is set, both the time of
day and the monotonic clock skip them, so to the program they have really passed.
"""

import math
import os
import sys
import time

_real_time, _real_monotonic, _real_gmtime = time.time, time.monotonic, time.gmtime
_SWITCH, _OFFSET = os.environ["YEAR_SWITCH"], float(os.environ["YEAR_OFFSET"])

time.time = lambda: _real_time() + _OFFSET + int(os.readlink(_SWITCH))
time.monotonic = lambda: _real_monotonic() + int(os.readlink(_SWITCH))
time.gmtime = lambda seconds=None: _real_gmtime(time.time() if seconds is None else seconds)

if "run" in sys.orig_argv:
    from ropewalk.nodes import watch

    # The daemon would take a skipped day for one in which its machine was suspended, and no node could be heard.
    assert watch._STALL
    watch._STALL = math.inf
