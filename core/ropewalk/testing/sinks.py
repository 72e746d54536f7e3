"""What every sink that stores rows must do. A test class inherits these tests, and says how to see into its store."""

import json
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, ClassVar

import pyarrow as pa

from ropewalk.config.faults import checked
from ropewalk.ground.errors import Unavailable
from ropewalk.model.tables import CODED, TIME, Batch, Table, column
from ropewalk.sinks.base import Sink, SinkContext

_NOON = datetime(2026, 3, 14, 12, 0, 0, 274000, UTC)
_TEXTS = ['=1+1;@a\n"b",\t\\N \\. \\u0000 é😀', "", "'); DROP TABLE t; --\r"]
_ITEM = pa.struct({"count": pa.uint64(), "name": pa.string()})
_VALUES: dict[str, tuple[pa.DataType, list[Any]]] = {
    "small": (pa.int8(), [-128, 127, 0]),
    "signed": (pa.int64(), [-(2**63), 2**63 - 1, 0]),
    "unsigned": (pa.uint64(), [2**64 - 1, 2**63, 1]),
    "single": (pa.float32(), [1.5, float("inf"), -0.25]),
    "double": (pa.float64(), [0.1 + 0.2, float("-inf"), 1e-300]),
    "flag": (pa.bool_(), [True, False, True]),
    "select": (pa.string(), _TEXTS),
    "coded": (CODED, _TEXTS),
    "blob": (pa.binary(), [bytes(range(256)), b"", b"\0"]),
    "moment": (pa.timestamp("us", "UTC"), [_NOON.replace(microsecond=1), _NOON.replace(1969), _NOON.replace(9999)]),
    "numbers": (pa.list_(pa.uint64()), [[2**64 - 1, None, 0], [], [1]]),
    "items": (pa.list_(_ITEM), [[{"count": 2**64 - 1, "name": _TEXTS[0]}], [], [{"count": None, "name": None}]]),
}
_CRASH = "import pickle, sys; from ropewalk.testing.sinks import _crash; _crash(*pickle.load(sys.stdin.buffer))"


def batch_of(ids: Sequence[int], **columns: pa.Array) -> Batch:
    """Rows of the table `conformance`."""
    schema = Table("conformance", [column(name, values.type) for name, values in columns.items()]).schema
    own = [pa.array([_NOON] * len(ids), TIME), pa.array(["test"] * len(ids), CODED), pa.array(map(str, ids))]
    return Batch("conformance", pa.RecordBatch.from_arrays([*own, *columns.values()], schema=schema))


def _as(type: pa.DataType, value: Any) -> Any:
    """A value from a store, which may have kept it as text."""
    if value is None:
        return None
    if pa.types.is_boolean(type):
        return {"true": True, "false": False}.get(value, value)
    if pa.types.is_integer(type):
        return value if isinstance(value, float) else int(value)
    if pa.types.is_floating(type):
        return float(value)
    if not isinstance(value, str):
        return value
    if pa.types.is_timestamp(type):
        return datetime.fromisoformat(value)
    return json.loads(value) if pa.types.is_nested(type) else bytes.fromhex(value) if type == pa.binary() else value


def _crash(sink: Sink, batch: Batch) -> None:
    sink.open()
    sink.write([batch], "second")
    os.kill(os.getpid(), signal.SIGKILL)


class SinkConformance:
    """For pytest: `class TestMine(SinkConformance)`, with `sink`, `options`, `read` and `outage`."""

    sink: ClassVar[type[Sink]]

    def options(self, folder: Path) -> Mapping[str, Any]:
        """The sink's keys, for a store that is new for each folder."""
        raise NotImplementedError

    def read(self, folder: Path, table: str) -> list[dict[str, Any]]:
        """All that a reader of the store sees. Values may be native, or text as in JSON."""
        raise NotImplementedError

    def outage(self, folder: Path) -> AbstractContextManager[object]:
        """Within it, the store cannot be written."""
        raise NotImplementedError

    def _new(self, folder: Path) -> Sink:
        (state_dir := folder / ".ropewalk-state").mkdir(parents=True, exist_ok=True)
        context = SinkContext("test", "0" * 32, state_dir=state_dir)
        return self.sink(checked(self.sink.Options, dict(self.options(folder)), folder), context)

    def _store(self, folder: Path, cursor: str, *batches: Batch) -> None:
        with closing(self._new(folder)) as sink:
            sink.open()
            sink.write(batches, cursor)
            assert sink.flush(True), "a forced flush must make all durable"

    def _cursor(self, folder: Path) -> str | None:
        with closing(self._new(folder)) as sink:
            return sink.open() if sink.keeps_cursor else None

    def _rows(self, folder: Path) -> list[dict[str, Any]]:
        rows = self.read(folder, "conformance")
        rows = rows if self.sink.keeps_cursor else list({row["record_id"]: row for row in rows}.values())
        return sorted(rows, key=lambda row: int(row["record_id"]))

    def test_every_type_is_kept_exactly(self, tmp_path: Path) -> None:
        columns = {name: pa.array([*values, None], type) for name, (type, values) in _VALUES.items()}
        self._store(tmp_path, "first", batch_of(range(4), **columns))
        rows = self._rows(tmp_path)
        for name, (type, values) in (_VALUES | {"time": (TIME, [_NOON] * 4)}).items():
            found = [_as(type, row[name]) for row in rows]
            assert found == [*values, None][:4], f"{name}: {found!r}"

    def test_a_new_column_is_added(self, tmp_path: Path) -> None:
        self._store(tmp_path, "first", batch_of([1], a=pa.array(["x"])))
        both = batch_of([2], b=pa.array(["y"]), a=pa.array(["z"]))
        self._store(tmp_path, "second", both, batch_of([3], a=pa.array(["w"])))
        found = [(row["a"], row.get("b")) for row in self._rows(tmp_path)]
        assert found == [("x", None), ("z", "y"), ("w", None)], found

    def test_a_changed_type_loses_neither_value(self, tmp_path: Path) -> None:
        self._store(tmp_path, "first", batch_of([1], a=pa.array([7], pa.uint8())))
        self._store(tmp_path, "second", batch_of([2], a=pa.array(["007"])), batch_of([3], a=pa.array([2**40])))
        found = [
            [str(value) for name, value in row.items() if name.startswith("a") and value is not None]
            for row in self._rows(tmp_path)
        ]
        assert found == [["7"], ["007"], [str(2**40)]], found

    def _goes_on(self, folder: Path, second: Batch) -> None:
        """As the core would: from the stored cursor, or from the last that it knows to be durable."""
        cursor = self._cursor(folder)
        assert cursor in (("first", "second") if self.sink.keeps_cursor else (None,)), cursor
        if cursor != "second":
            self._store(folder, "second", second)
        found = [int(row["record_id"]) for row in self._rows(folder)]
        assert found == list(range(2000)), f"{len(found)} rows, of which {len(set(found))} differ"
        assert self._cursor(folder) == ("second" if self.sink.keeps_cursor else None)

    def test_a_crash_after_a_write_neither_loses_nor_repeats(self, tmp_path: Path) -> None:
        self._store(tmp_path, "first", batch_of(range(1000)))
        second = batch_of(range(1000, 2000))
        env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        orders = pickle.dumps((self._new(tmp_path), second))
        ended = subprocess.run([sys.executable, "-c", _CRASH], input=orders, env=env, timeout=120, check=False)
        assert ended.returncode == -signal.SIGKILL
        self._goes_on(tmp_path, second)

    def test_an_outage_is_raised_as_one_and_loses_nothing(self, tmp_path: Path) -> None:
        self._store(tmp_path, "first", batch_of(range(1000)))
        second = batch_of(range(1000, 2000))
        with closing(self._new(tmp_path)) as sink:
            sink.open()
            with self.outage(tmp_path):
                try:
                    sink.write([second], "second")
                    sink.flush(True)
                except (Unavailable, OSError):
                    pass
                else:
                    raise AssertionError("the sink said that all is durable, though its store was away")
        self._goes_on(tmp_path, second)
