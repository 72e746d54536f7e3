"""What the source would meet in its folders, for `ropewalk check`. It changes nothing."""

import os
from collections.abc import Iterator

from ropewalk.api import Concern, FileSurvey, to_text, unwritable
from ropewalk_inbox.folder import listing
from ropewalk_inbox.options import InboxOptions


def unmatched(options: InboxOptions) -> list[str]:
    """Where no wanted file waits: the files that are there, unless `done` shows that `include` has been of use."""
    if "*" in options.include:
        return []
    if any(options.wants(name) for _, _, names in os.walk(options.done_folder) for name in names):
        return []
    others, _ = listing(options.model_copy(update={"include": ("*",)}))
    return [to_text(os.fsencode(path.relative_to(options.path))) for path in others]


def preview(options: InboxOptions) -> Iterator[Concern]:
    if not os.path.exists(options.path):
        yield from unwritable(options.path, is_folder=True)
        return
    try:
        found, passed_over = listing(options)
        reasons = {os.path.relpath(path, options.path): why for path, why in passed_over.items()}
        for path in found:
            if not os.access(path, os.R_OK) and path.exists():
                reasons[os.path.relpath(path, options.path)] = "it may not be read"
        yield from FileSurvey(reasons, () if found else unmatched(options)).concerns(options.include)
    except OSError as error:
        yield from FileSurvey(error=str(error)).concerns(options.include)
        return
    written = {"keep": [], "move": [options.path, options.done_folder], "delete": [options.path]}[options.after]
    for folder in [*written, *filter(None, [options.failed])]:
        yield from unwritable(folder, is_folder=True)
