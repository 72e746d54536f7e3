"""`ropewalk privacy`: which columns a sink gets hashed, which it does not get, and which it gets in clear."""

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import groupby
from pathlib import Path
from textwrap import fill
from typing import Any

import click
import pyarrow as pa

from ropewalk.cli.replay import act_as_owner
from ropewalk.config.model import Config
from ropewalk.formats.decoding import Decoder, TableFilter
from ropewalk.ground import logs
from ropewalk.ground.errors import RopewalkError, explain
from ropewalk.journal.store import NAME, Store, StoreError
from ropewalk.model.names import identity_by_name
from ropewalk.model.tables import REJECTS, column
from ropewalk.plugins.registry import did_you_mean
from ropewalk.sinks.base import SinkContext, StoredColumn
from ropewalk.sinks.privacy import Fate, Privacy

log = logging.getLogger("ropewalk.privacy")

_Schemas = Iterator[tuple[str, pa.Schema]]

_FATES = ("hashed", "dropped", "clear")
_NEWEST_CHUNKS = 200
_OLDER_CHUNKS = 200
_TYPES = {"bytes": pa.binary(), "integer": pa.int64(), "uint64": pa.uint64()}


def _declared(config: Config) -> _Schemas:
    for source, entry in config.sources.items():
        for format in entry.formats:
            yield from ((table.name, table.schema) for table in config.format(source, format).tables())
    yield REJECTS.name, REJECTS.schema


def _journalled(config: Config) -> _Schemas:
    """Decodes the journal's newest chunks, and some that are spread over the rest of it."""
    if not (config.state_dir / NAME).exists():
        return
    decoder = Decoder(lambda chunk: config.format(chunk.via or chunk.source, chunk.format))
    try:
        with closing(Store(config.state_dir)) as store:
            first, end = store.pruned().number, store.newest().number
            recent = max(first, end - _NEWEST_CHUNKS)
            for after in [*range(first, recent, (recent - first) // _OLDER_CHUNKS + 1), *range(recent, end)]:
                chunks = [stored.chunk for stored in store.read(after, 1, limit=1)]
                yield from ((batch.table, batch.rows.schema) for batch in decoder.decode(chunks).batches)
    except (RopewalkError, StoreError, OSError) as error:
        log.warning("the journal cannot be read, so tables may be missing here: %s", explain(error))


def _field(stored: StoredColumn, has_notes: bool) -> pa.Field:
    name, type = stored.member or stored.field, _TYPES.get(stored.family, pa.string())
    own = column(name, type, identity=stored.identity if has_notes else identity_by_name(name))
    return own if stored.member is None else column(stored.field, pa.list_(pa.struct([own]) if stored.member else own))


def _stored(config: Config, name: str, known: Iterable[str]) -> _Schemas:
    """The sink's other tables, if it can be queried. They lack the columns that it never got."""
    entry = config.sinks[name]
    try:
        if reader := entry.type(entry.options, SinkContext(name, None)).reader():
            with closing(reader):
                tables = reader.columns()
            for table in tables.keys() - set(known):
                has_notes = any(each.identity for each in tables[table])
                yield from ((table, pa.schema([_field(each, has_notes)])) for each in tables[table])
    except RopewalkError as error:
        log.info("the sink's own tables are left out: %s", error)


def _listing(config: Config, sink: str, patterns: Sequence[str]) -> list[dict[str, Any]]:
    options = config.sinks[sink].options
    privacy, wanted, taken = Privacy(options), TableFilter(patterns), TableFilter(options.tables)
    schemas = [(*each, "format") for each in _declared(config)]
    schemas += [(*each, "journal") for each in dict.fromkeys(_journalled(config))]
    schemas += [(*each, "store") for each in _stored(config, sink, [table for table, _, _ in schemas])]
    rows: dict[tuple[str, str, str], dict[str, Any]] = {}
    for table, schema, origin in schemas:
        for each in privacy.fates(table, schema) if table in wanted else ():
            own = each if table in taken else Fate(each.column, each.identity, "dropped")
            rows.setdefault((table, own.column, own.fate), {"table": table, **own._asdict(), "known_from": origin})
    return sorted(rows.values(), key=lambda row: row["table"])


def show_privacy(sink: str, path: Path, state_dir: Path | None, patterns: Sequence[str], as_json: bool) -> None:
    logs.set_up(stamped=False)
    config = Config.load(path, state_dir)
    if sink not in config.sinks:
        hint = did_you_mean(sink, config.sinks) or f"; it has: {', '.join(config.sinks) or 'none'}"
        raise RopewalkError(f"{path} has no sink {sink}{hint}")
    entry = config.sinks[sink]
    if entry.type(entry.options, SinkContext(sink, None)).takes_chunks:
        raise RopewalkError(f"sink {sink} gets the raw records and no columns, so it gets every identity in clear")
    act_as_owner(config.state_dir)
    config.load_formats()
    rows = _listing(config, sink, patterns)
    if as_json:
        click.echo("".join(json.dumps(row) + "\n" for row in rows), nl=False)
        return
    for table, group in groupby(rows, lambda row: row["table"]):
        own = list(group)
        partial = " (known only from the store, which lacks what was dropped)" * (own[0]["known_from"] == "store")
        click.echo(logs.printable(table) + partial)
        for fate in _FATES:
            names = [
                row["column"] + f"({row['identity']})" * bool(row["identity"]) for row in own if row["fate"] == fate
            ]
            if names:
                line = f"  {fate + ':':<9}{logs.printable(', '.join(names))}"
                click.echo(fill(line, 110, subsequent_indent=" " * 11, break_long_words=False))
    click.echo("\nThis is what the sink gets from now on. Rows that it stored earlier stay as they are.")
    click.echo("A table that the data declares is listed only once some of its records have arrived.")
