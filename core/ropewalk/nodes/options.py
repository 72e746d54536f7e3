"""The keys about nodes, which every source has."""

from ropewalk.ground.options import Many, Options, Period


class NodeOptions(Options):
    expect: Many[str] = ()
    """The nodes that should send, by name, address or folder. One that never does is pointed out."""
    silent_after: Period | None = None
    """A node that has sent nothing for this long is silent. Default: learned from each node's own rhythm."""
