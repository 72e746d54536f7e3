"""What every format must do, checked on a folder of its samples."""

import json
import random
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar

from ropewalk.formats.base import Format
from ropewalk.testing.formats import Tables, decode_bytes, load_format

_EXPECTED = ".expected.jsonl"
_CRASHES = ("the decoder failed", "the framer failed")
_MANY = 200


def _comparable(tables: Tables) -> dict[str, list[str]]:
    """Ids come from chunks, and so depend on the cuts; so does how much a reject holds."""
    return {
        table: sorted(json.dumps(row | {"record_id": None}) for row in rows)
        for table, rows in tables.items()
        if rows and table != "rejects"
    }


def _places(data: bytes) -> Iterable[int]:
    return range(len(data)) if len(data) <= _MANY else random.Random(1).sample(range(len(data)), _MANY)


def mutated(data: bytes, chance: random.Random) -> bytes:
    changed = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 8])):
        at, size = chance.randrange(len(changed) + 1), chance.choice([1, 1, 2, 4, 30])
        changed[at : at + chance.choice([size, size, 0])] = chance.choice(
            [chance.randbytes(size), b"\xff" * size, bytes(size), b""]
        )
    return bytes(changed)


class FormatConformance:
    """For pytest: `class TestMine(FormatConformance)`, with `format` and `golden`."""

    format: ClassVar[str | type[Format]]
    options: ClassVar[Mapping[str, Any]] = MappingProxyType({})
    golden: ClassVar[Path]
    """A folder of samples. NAME.hex holds its bytes as hex, any other file as they are. NAME.expected.jsonl has the
    rows of NAME, each with its `table` and the columns that are to be compared."""

    def samples(self) -> Iterator[tuple[Path, bytes]]:
        paths = [path for path in sorted(self.golden.iterdir()) if path.is_file() and not path.name.endswith(_EXPECTED)]
        assert paths, f"{self.golden} has no sample"
        return (
            (path, bytes.fromhex(path.read_text()) if path.suffix == ".hex" else path.read_bytes()) for path in paths
        )

    def _decoded(self, path: Path, data: bytes, cuts: Iterable[int] = ()) -> Tables:
        if not hasattr(self, "_format"):
            self._format = load_format(self.format, **self.options)
        tables = decode_bytes(self._format, data, cuts, path.name)
        crashes = [row["reason"] for row in tables["rejects"] if row["reason"].startswith(_CRASHES)]
        assert not crashes, f"{crashes[0]}, on {data[:2000].hex()}"
        return tables

    def test_each_sample_gives_its_rows(self) -> None:
        for path, data in self.samples():
            found = self._decoded(path, data)
            for line in filter(str.strip, path.with_suffix(_EXPECTED).read_text("utf-8-sig").split("\n")):
                wanted = json.loads(line)
                rows = found[table := wanted.pop("table")]
                assert rows, f"{path.name} gives too few rows of {table}; rejects: {found['rejects']}"
                row = rows.pop(0)
                assert {name: row.get(name) for name in wanted} == wanted, f"{path.name}: {row}, and not {wanted}"
            assert not any(found.values()), f"{path.name} also gives {found}"

    def test_the_stream_may_arrive_in_any_parts(self) -> None:
        for path, data in self.samples():
            whole = _comparable(self._decoded(path, data))
            for cuts in [*([place] for place in _places(data)), _places(data)]:
                assert _comparable(self._decoded(path, data, cuts)) == whole, f"{path.name}, cut at {cuts}"

    def test_the_stream_may_end_anywhere(self) -> None:
        for path, data in self.samples():
            for end in _places(data):
                self._decoded(path, data[:end])

    def test_garbage_is_rejected_with_no_crash(self) -> None:
        chance = random.Random(1)
        for path, data in self.samples():
            for turn in range(_MANY):
                self._decoded(path, mutated(data, chance) if turn % 10 else chance.randbytes(chance.randrange(2000)))
