"""Options from the command line."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ropewalk.config.faults import Model, checked
from ropewalk.ground.errors import RopewalkError


def from_pairs(model: type[Model], pairs: Iterable[str], given: dict[str, Any] | None = None) -> Model:
    """Reads KEY=VALUE words. A dot in a key goes a level down, and a key given twice makes a list."""
    values = dict(given or {})
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise RopewalkError(f"{pair!r} is not KEY=VALUE")
        first, *path = key.split(".")
        *parents, last = [first.replace("-", "_"), *path]
        holder = values
        for parent in parents:
            holder = holder.setdefault(parent, {})
            if not isinstance(holder, dict):
                raise RopewalkError(f"{parent} is given both as a value and with keys below it")
        earlier = holder.get(last)
        holder[last] = value if earlier is None else [*(earlier if isinstance(earlier, list) else [earlier]), value]
    return checked(model, values, Path.cwd())
