"""`ropewalk describe`: the tables and columns of a format."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import click
import pyarrow as pa

from ropewalk.cli.decode import chunks_of_all
from ropewalk.cli.pairs import from_pairs
from ropewalk.formats.base import Format
from ropewalk.formats.decoding import Decoder, TableFilter
from ropewalk.ground import logs
from ropewalk.model.tables import note_of
from ropewalk.plugins.registry import Registry
from ropewalk.sinks.columns import family


def _columns(fields: Iterable[pa.Field], prefix: str = "") -> Iterator[dict[str, str]]:
    """The parts of a list's items follow it, as `list[].part`."""
    for field in fields:
        type, name = field.type, prefix + field.name
        shown = "list" if pa.types.is_list(type) else str(type) if pa.types.is_integer(type) else family(type)
        notes = {"unit": note_of(field, "unit"), "identity": note_of(field, "identity")}
        yield {"name": name, "type": shown, **notes, "description": note_of(field, "doc")}
        if pa.types.is_list(type) and pa.types.is_struct(type.value_type):
            yield from _columns(type.value_type, f"{name}[].")


def describe_format(
    name: str, files: Sequence[str], pairs: Sequence[str], patterns: Sequence[str], as_json: bool
) -> None:
    logs.set_up(stamped=False)
    format_type: type[Format] = Registry().find("formats", name)
    format = format_type(from_pairs(format_type.Options, pairs))
    schemas = [(table.name, table.doc, table.schema) for table in format.tables()]
    decoder = Decoder(lambda _: format)
    for chunks in chunks_of_all(format, format.in_order(files), lambda _: None):
        found = [(batch.table, "", batch.rows.schema) for batch in decoder.decode(chunks).batches]
        schemas += [each for each in found if each not in schemas]
    tables: dict[str, dict[str, Any]] = {}
    for table, doc, schema in schemas:
        if table in TableFilter(patterns):
            columns = tables.setdefault(table, {"description": doc, "columns": []})["columns"]
            known = {(each["name"], each["type"]) for each in columns}
            columns += [each for each in _columns(schema) if (each["name"], each["type"]) not in known]
    if as_json:
        click.echo(json.dumps(tables, indent=2))
        return
    for table, about in tables.items():
        click.echo(logs.printable(f"{table}: {about['description']}".rstrip(": ")))
        widths = {key: max(len(each[key]) for each in about["columns"]) for key in ("name", "type", "unit")}
        for each in about["columns"]:
            cells = [each[key].ljust(width) for key, width in widths.items() if width]
            click.echo(logs.printable("  " + "  ".join([*cells, each["description"]])).rstrip())
        click.echo()
