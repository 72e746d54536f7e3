"""`ropewalk audit`: shows the ledger, and says whether it balances."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from ropewalk.cli.replay import act_as_owner
from ropewalk.config.model import Config, load_document, settings_of
from ropewalk.ground import logs
from ropewalk.ground.errors import RopewalkError
from ropewalk.journal.book import HOUR, Key
from ropewalk.ledger.balance import COUNTS, Line, added_up
from ropewalk.ledger.reading import Ledger, read_ledger, report_of
from ropewalk.ledger.verifying import TableCheck, Verdict, accept, verify
from ropewalk.model.times import parse_moment
from ropewalk.nodes.losses import KINDS, Loss, loss_history
from ropewalk.plugins.registry import did_you_mean

Row = dict[str, Any]

_OPENING = (
    "An opening balance stands for records that no ledger counted, such as those of an earlier release."
    " It is assumed, and not checked."
)


def _group(key: Key, by: str | None) -> Row:
    if by == "origin":
        return {by: key.origin or None}
    start = datetime.fromtimestamp(key.hour * 3600, UTC)
    return {by: start.strftime("%Y-%m-%d" if by == "day" else "%Y-%m-%dT%H:00Z") if key.hour else None} if by else {}


def rows_of(ledger: Ledger, losses: Sequence[Loss], since: int, until: int, by: str | None) -> list[Row]:
    """Of the hours that overlap that time, which is in milliseconds."""
    lost: dict[Key, Counter[str]] = defaultdict(Counter)
    for loss in losses:
        lost[Key(loss.hour // 3600, loss.source, loss.node).within(by)][loss.kind] += loss.amount
    rows = []
    for sink, lines in ledger.lines.items():
        chosen = [line for line in lines if since - HOUR < line.key.hour * HOUR < until]
        for line, balances in added_up([*chosen, *map(Line, lost)], by):
            beside = {} if line.opening else dict(lost.get(line.key, {}))
            rows.append(_group(line.key, by) | report_of(sink, line, balances) | {"never_arrived": beside})
    return rows


def _table(headings: Sequence[str], rows: Iterable[Sequence[str | int]]) -> Iterator[str]:
    """Numbers stand to the right."""
    rows = list(rows)
    texts = [
        headings,
        *([f"{each:,}" if isinstance(each, int) else logs.printable(each) for each in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    justify = [str.rjust if isinstance(each, int) else str.ljust for each in rows[0]]
    for text in texts:
        yield "  ".join(how(cell, width) for how, cell, width in zip(justify, text, widths, strict=True)).rstrip()


def _remark(row: Row) -> str:
    count = row["unaccounted"]
    fault = f"{count:,} unaccounted for" if count >= 0 else f"{-count:,} too many"
    remarks = ["OPENING BALANCE"] * row["opening"] + [f"DOES NOT BALANCE{f': {fault}' if count else ''}"] * (
        not row["balances"]
    )
    return ", ".join(remarks)


def ledger_text(rows: Sequence[Row], by: str | None) -> Iterator[str]:
    names = [*filter(None, [by]), "source", "sink"]
    if not (counted := [row for row in rows if any(row[name] for name in COUNTS)]):
        yield "The ledger has no records for this time."
    else:
        cells = (
            [*(row[name] or "-" for name in names), *(row[name] for name in COUNTS), _remark(row)] for row in counted
        )
        yield from _table([*names, *COUNTS, ""], cells)
        yield ""
        if any(row["opening"] for row in rows):
            yield _OPENING
        if all(row["balances"] for row in rows):
            yield "The ledger balances."
        else:
            yield "The ledger DOES NOT BALANCE. To see where, run `ropewalk audit --by hour` or `--by origin`."
    # Each sink's rows have the same losses.
    lost = {
        (*(row[name] or "-" for name in names[:-1]), count, KINDS.get(kind, kind)): None
        for row in rows
        for kind, count in row["never_arrived"].items()
    }
    if lost:
        yield "\nThese never arrived, so they are not in the ledger:"
        yield from _table([*names[:-1], "count", ""], lost)


def _fault(check: TableCheck) -> str:
    how = f"lacks {-check.difference:,}" if check.difference < 0 else f"has {check.difference:,} too many"
    removed = f", {check.removed:,} are known to be removed" * bool(check.removed)
    counts = f"{check.written:,} rows were written{removed}, and {check.rows:,} are there"
    return f"table {logs.printable(check.table)} {how}: {counts}"


def verdict_text(sink: str, verdict: Verdict) -> Iterator[str]:
    if verdict.unchecked:
        yield f"sink {sink} is {'NOT' if verdict.failed else 'not'} verified: {logs.printable(verdict.unchecked)}"
    elif verdict.is_good:
        rows, removed = sum(each.rows for each in verdict.tables), sum(each.removed for each in verdict.tables)
        gone = f", and {removed:,} more are known to be removed" * bool(removed)
        yield f"sink {sink} agrees with the ledger: it has {rows:,} rows{gone}"
    else:
        yield f"sink {sink} DIFFERS from the ledger:"
        yield from (f"  {_fault(each)}" for each in verdict.tables if each.difference)
        yield f"  If that was meant, run `ropewalk audit --accept {sink}`."
        if verdict.can_be_swept:
            yield "  If your own jobs take its files away, give the sink `swept: true`."


def _verdict_rows(sink: str, verdict: Verdict) -> list[Row]:
    about = {"source": None, "sink": sink}
    if verdict.unchecked:
        return [about | {"table": None, "unchecked": verdict.unchecked}]
    return [about | each._asdict() for each in verdict.tables]


def _accept(config: Config, sink: str) -> None:
    if sink not in config.sinks:
        raise RopewalkError(f"there is no sink {sink}{did_you_mean(sink, config.sinks)}")
    when = "has now" if accept(config, sink) else "has when it next runs and has finished a write"
    click.echo(f"sink {sink}: `audit --verify` goes on from the rows that it {when}")


def _print(rows: Sequence[Row], verdicts: Mapping[str, Verdict], by: str | None, *, as_json: bool) -> None:
    if as_json:
        lines = [*map(json.dumps, [*rows, *(row for each in verdicts.items() for row in _verdict_rows(*each))])]
    else:
        lines = [*ledger_text(rows, by), *[""] * bool(verdicts)]
        lines += [line for each in verdicts.items() for line in verdict_text(*each)]
    for line in lines:
        click.echo(line)


def show_audit(
    config: Path,
    state_dir: Path | None,
    since: str | None,
    until: str | None,
    by: str | None,
    as_json: bool,
    verifying: bool,
    accepted: str | None,
) -> int:
    logs.set_up(stamped=False)
    first, end = parse_moment(since) if since else 0, parse_moment(until) if until else 1 << 62
    if first >= end:
        raise RopewalkError("--since must be before --until")
    loaded = Config.load(config, state_dir) if verifying or accepted else None
    settings = loaded.settings if loaded else settings_of(load_document(config, state_dir))
    act_as_owner(settings.state_dir)
    if loaded and accepted:
        _accept(loaded, accepted)
        return 0
    ledger = read_ledger(settings.state_dir, settings.sinks)
    rows = rows_of(ledger, loss_history(settings.state_dir, first / 1000, end / 1000), first, end, by)
    verdicts = {name: verify(loaded, name) for name in loaded.sinks} if loaded else {}
    _print(rows, verdicts, by, as_json=as_json)
    return 0 if all(row["balances"] for row in rows) and all(each.is_good for each in verdicts.values()) else 1
