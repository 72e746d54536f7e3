"""The options that say which files are taken, and how."""

from fnmatch import fnmatchcase

from ropewalk.formats.framing import MAX_FRAME
from ropewalk.formats.unpacking import MAX_RATIO
from ropewalk.ground.options import Count, Duration, Many, Options, Period, Size


class IntakeOptions(Options):
    format: str
    """The files' format. Its options are keys of this source too."""
    include: Many[str] = ("*",)
    """Patterns for the names to take."""
    exclude: Many[str] = (".*", "*.tmp", "*.temp", "*.part", "*.partial", "*.filepart", "*.crdownload", "*~")
    """Patterns for temporary names, of files and of folders. Letter case does not count."""
    give_up: Duration = 600
    """A file that seems unfinished, such as an empty one, is taken as it is once it has not changed for this long."""
    remember: Period = 30 * 86400
    """How long a file's content is remembered after the file has gone, to know it when it comes again."""
    max_gzip_ratio: Count = MAX_RATIO
    """Beyond its first 64 MiB, a compressed file or an archive of any kind may expand this many times."""
    max_frame: Size = MAX_FRAME
    """The largest record."""

    def is_temporary(self, name: str) -> bool:
        return any(fnmatchcase(name.lower(), pattern.lower()) for pattern in self.exclude)

    def wants(self, name: str) -> bool:
        return not self.is_temporary(name) and any(fnmatchcase(name.lower(), each.lower()) for each in self.include)
