"""What to write in place of a name that no enabled plugin has. Only then are the other plugins imported."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from ropewalk.ground.wording import listed
from ropewalk.plugins.registry import KINDS, Registry, closest, installed


class Hints:
    """Each hint names every step, so that following it does not lead to the next error."""

    def __init__(self, enabled: Registry) -> None:
        self._enabled = enabled
        self._all = Registry()
        self._all.load_all()

    def for_plugin(self, name: str) -> str | None:
        """For one that is listed under `plugins`, and is really something that a plugin offers."""
        for kind in KINDS:
            if owner := self._owner(kind, name):
                return f"the {kind[:-1]} {name} comes with the plugin {owner}, so write {owner} in its place"
        return None

    def for_name(self, kind: str, name: str, values: Mapping[str, Any]) -> str:
        """`values` are the other keys of that source or sink."""
        known = self._all.source_types() if kind == "sources" else getattr(self._all, kind)
        if name in known:
            return self._enabling(self._plugins_for(kind, name, values))
        if kind == "sources" and name in self._all.formats and (hint := self._for_format(name, values)):
            return hint
        if name in installed() and name not in self._all.provided:
            return f"the plugin {name} does not load, and `ropewalk plugins` says why"
        if meant := closest(name, known):
            step = self._enabling(self._plugins_for(kind, meant, values))
            return f"did you mean {meant}?" + f" Then also {step}" * bool(step)
        return f"the installed {kind} are: {', '.join(sorted(known)) or 'none'}"

    def _for_format(self, format: str, values: Mapping[str, Any]) -> str | None:
        """A format was given as a source's type."""
        own = [name for name in self._all.sources if format in self._carried(name, {})]
        general = [name for name, source in self._all.sources.items() if "format" in source.Options.model_fields]
        if not (carriers := own or general):
            return None

        def fit(name: str) -> tuple[int, int]:
            fields = self._all.sources[name].Options.model_fields
            return -len(fields.keys() & values), sum(field.is_required() for field in fields.values())

        source = min(carriers, key=fit)
        settings = {"type": source} | ({} if own else {"format": format})
        fields = self._all.sources[source].Options.model_fields
        lacking = [key for key, field in fields.items() if field.is_required() and key not in {**values, **settings}]
        steps = [
            "set " + listed([f"`{key}: {value}`" for key, value in settings.items()]),
            f"give it {listed(lacking)}" * bool(lacking),
            self._enabling([self._owner("sources", source), self._owner("formats", format)]),
        ]
        return f"{format} is a format, which the source {source} carries: {', then '.join(filter(None, steps))}"

    def _carried(self, source: str, values: Mapping[str, Any]) -> list[str]:
        with suppress(Exception):  # A plugin may count on keys that are not written yet.
            return list(self._all.source_types()[source].format_names(values, self._all.formats))
        return []

    def _plugins_for(self, kind: str, name: str, values: Mapping[str, Any]) -> list[str | None]:
        formats = self._carried(name, values) if kind == "sources" else []
        return [self._owner(kind, name), *(self._owner("formats", each) for each in formats)]

    def _owner(self, kind: str, name: str) -> str | None:
        return next((plugin for plugin, kinds in self._all.provided.items() if name in kinds.get(kind, ())), None)

    def _enabling(self, plugins: Iterable[str | None]) -> str:
        lacking = [name for name in dict.fromkeys(plugins) if name and name not in self._enabled.provided]
        return f"add {listed(lacking)} to plugins" * bool(lacking)
