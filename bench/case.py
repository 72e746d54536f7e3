"""What the benchmark needs to know of a format."""

from types import MappingProxyType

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

    def prepare(self, box):
        """What is done before the clock starts."""

    def send(self, box):
        raise NotImplementedError
