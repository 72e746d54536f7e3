"""The `sftp` source: files of any format, fetched from a node."""

from ropewalk.api import Source, hookimpl
from ropewalk_sftp.source import SftpSource


@hookimpl
def register_sources() -> list[type[Source]]:
    return [SftpSource]
