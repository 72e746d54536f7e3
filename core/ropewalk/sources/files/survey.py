"""What keeps a source of files from collecting, in the same words for `check` and for `status`."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from ropewalk.ground.concerns import Concern

_NAMED = 3


@dataclass(frozen=True)
class FileSurvey:
    """What one look at a source's folder has left behind."""

    passed_over: Mapping[str, str] = field(default_factory=dict)
    """The reason for each file or folder that cannot be taken."""
    unmatched: Collection[str] = ()
    """The files that are there, if `include` matches none of them."""
    error: str | None = None
    """Why the folder could not be listed at all."""

    def concerns(self, include: Collection[str]) -> Iterator[Concern]:
        if self.error:
            advice = "Make sure that the folder is there, and that ropewalk can reach and read it."
            yield Concern(f"no file can be fetched: {self.error}", advice, critical=True)
        # The root of a file system has this folder, which is closed to all and holds no uploads.
        if named := [f"{name} ({why})" for name, why in sorted(self.passed_over.items()) if name != "lost+found"]:
            shown = ", ".join(named[:_NAMED]) + f" and {len(named) - _NAMED} more" * (len(named) > _NAMED)
            advice = "Mend that, which is usually a matter of permissions. If it holds no records, move it away."
            yield Concern(f"it passes over {shown}.", advice)
        if self.unmatched:
            example = min(self.unmatched)
            ending = re.search(r"\.[A-Za-z]\w*$", example, re.ASCII)
            yield Concern(
                f"include ({', '.join(include)}) matches none of the files that are there, such as {example}.",
                f'If that holds records, add "*{ending[0] if ending else ""}" to include, and run `ropewalk reload`.',
            )
