"""Which records are new and which are resent, and the ids that they get, in one collector and across two."""

import hashlib
import random
import struct
import zlib
from collections import Counter, defaultdict

import pytest

from helpers.ipdr_wire import DOCUMENT, ULONG, Wire, usage
from ropewalk.api import Memory, Origin
from ropewalk.testing import ManualClock, decode_bytes
from ropewalk.testing.formats import load_format
from ropewalk_ipdr import checksums
from ropewalk_ipdr.stream import StreamFramer

WIRE, ZERO = Wire(), bytes(16)
DATED, UNDATED = [("RecCreationTime", 0x224), ("serial", ULONG)], [("filler", ULONG), ("serial", ULONG)]


class Box:
    """A collector whose memory outlasts its connections."""

    def __init__(self, fields=DATED, live=True, **options):
        self.format, self.fields = load_format("ipdr", **options), fields
        self.origin = Origin("cmts", live, ManualClock())
        self.rows = []

    def hear(self, serials, first=0, cuts=(), **start):
        """One connection, with a record for each serial."""
        records = (struct.pack(">QQ", 1_790_000_000_000 + serial // 7, serial) for serial in serials)
        data = b"".join(WIRE.data(number, record) for number, record in enumerate(records, first))
        data = WIRE.connect() + WIRE.templates(self.fields) + WIRE.start(first, **start) + data
        tables = decode_bytes(self.format, data, cuts, self.origin)
        assert not tables["rejects"]
        self.rows += tables["ipdr_usage"]

    @property
    def serials(self):
        assert len({row["record_id"] for row in self.rows}) == len(self.rows)
        return sorted(row["serial"] for row in self.rows)


def play(seed, ids, boxes):
    """An exporter that resends, fails over, reboots and begins documents. Returns how many records it made."""
    dice, made, boot = random.Random(seed), 0, 1000
    for _ in range(6):
        document = {"zero": ZERO, "fixed": DOCUMENT, "fresh": dice.randbytes(16)}[ids]
        boot += 3600 * (dice.random() < 0.4)
        size, acknowledged = dice.choice([3, 40, 300, 1500]), 0
        while acknowledged < size:
            first = max(acknowledged - dice.choice([0, 0, 6]), 0)
            sent = min(size, acknowledged + dice.randint(1, size))
            cuts = [dice.randrange(41 * size + 200) for _ in range(dice.randrange(4))]
            dice.choice(boxes).hear(range(made + first, made + sent), first, cuts, document=document, boot=boot)
            acknowledged = dice.choice([sent, dice.randint(acknowledged, sent)])
            # One that keeps its queue on disk goes on with its document after a reboot.
            boot += 3600 * (ids != "zero" and dice.random() < 0.2)
        made += size
    return made


@pytest.mark.parametrize("fields", [DATED, UNDATED], ids=["dated", "undated"])
@pytest.mark.parametrize("ids", ["fresh", "zero", "fixed"])
def test_one_collector_stores_each_record_once(ids, fields):
    for seed in range(6):
        made = play(seed, ids, [box := Box(fields)])
        assert box.serials == list(range(made)), seed


@pytest.mark.parametrize("fields", [DATED, UNDATED], ids=["dated", "undated"])
@pytest.mark.parametrize(("ids", "record_ids"), [("fresh", "auto"), ("zero", "auto"), ("fixed", "content")])
def test_a_database_that_two_collectors_share_loses_nothing(ids, record_ids, fields):
    for seed in range(6):
        boxes = [Box(fields, record_ids=record_ids) for _ in range(2)]
        made, serials = play(seed, ids, boxes), defaultdict(set)
        for row in boxes[0].rows + boxes[1].rows:
            serials[row["record_id"]].add(row["serial"])
        assert max(map(len, serials.values())) == 1, "two records have one id"
        stored = Counter(serial for (serial,) in serials.values())
        assert sorted(stored) == list(range(made)), seed
        if fields is DATED or ids == "fresh":
            assert max(stored.values()) == 1, "one record has two ids"


@pytest.mark.parametrize("fields", [DATED, UNDATED], ids=["dated", "undated"])
def test_a_new_document_that_climbs_into_known_numbers_keeps_its_beginning(fields):
    box = Box(fields)
    box.hear(range(100), first=50, document=ZERO)
    box.hear(range(100, 150), document=ZERO)
    box.hear(range(140, 300), first=40, document=ZERO)
    assert box.serials == list(range(300))


def test_an_undated_record_may_repeat_in_a_later_document():
    box = Box(UNDATED)
    for serials in ([1, 2], [3, 2], [1, 4]):
        box.hear(serials, document=ZERO)
    assert box.serials == [1, 1, 2, 2, 3, 4]


def test_stray_bytes_and_flags_do_not_make_a_resend_new():
    def data(flags, stray):
        plain = WIRE.data(0, flags=flags)
        return plain[:7] + bytes([plain[7] + 1]) + plain[8:] + stray

    assert len(decode_bytes("ipdr", WIRE.opening() + data(0, b"a") + data(1, b"b"))["ipdr_usage"]) == 1


def test_beyond_the_kept_checksums_a_reboot_makes_a_record_new_unless_the_resend_is_proved(monkeypatch):
    monkeypatch.setattr(checksums, "PAGE", 4)
    monkeypatch.setattr(checksums, "SLOTS", 4)
    box = Box()
    box.hear(range(100), cuts=range(0, 5000, 300))
    box.hear(range(20, 30), first=20)
    box.hear(range(100), cuts=range(0, 5000, 100), boot=2000)
    assert box.serials == list(range(100))
    box.hear(range(100, 110), first=40, boot=3000)
    assert box.serials == list(range(110))
    counters = box.origin.stats.counters
    assert (counters["duplicates_by_number"], counters["possible_duplicates"]) == (10, 10)


@pytest.mark.parametrize(("document", "key"), [(DOCUMENT, DOCUMENT.hex()), (ZERO, "boot 1000")])
def test_a_checkpoint_of_version_1_still_knows_its_resends(document, key):
    origin = Origin("cmts", True, ManualClock())
    sums = {n: zlib.crc32(struct.pack(">I", 16) + usage(n)) for n in (0, 99) if document == ZERO}
    old = {"version": 1, "taken": [[0], [99]], "dropped": [0, 0], "edition": 0, "checksums": sums}
    origin.memory.put(f"document cmts 1 {key}", old)
    for numbers, new in ((range(40, 60), []), (range(50, 102), [100, 101])):
        data = WIRE.opening(document=document) + WIRE.many(numbers)
        assert [row["sequence"] for row in decode_bytes("ipdr", data, origin=origin)["ipdr_usage"]] == new
    data = WIRE.opening(document=document) + WIRE.data(0, usage(7))
    data = data if document == ZERO else WIRE.opening(boot=2000) + WIRE.data(0, usage(7))
    assert len(decode_bytes("ipdr", data, origin=origin)["ipdr_usage"]) == 1


@pytest.mark.parametrize(("live", "document", "key"), [(True, DOCUMENT, DOCUMENT.hex()), (False, ZERO, "boot 1000")])
def test_the_plain_form_of_an_id_stays_as_it_is(live, document, key):
    box = Box(live=live)
    box.hear([5], first=26, document=document)
    prefix = hashlib.sha256(f"document cmts 1 {key} 0".encode()).hexdigest()[:20]
    assert box.rows[0]["record_id"] == f"{prefix}-000000000000001a"


class Fading(Memory):
    def __init__(self):
        super().__init__()
        self.periods = {}

    def put(self, key, value, *, keep=None, pin=None):
        super().put(key, value)
        self.periods[key] = keep

    def idle(self, days):
        for key in [key for key, keep in self.periods.items() if keep < days * 86400]:
            super().put(key, None)


def test_an_id_that_comes_again_after_idle_months_is_still_known():
    box = Box()
    box.origin.memory = memory = Fading()
    box.format.framer = lambda origin: StreamFramer(origin, box.format.options, "cmts", remember=30 * 86400)
    box.hear(range(10))
    memory.idle(days=200)
    box.hear(range(5, 12), first=5)
    memory.idle(days=200)
    box.hear(range(100, 110), boot=2000)
    assert box.serials == [*range(12), *range(100, 110)]
