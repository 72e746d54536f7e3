"""Which files belong to a configuration. No plugin is loaded and no secret is read to find that out."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ropewalk.backup.manifest import CONFIG, DEFINITIONS
from ropewalk.config.document import Document, files_of


@dataclass(frozen=True)
class Belongings:
    files: dict[str, Path]
    """Those to copy, by their paths in the backup."""
    left_out: list[str]
    """Secrets, keys and certificates, each with the key that names it."""

    @classmethod
    def of(cls, document: Document, avoided: Sequence[Path]) -> Self:
        """The search for definition files does not enter the `avoided` folders."""
        folder = _tidy(document.path.parent)
        definitions, secrets, left_out = [], set(), []
        for section in ("sources", "sinks", "services"):
            for key, text in _texts(document.values.get(section), (section,)):
                path = _tidy(folder / os.path.expanduser(text))
                if key[-1] == "env":
                    left_out.append(f"the environment variable {text} ({'.'.join(key[:-1])})")
                elif key[-1] == "definitions" or path.suffix.lower() == ".xml":
                    definitions += _definitions_at(path, avoided)
                elif key[-1] != "path" and os.path.isfile(path):
                    secrets.add(path)
                    left_out.append(f"{path} ({'.'.join(key).removesuffix('.file')})")
        files = {}
        for path in [*map(_tidy, files_of(document.path)), *(each for each in definitions if each not in secrets)]:
            inside = path.is_relative_to(folder)
            files[f"{CONFIG}/{path.relative_to(folder)}" if inside else f"{DEFINITIONS}{path}"] = path
        return cls(files, left_out)


def _tidy(path: Path) -> Path:
    return Path(os.path.abspath(path))


def _texts(value: Any, key: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _texts(inner, (*key, name))
    elif isinstance(value, list):
        for inner in value:
            yield from _texts(inner, key)
    elif isinstance(value, str) and "\0" not in value:
        yield key, value


def _definitions_at(path: Path, avoided: Sequence[Path]) -> list[Path]:
    if os.path.isfile(path):
        # A format may look beside the file for more, such as cause codes.
        return [path, *(each for each in path.parent.glob("*.[xX][mM][lL]") if each.is_file())]
    found, shut = [], {each.resolve() for each in avoided}
    for folder, below, names in os.walk(path):
        below[:] = [name for name in below if name[0] != "." and Path(folder, name).resolve() not in shut]
        found += [Path(folder, name) for name in names if name[0] != "." and Path(folder, name).is_file()]
    return found
