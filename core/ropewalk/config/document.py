"""Reads the YAML files into plain values, and remembers where each was written.

Every scalar stays text until an option's type reads it. So YAML's guesses never apply: 010 is ten, `no` can be a
name, and 10:30 is not a number.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.textfile import read_text

Key = tuple[str | int, ...]

_MAX_VALUES = 200_000
_MAX_DEPTH = 32


@dataclass
class Document:
    path: Path
    values: dict[str, Any] = field(default_factory=dict)
    places: dict[Key, str] = field(default_factory=dict)

    def place(self, key: Key) -> str:
        """The file and line of a key, or of the nearest one above it that was written."""
        while key and key not in self.places:
            key = key[:-1]
        return self.places.get(key, str(self.path))


def files_of(path: Path) -> list[Path]:
    """The file, and then `conf.d/*.yaml` beside it in the order of their names."""
    extra = [each for each in sorted((path.parent / "conf.d").glob("[!.]*")) if each.suffix in (".yaml", ".yml")]
    return [path, *extra]


def read_document(path: Path) -> Document:
    document = Document(path.absolute())
    for file in files_of(path):
        places: dict[Key, str] = {}
        values = _parsed(file, places)
        earlier = _names(document.values.get("plugins"))
        added = _names(values.pop("plugins", None))
        for index in range(len(added)):
            place = places.pop(("plugins", index), places[("plugins",)])
            document.places["plugins", len(earlier) + index] = place
        _merge(document.values, values | {"plugins": earlier + added})
        document.places |= {
            key: place for key, place in places.items() if not (len(key) < 3 and key in document.places)
        }
    return document


def _names(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [name for name in re.split(r"[,\s]+", value) if name]
    return value if isinstance(value, list) else [] if value is None else [value]


def _merge(into: dict[str, Any], values: dict[str, Any]) -> None:
    for key, value in values.items():
        if isinstance(value, dict) and isinstance(into.get(key), dict):
            _merge(into[key], value)
        elif value is not None or not isinstance(into.get(key), dict):
            into[key] = value


def _parsed(path: Path, places: dict[Key, str]) -> dict[str, Any]:
    text = read_text(path)
    try:
        root = _composed(text)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line if mark else 0
        written = "".join(re.split("[\n\x85\u2028\u2029]", text)[line : line + 1])
        is_ipv6 = re.search(r"\[[\da-fA-F]*:[\da-fA-F:.]*\]:", written)
        hint = '; an IPv6 address needs quotes, as in "[::1]:4737"' if is_ipv6 else ""
        start = f" ({error.context} from line {error.context_mark.line + 1})" if error.context_mark else ""
        raise RopewalkError(f"{path}:{line + 1}: not valid YAML: {error.problem}{start}{hint}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise RopewalkError(f"{path}:{line}: not valid YAML: it holds the character {error.character:#06x}") from None
    except _TooMany:
        raise RopewalkError(f"{path}: more than {_MAX_VALUES} values, which is the limit") from None
    except RecursionError:
        raise RopewalkError(f"{path}: nested more than {_MAX_DEPTH} deep") from None
    values = None if root is None else _value(root, (), path, places, count())
    if values is not None and not isinstance(values, dict):
        raise RopewalkError(f"{path}:1: expected keys such as plugins, sources and sinks")
    return values or {}


class _TooMany(Exception):
    pass


class _Loader(yaml.BaseLoader):
    _values = 0

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node | None:
        self._values += 1
        if self._values > _MAX_VALUES:
            raise _TooMany
        return super().compose_node(parent, index)

    def fetch_more_tokens(self) -> None:
        try:
            super().fetch_more_tokens()
        except (ValueError, OverflowError):  # PyYAML does not check an escape's code, or a directive's version.
            raise yaml.MarkedYAMLError(problem="a number is out of range", problem_mark=self.get_mark()) from None


def _composed(text: str) -> yaml.Node | None:
    # YAML forbids tabs and no-break spaces as white space, yet people type and paste them.
    text = re.sub(r"(?m)^[ \t\xa0]+", lambda found: found[0].replace("\xa0", " ").expandtabs(8), text)
    text = re.sub(r"(?<=[:,-])[\t\xa0]+", " ", text)
    # Only from a run's start, or a long one takes quadratic time.
    text = re.sub(r"(?m)(?<![ \t\xa0])[ \t\xa0]++(?=$|#)", " ", text)
    root: yaml.Node | None = yaml.compose(text, _Loader)
    return root


def _value(node: yaml.Node, key: Key, path: Path, places: dict[Key, str], visits: Iterator[int]) -> Any:
    if len(key) > _MAX_DEPTH or max(len(places), next(visits)) > _MAX_VALUES:
        raise RopewalkError(
            f"{path}:{node.start_mark.line + 1}: nested too deep, or aliases that expand without end;"
            f" the limits are {_MAX_DEPTH} levels and {_MAX_VALUES} values"
        )
    if isinstance(node, yaml.ScalarNode):
        return None if not node.style and node.value.lower() in ("", "~", "null") else node.value
    if isinstance(node, yaml.SequenceNode):
        places.update({(*key, at): f"{path}:{item.start_mark.line + 1}" for at, item in enumerate(node.value)})
        return [_value(item, (*key, at), path, places, visits) for at, item in enumerate(node.value)]
    values: dict[str, Any] = {}
    inherited: dict[str, Any] = {}
    for name_node, value_node in node.value:
        here = f"{path}:{name_node.start_mark.line + 1}"
        if not isinstance(name_node, yaml.ScalarNode):
            raise RopewalkError(f"{here}: a key must be a plain name")
        name = name_node.value
        if name in values:
            raise RopewalkError(f"{here}: {name} is given twice; it is also at {places[(*key, name)]}")
        places[(*key, name)] = here
        value = _value(value_node, (*key, name), path, places, visits)
        if name != "<<":
            values[name] = value
            continue
        for base in reversed(value if isinstance(value, list) else [value]):
            if not isinstance(base, dict):
                raise RopewalkError(f"{here}: << takes a mapping, or a list of them")
            inherited |= base
    return inherited | values
