"""Finds plugins, imports those that are asked for, and holds what they register."""

import importlib
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import pluggy

from ropewalk.formats.base import Format
from ropewalk.formats.simulators import Simulator
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.plugins import hookspecs
from ropewalk.plugins.services import Service
from ropewalk.sinks.base import Sink
from ropewalk.sources.base import Source
from ropewalk.sources.tcp import StreamSource

log = logging.getLogger("ropewalk.plugins")

API_VERSION = 1
KINDS = ("formats", "sources", "sinks", "simulators", "services")


@cache
def installed() -> Mapping[str, EntryPoint]:
    return {entry.name: entry for entry in sorted(entry_points(group="ropewalk"), key=lambda entry: entry.name)}


def look_again() -> None:
    """For plugins that were installed while this process ran."""
    importlib.invalidate_caches()
    installed.cache_clear()


def closest(word: str, known: Iterable[str]) -> str | None:
    """The one name that is a slip of the finger away. Names that only look alike, as max_age and max_lag, are not."""
    bare = {name: re.sub(r"[\W_]", "", name.lower()) for name in known}
    typed = re.sub(r"[\W_]", "", word.lower())
    close = [name for name, each in bare.items() if each == typed]
    close = close or [name for name, each in bare.items() if len(typed) > 2 and _one_slip(typed, each)]
    return close[0] if len(close) == 1 else None


def _one_slip(one: str, other: str) -> bool:
    """One letter is wrong, missing or too many, or two are swapped."""
    at = next((at for at, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), min(len(one), len(other)))
    one, other = one[at:], other[at:]
    return one[1:] in (other, other[1:]) or one == other[1:] or one[1::-1] + one[2:] == other


def did_you_mean(word: str, known: Iterable[str]) -> str:
    close = closest(word, known)
    return f"; did you mean {close}?" if close else ""


class Registry:
    def __init__(self, plugins: Iterable[str] = ()) -> None:
        self._manager = pluggy.PluginManager("ropewalk")
        self._manager.add_hookspecs(hookspecs)
        self.formats: dict[str, type[Format]] = {}
        self.sources: dict[str, type[Source]] = {}
        self.sinks: dict[str, type[Sink]] = {}
        self.simulators: dict[str, type[Simulator]] = {}
        self.services: dict[str, type[Service]] = {}
        self.provided: dict[str, dict[str, list[str]]] = {}
        """By plugin and kind, the names that it registered."""
        for name in plugins:
            self.load(name)

    def load(self, name: str) -> None:
        """Imports a plugin, and those that it lists in its `REQUIRES`."""
        if name in self.provided:
            return
        if name not in installed():
            hint = did_you_mean(name, installed()) or f"; there are: {', '.join(installed()) or 'none'}"
            raise RopewalkError(f"plugin {name} is not installed{hint}")
        self.provided[name] = {}
        try:
            self._register(name, installed()[name].load())
        except Exception as error:
            del self.provided[name]
            if self._manager.has_plugin(name):
                self._manager.unregister(name=name)
            log.debug("plugin %s raised", name, exc_info=True)
            later = isinstance(error, ImportError) and error.name == "ropewalk.api"
            hint = f"; it may need a later plugin API than this ropewalk's, which is {API_VERSION}" * later
            raise RopewalkError(f"plugin {name} failed to load: {explain(error)}{hint}") from None

    def _register(self, name: str, module: Any) -> None:
        wanted = getattr(module, "API_VERSION", 1)
        if wanted > API_VERSION:
            raise RopewalkError(f"it needs plugin API {wanted}, and this ropewalk has {API_VERSION}; upgrade ropewalk")
        for needed in getattr(module, "REQUIRES", ()):
            self.load(needed)
        self._manager.register(module, name)
        self._manager.check_pending()
        others = self._manager.get_plugins() - {module}
        found = {}
        for kind in KINDS:
            lists = self._manager.subset_hook_caller(f"register_{kind}", others)()
            found[kind] = {each.name: each for classes in lists for each in classes}
            for taken in found[kind].keys() & getattr(self, kind).keys():
                owner = next(plugin for plugin, kinds in self.provided.items() if taken in kinds.get(kind, ()))
                raise RopewalkError(f"plugin {owner} has registered {taken} among the {kind} already")
        for kind, classes in found.items():
            getattr(self, kind).update(classes)
            self.provided[name][kind] = list(classes)

    def load_all(self) -> dict[str, str]:
        """Imports every installed plugin, and returns what is wrong with those that fail."""
        faults = {}
        for name in installed():
            try:
                self.load(name)
            except RopewalkError as error:
                faults[name] = str(error)
        return faults

    def find(self, kind: str, name: str) -> Any:
        """For commands with no configuration. The plugin of that name is tried before any other is imported."""
        known = getattr(self, kind)
        if name not in known and name in installed():
            self.load(name)
        faults = {} if name in known else self.load_all()
        if name not in known:
            hint = did_you_mean(name, known) or f"; there are: {', '.join(sorted(known)) or 'none'}"
            raise RopewalkError("\n".join([f"no plugin has the {kind[:-1]} {name}{hint}", *faults.values()]))
        return known[name]

    def views(self, tables: Mapping[str, Sequence[str]]) -> dict[str, str]:
        return {name: sql for format in self.formats.values() for name, sql in format.views(tables).items()}

    @property
    def table_prefixes(self) -> list[str]:
        return [format.table_prefix for format in self.formats.values() if format.table_prefix]

    def source_types(self) -> dict[str, type[Source]]:
        """The registered sources, and a plain TCP one for each format that streams and has none."""
        plain = {
            name: type("StreamSource", (StreamSource,), {"name": name})
            for name, format in self.formats.items()
            if format.streams
        }
        return plain | self.sources
