"""What the benchmark needs to know of a format."""

import time
from itertools import pairwise
from types import MappingProxyType

import numpy as np

from ropewalk.testing.formats import load_format


class Case:
    name = ""
    format = ""
    options = MappingProxyType({})
    plugins = ()
    acknowledged = False
    """The journal's figure ends when the peer has had its last acknowledgement."""
    file_name = "bench"

    def __init__(self, scale):
        """Sets `count` and `data`, a recorded stream or a file's content."""
        raise NotImplementedError

    def rate(self, seconds):
        """In thousands of records a second."""
        return f"{self.count / seconds / 1000:,.0f}"

    def load(self):
        return load_format(self.format, **self.options)

    def plain(self):
        """Decodes `data` a record at a time, as a vendor's script would, and returns the count."""
        raise NotImplementedError

    def source(self, folder):
        raise NotImplementedError

    def prepare(self, box, rate=None):
        """What is done before the clock starts."""

    def send(self, box, rate=None):
        """At so many records a second, or as fast as they are taken."""
        raise NotImplementedError

    def sent_at(self, numbers, rate):
        """The seconds after the start at which these records are due to be sent."""
        return numbers / rate

    def paced(self, rate):
        """`data` in parts of 5 ms, each given when its last record is due."""
        began, count = time.monotonic(), int(200 * self.count / rate) + 1 if rate else 1
        ends = np.linspace(0, len(self.data), count + 1).astype(int).tolist()
        for start, end in pairwise(ends):
            if rate:
                time.sleep(max(began + end / len(self.data) * self.count / rate - time.monotonic(), 0))
            yield self.data[start:end]
