"""The keys of the configuration: those at the top, and those of every source, format, sink, service and simulator."""

import json
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import to_jsonable_python
from registered import KINDS, PLUGINS, classes

from ropewalk.config.model import Config, Settings

_LIMITS = {"ge": "at_least", "gt": "above", "le": "at_most", "lt": "below"}


def entries(folder):
    yield "config top", {}
    yield from keys("config top", Settings)
    path = folder / "plugins.yaml"
    path.write_text(json.dumps({"plugins": list(PLUGINS)}))
    # The core adds a source for each format that a peer can simply send, and no hook returns those.
    found = {kind: classes(kind) for kind in KINDS} | {"source": Config.load(path).registry.source_types()}
    for kind, named in found.items():
        for name, each in named.items():
            yield f"config {kind} {name}", {}
            yield from keys(f"config {kind} {name}", each.Options)


def keys(prefix, model):
    for name, field in model.model_fields.items():
        entry = f"{prefix}.{field.alias or name}"
        facts = {"required": True} if field.is_required() else {}
        accepts, choices = set(), []
        for within, leaf, notes in _leaves(field.annotation, "", field.metadata):
            if get_origin(leaf) is Literal:
                choices += get_args(leaf)
                accepts |= {within + type(choice).__name__ for choice in get_args(leaf)}
            elif isinstance(leaf, type) and issubclass(leaf, BaseModel):
                accepts.add(within + "keys")
                yield from keys(entry, leaf)
            else:
                accepts.add(within + ("null" if leaf is NoneType else leaf.__name__))
            for note in notes:
                facts |= {word: getattr(note, key) for key, word in _LIMITS.items() if hasattr(note, key)}
        if choices:
            facts["choices"] = choices
        if not field.is_required():
            default = field.get_default(call_default_factory=True)
            if not isinstance(default, BaseModel):
                facts["default"] = to_jsonable_python(default, fallback=str)
        yield entry, facts | {"accepts": sorted(accepts)}


def _leaves(annotation, within, notes):
    """Each plain type in an annotation, with the lists and maps that it lies in, and the constraints on it."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        added = [each for note in parts[1:] for each in getattr(note, "metadata", [note])]
        yield from _leaves(parts[0], within, [*notes, *added])
    elif origin in (Union, UnionType):
        for part in parts:
            yield from _leaves(part, within, notes)
    elif origin is None or origin is Literal:
        yield within, annotation, notes
    elif hasattr(origin, "keys"):
        yield from _leaves(parts[1], f"{within}map of ", [])
    else:
        yield from _leaves(parts[0], f"{within}list of ", [])
