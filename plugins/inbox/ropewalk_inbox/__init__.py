"""The `inbox` source: a folder that files of any format are dropped in."""

from ropewalk.api import Source, hookimpl
from ropewalk_inbox.source import InboxSource


@hookimpl
def register_sources() -> list[type[Source]]:
    return [InboxSource]
