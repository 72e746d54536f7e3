"""`ropewalk plugins`: what is installed, and each plugin's options."""

import inspect
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any, get_args

import click
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from ropewalk.ground.options import choices_of, parse_duration, parse_size
from ropewalk.ground.retention import parse_holding_time
from ropewalk.nodes.options import NodeOptions
from ropewalk.plugins.registry import Registry, installed


def list_plugins() -> None:
    registry = Registry()
    faults = registry.load_all()
    for name, entry in installed().items():
        kinds = registry.provided.get(name, {})
        offers = "; ".join(f"{kind}: {', '.join(names)}" for kind, names in kinds.items() if names)
        click.echo(f"{name:<13}{entry.dist.version if entry.dist else '':<9}{faults.get(name) or offers}")


def _validators(field: FieldInfo) -> Iterator[Any]:
    def within(annotation: Any) -> Iterator[Any]:
        for part in get_args(annotation):
            yield getattr(part, "func", None)
            yield from within(part)

    yield from (getattr(each, "func", None) for each in field.metadata)
    yield from within(field.annotation)


def shown_default(field: FieldInfo) -> str:
    """A default as a person would write it, or nothing if there is none."""
    value = None if field.is_required() or field.default_factory else field.default
    if value is None or value == ():
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if type(value) is tuple:
        return "[" + ", ".join(f'"{item}"' if "*" in str(item) else str(item) for item in value) + "]"
    validators, units = list(_validators(field)), {}
    if parse_duration in validators or parse_holding_time in validators:
        units = {"d": 86400, "h": 3600, "m": 60, "s": 1, "ms": 0.001}
    elif parse_size in validators:
        units = {"GiB": 1 << 30, "MiB": 1 << 20, "KiB": 1 << 10}
    whole = (f"{value / size:g}{unit}" for unit, size in units.items() if value and round(value / size, 6) % 1 == 0)
    return next(whole, str(value))


def _nested(field: FieldInfo) -> type[BaseModel] | None:
    options = [field.annotation, *get_args(field.annotation)]
    return next((each for each in options if isinstance(each, type) and issubclass(each, BaseModel)), None)


def sample_lines(models: Iterable[type[BaseModel]], indent: str) -> Iterator[str]:
    """Every option under its description. Those that are not required are commented out."""
    fields: dict[str, FieldInfo] = {}
    for model in models:
        own_first = [name for base in model.__mro__ for name in inspect.get_annotations(base)]
        fields |= {name: model.model_fields[name] for name in own_first if name in model.model_fields}
    for name, field in fields.items():
        choices = ", ".join(map(str, choices_of(field.annotation)))
        text = " ".join((field.description or "").split()) + (f" One of: {choices}." if choices else "")
        yield from textwrap.wrap(text, 110, initial_indent=f"{indent}## ", subsequent_indent=f"{indent}## ")
        yield f"{indent}{'' if field.is_required() else '# '}{name}: {shown_default(field)}".rstrip()
        if nested := _nested(field):
            yield from (f"{indent}# {line}" for line in sample_lines([nested], "  "))


def print_sample(name: str) -> None:
    registry = Registry([name])
    provided = registry.provided[name]
    lines = [f"plugins: [{name}]"]
    sources = {
        type: [source.Options, *(registry.formats[each].Options for each in formats if each in registry.formats)]
        for type, source in registry.source_types().items()
        for formats in [source.format_names({}, registry.formats)]
        if type in provided["sources"] or set(formats) & set(provided["formats"])
    }
    sources = {type: [*models, NodeOptions] for type, models in sources.items()}
    sinks = {type: [registry.sinks[type].Options] for type in provided["sinks"]}
    for section, entries in (("sources", sources), ("sinks", sinks)):
        lines += [f"{section}:"] if entries else []
        for type, models in entries.items():
            lines += [f"  {type}:", f"    type: {type}", *sample_lines(models, "    ")]
    for service in provided["services"]:
        lines += ["services:", f"  {service}:", *sample_lines([registry.services[service].Options], "    ")]
    if not sources:
        for format in provided["formats"]:
            lines += [f"## Keys of a source with `format: {format}`:"]
            lines += sample_lines([registry.formats[format].Options], "")
    click.echo("\n".join(lines))
