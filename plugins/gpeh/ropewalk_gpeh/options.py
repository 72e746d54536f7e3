"""The options of the format."""

from typing import Literal

from ropewalk.api import Duration, Location, TimeZone
from ropewalk_l3 import L3Options


class GpehOptions(L3Options):
    definitions: Location | None = None
    """The RNC's XML, or a folder with one for each revision. Without it, internal events wait undefined."""
    main_file_wait: Duration = 900
    """How long a subfile waits for its main file. Then its name and the following options stand in for that."""
    node: str | None = None
    """The RNC's name, where the file's name has none."""
    utc_offset: TimeZone = 0
    """The RNC's, such as +02:00 or Europe/Paris, where the file's name has none."""
    format_version: Literal["7-1", "7-2"] | None = None
    """Default: told from the subfile's messages."""
    revision: str | None = None
    """The definition to use. Default: the only one."""
