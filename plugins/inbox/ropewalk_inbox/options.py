"""The options of the source."""

import math
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal, Self

from pydantic import model_validator

from ropewalk.api import Concern, FileSourceOptions, Location, Retention


class InboxOptions(Retention, FileSourceOptions):
    path: Location
    """The folder to watch, with those below it."""
    after: Literal["keep", "move", "delete"] = "keep"
    """What becomes of a file once its records are durable."""
    done: Location | None = None
    """Where files are moved to. Default: `done` in the folder."""
    failed: Location | None = None
    """Where damaged files go, each beside a note of the reason. Default: `failed` in the folder."""

    @model_validator(mode="after")
    def _keeps_its_folders(self) -> Self:
        for pattern in self.keep:
            if not any(fnmatchcase(name, pattern) for name in ("done", "failed")):
                raise ValueError(f"keep has no use for {pattern!r}; write one age, or {{done: 7d, failed: 90d}}")
        return self

    def concerns(self) -> list[Concern]:
        # What a store would say of a missing bound speaks of tables, so this one is given a bound.
        bounded = self.model_copy(update={"keep": {"*": math.inf} | self.keep})
        found = super(InboxOptions, bounded).concerns()
        if self.after == "move" and not self.max_size and not any(fnmatchcase("done", each) for each in self.keep):
            advice = (
                "Set `keep: 30d` or `max_size: 50GB` on the source, with your own figures, to delete the oldest files"
                " there. If you make room yourself, set `keep: forever`."
            )
            text = f"No `keep` or `max_size` covers {self.done_folder}, so it grows until its disk is full."
            found.append(Concern(text, advice))
        if self.after == "keep" and self.keep_of("done"):
            text = f"`keep` deletes only files that were moved, and with `after: keep` good files stay in {self.path}."
            advice = "Set `after: move`. If you meant only the damaged files, write `keep: {failed: 30d}`."
            found.append(Concern(text, advice))
        return found

    @property
    def done_folder(self) -> Path:
        return self.done or self.path / "done"

    @property
    def failed_folder(self) -> Path:
        return self.failed or self.path / "failed"
