"""The configuration, checked against the options of the enabled plugins."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from ropewalk.config.document import Document, Key, read_document
from ropewalk.config.faults import Faults, checked, dotted, unknown_key
from ropewalk.config.hints import Hints
from ropewalk.config.ports import Claim, claims_of, clashes
from ropewalk.formats.base import Format
from ropewalk.ground import logs
from ropewalk.ground.concerns import Concern
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.ground.options import Location, Options, Size
from ropewalk.ground.retention import HoldingTime, UnclearAge
from ropewalk.journal import spare, store
from ropewalk.journal.writer import JournalOptions
from ropewalk.nodes.options import NodeOptions
from ropewalk.plugins.registry import Registry, installed
from ropewalk.sinks.base import Reader, Sink, SinkContext, SinkOptions
from ropewalk.sinks.privacy import Privacy
from ropewalk.sources.base import Source
from ropewalk.sources.net.options import NetOptions, certificates_of


class RejectOptions(Options):
    keep: Annotated[HoldingTime, Field(gt=0)] = 30 * 86400
    """How long a reject stays ready for `replay`."""
    max_size: Size | None = None
    """Beyond this, a sink's oldest rejects are let go sooner. Default: only the disk limits them."""


class LogOptions(Options):
    level: Literal["debug", "info", "warning", "error"] = "info"
    """The least that is logged."""
    format: Literal["text", "json"] = "text"
    """With json, each line is an object of time, level, logger and message."""

    def apply(self) -> None:
        logs.set_up(self.level, format=self.format)


class Settings(Options):
    state_dir: Location = Path("/var/lib/ropewalk")
    """Where the journal and the sinks' state lie."""
    plugins: tuple[str, ...] = ()
    """The plugins to import. Those that they need come with them."""
    journal: JournalOptions = Field(default_factory=JournalOptions)
    """Where raw records wait."""
    rejects: RejectOptions = Field(default_factory=RejectOptions)
    """What did not decode."""
    log: LogOptions = Field(default_factory=LogOptions)
    """The lines on standard error."""
    services: dict[str, dict[str, Any] | None] = Field(default_factory=dict)
    """The options of what runs beside the daemon, such as `console`. Each runs whenever its plugin is enabled."""
    sources: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """By name; each has a `type` and that type's options."""
    sinks: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """By name; each has a `type` and that type's options."""


@dataclass(frozen=True)
class SourceConfig:
    type: type[Source]
    options: Options
    formats: Mapping[str, Options]
    nodes: NodeOptions
    certificates: str = ""
    """The checksum of its TLS files, if it has a client of its own, which reads them only when it starts."""

    def same_as(self, other: "SourceConfig") -> bool:
        ours, theirs = ((each.type.name, each.options, each.formats, each.certificates) for each in (self, other))
        return ours == theirs


@dataclass(frozen=True)
class SinkConfig:
    type: type[Sink]
    options: SinkOptions


def settings_of(document: Document) -> Settings:
    """The top-level keys alone, for which no plugin is imported."""
    values = {key: value for key, value in document.values.items() if value is not None}
    try:
        return checked(Settings, values, document.path.parent)
    except Faults as error:
        raise _placed(document, error.faults) from None


def _placed(document: Document, faults: list[tuple[Key, str]]) -> RopewalkError:
    lines = (f"{document.place(key)}: {dotted(key)}: {text}" for key, text in faults)
    return RopewalkError("\n".join(dict.fromkeys(lines)))


class Config:
    def __init__(self, document: Document) -> None:
        """Raises `RopewalkError` with a line for every fault."""
        self.document = document
        self.settings = settings_of(document)
        self.state_dir = self.settings.state_dir
        self.registry = Registry()
        self.sources: dict[str, SourceConfig] = {}
        self.sinks: dict[str, SinkConfig] = {}
        self.services: dict[str, Options] = {}
        self.service_certificates: dict[str, str] = {}
        """The checksum of each service's TLS files, as they were when this was read."""
        self._formats: dict[tuple[str, str], Format] = {}
        self._faults: list[tuple[Key, str]] = []
        for index, name in enumerate(self.settings.plugins):
            with self._at("plugins", index):
                self._load_plugin(name.lower() if name not in installed() else name)
        self._raise_faults()
        self._read_all("sources", self.settings.sources, self._read_source)
        self._read_all("sinks", self.settings.sinks, self._read_sink)
        every = dict.fromkeys(self.registry.services) | self.settings.services
        self._read_all("services", {name: values or {} for name, values in every.items()}, self._read_service)
        self._raise_faults()

    @classmethod
    def load(cls, path: Path, state_dir: Path | None = None) -> "Config":
        return cls(load_document(path, state_dir))

    @cached_property
    def concerns(self) -> list[Concern]:
        """What is doubtful in the configuration itself, though the daemon can run with it."""
        found = []
        if not self.sources:
            advice = "Add one under `sources`. `ropewalk plugins` lists the types."
            found.append(Concern("No source is configured, so nothing is collected.", advice))
        if not self.sinks:
            advice = "Add one under `sinks`. `ropewalk plugins` lists the types."
            found.append(Concern("No sink is configured, so nothing is stored, and the journal fills up.", advice))
        for one, other in self._clashes():
            if other.key[0] == "services":
                text = f"{other.owner.capitalize()} cannot listen on {other.address}, which is in use by {one.owner}."
                found.append(Concern(text, f"Give {dotted(other.key)} another port."))
        for key, age in {
            "journal.keep": self.settings.journal.keep,
            "rejects.keep": self.settings.rejects.keep,
        }.items():
            if isinstance(age, UnclearAge):
                found.append(age.concern(key, "the longer is used"))
        parts = [
            (f"Source {name}", options)
            for name, source in self.sources.items()
            for options in (source.options, *source.formats.values())
        ]
        parts += [(f"Sink {name}", sink.options) for name, sink in self.sinks.items()]
        parts += [(f"Service {name}", options) for name, options in self.services.items()]
        for subject, options in parts:
            # A plugin may have an option of this name, which then hides the method.
            if callable(options.concerns):
                found += [each.about(subject) for each in options.concerns()]
        return list(dict.fromkeys(found))

    def load_formats(self) -> None:
        """Reads now what the formats' options point to, so that a fault in it is one of the configuration."""
        for name, source in self.sources.items():
            for format in source.formats:
                with self._at("sources", name):
                    self.format(name, format)
        self._raise_faults()

    def refuse_what_cannot_start(self) -> None:
        """Only the daemon and `check` ask: the other commands can work with such a configuration."""
        for one, other in self._clashes():
            if other.key[0] == "sources":
                text = f"{other.address} is in use by {one.owner}; give each source a port of its own"
                self._faults.append((other.key, text))
        for name, source in self.sources.items():
            with self._at("sources", name):
                source.type.refuse_unusable(source.options, {each: self.format(name, each) for each in source.formats})
        self._raise_faults()

    def _clashes(self) -> Iterator[tuple[Claim, Claim]]:
        """Sources bind before services, so they come first."""
        claims: list[Claim] = []
        for name, source in self.sources.items():
            claims += claims_of("sources", name, source.options, source.type.listen_keys)
        for name, options in self.services.items():
            claims += claims_of("services", name, options, self.registry.services[name].listen_keys)
        return clashes(claims)

    def reader(self, name: str | None = None) -> Reader:
        """That sink's, or that of the first which has one."""
        for own, entry in self.sinks.items():
            if name in (None, own) and (reader := entry.type(entry.options, SinkContext(own, None)).reader()):
                Privacy(entry.options).unlock(reader)
                return reader
        raise RopewalkError(f"there is no sink {name + ' ' if name else ''}that can be queried; one of type sqlite can")

    def forget_formats(self) -> None:
        """Their definitions are read again when they are next used."""
        self._formats.clear()

    def format(self, source: str, name: str) -> Format:
        """A format with that source's options, or with its defaults if the source is gone."""
        if (source, name) not in self._formats:
            if name not in self.registry.formats:
                raise RopewalkError(f"no enabled plugin has the format {name}")
            format = self.registry.formats[name]
            options = self.sources[source].formats.get(name) if source in self.sources else None
            try:
                self._formats[source, name] = format(options or checked(format.Options, {}, self.state_dir))
            except RopewalkError:
                raise
            except Exception as error:
                raise RopewalkError(f"format {name} failed to start: {explain(error)}") from error
        return self._formats[source, name]

    @contextmanager
    def _at(self, *key: str | int) -> Iterator[None]:
        try:
            yield
        except Faults as error:
            self._faults += [((*key, *inner), text) for inner, text in error.faults]
        except RopewalkError as error:
            self._faults.append((key, str(error)))

    def _raise_faults(self) -> None:
        if self._faults:
            raise _placed(self.document, self._faults)

    def _read_all(
        self, section: str, entries: Mapping[str, dict[str, Any]], read: Callable[[str, dict[str, Any]], None]
    ) -> None:
        for name, values in entries.items():
            with self._at(section, name):
                if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,62}", name, re.ASCII):
                    raise RopewalkError("a name is up to 63 letters, digits, dots, hyphens and underscores")
                read(name, dict(values))

    def _load_plugin(self, name: str) -> None:
        if name not in installed() and (hint := Hints(self.registry).for_plugin(name)):
            raise RopewalkError(f"there is no plugin {name}; {hint}")
        self.registry.load(name)

    def _known(
        self, key: str, name: Any, known: Mapping[str, Any], what: str, values: Mapping[str, Any] | None = None
    ) -> Any:
        if name is None:
            raise Faults([((key,), f"this key is required; the enabled {what}s are: {', '.join(known) or 'none'}")])
        name = str(name).strip().lower()
        if name in known:
            return known[name]
        hint = Hints(self.registry).for_name(f"{what}s", name, values or {})
        raise Faults([((key,), f"no enabled plugin has the {what} {name}; {hint}")])

    def _read_source(self, name: str, values: dict[str, Any]) -> None:
        source = self._known("type", values.pop("type", None), self.registry.source_types(), "source", values)
        if "format" in source.Options.model_fields:
            self._known("format", values.get("format"), self.registry.formats, "format")
        own = {key: value for key, value in values.items() if key in source.Options.model_fields}
        formats = {
            each: self.registry.formats[each].Options for each in source.format_names(own, self.registry.formats)
        }
        known = {key for model in [source.Options, *formats.values()] for key in model.model_fields}
        # A plugin that has one of these keys itself keeps it.
        about_nodes = {key: values[key] for key in NodeOptions.model_fields.keys() - known if key in values}
        known |= NodeOptions.model_fields.keys()
        self._faults += [
            (("sources", name, key), unknown_key(key, known, values)) for key in values if key not in known
        ]

        def share(model: type[Options]) -> Options:
            part = {key: value for key, value in values.items() if key in model.model_fields}
            return checked(model, part, self.document.path.parent)

        options = share(source.Options)
        chosen = {each: share(model) for each, model in formats.items()}
        for each, part in source.nested_formats(options).items():
            with self._at("sources", name, "formats", each):
                format = self._known("format", each, self.registry.formats, "format")
                chosen[format.name] = checked(format.Options, dict(part), self.document.path.parent)
        nodes = checked(NodeOptions, about_nodes, self.document.path.parent)
        certificates = "" if isinstance(options, NetOptions) else certificates_of(options)
        self.sources[name] = SourceConfig(source, options, chosen, nodes, certificates)

    def _read_service(self, name: str, values: dict[str, Any]) -> None:
        try:
            service = self._known("name", name, self.registry.services, "service")
        except Faults as error:
            raise RopewalkError(error.faults[0][1]) from None
        self.services[service.name] = checked(service.Options, values, self.document.path.parent)
        self.service_certificates[service.name] = certificates_of(self.services[service.name])

    def _read_sink(self, name: str, values: dict[str, Any]) -> None:
        sink = self._known("type", values.pop("type", None), self.registry.sinks, "sink")
        options = checked(sink.Options, values, self.state_dir, self.document.path.parent)
        if path := getattr(options, "path", None):
            taken = {getattr(each.options, "path", None): f"sink {other}" for other, each in self.sinks.items()}
            taken |= {self.state_dir / own: "the journal" for own in (store.NAME, spare.NAME)}
            taken[self.state_dir / "sinks"] = "the sinks' state"
            if path in taken:
                raise Faults([(("path",), f"{path} belongs to {taken[path]}; give each sink a path of its own")])
        self.sinks[name] = SinkConfig(sink, options)


def load_document(path: Path, state_dir: Path | None = None) -> Document:
    document = read_document(path)
    if state_dir:
        document.values["state_dir"] = str(state_dir.absolute())
    return document
