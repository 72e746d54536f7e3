"""One event type: its layout, its table, and the columns that are worked out from its members."""

from functools import cached_property
from xml.etree.ElementTree import Element

import pyarrow as pa

from ropewalk.api import Reading, Table, column
from ropewalk_ebm.causes import Causes
from ropewalk_ebm.identities import Subscriber, imei_columns
from ropewalk_ebm.layout import Members, Types
from ropewalk_ebm.naming import causes_of
from ropewalk_ebm.parameters import text_of
from ropewalk_ebm.records import NODE

HEAD_BITS = 24
TIME_PARTS = (r"(^|_)HOURS?$", r"(^|_)MINUTES?$", r"(^|_)SECONDS?$", r"(^|_)MILLI_?SEC(OND)?S?$")


class Event:
    def __init__(self, types: Types, element: Element, table: str, causes: Causes) -> None:
        self.members = members = Members(types, element, HEAD_BITS)
        self.layout = members.layout
        self.name = text_of(element, "name")
        self._table_name = table
        self._doc = text_of(element, "comment") or text_of(element, "triggerdescription")
        # An enumeration's column holds names, so it tells no time whatever it is called.
        self.clock = [members.first(pattern, enums=False) for pattern in TIME_PARTS]
        self._subscriber = Subscriber(members)
        self.causes = causes_of(self.name, members, causes)
        self._derived = [*(cause.name_column(members.namer) for cause in self.causes), *imei_columns(members)]

    @cached_property
    def table(self) -> Table:
        imsi = self._subscriber.column
        first = [column(imsi, pa.string(), "The subscriber", identity="imsi")] if imsi else []
        own = [each for each in self.layout.columns if each.name != imsi]
        return Table(self._table_name, [NODE, *first, *own, *(each.field for each in self._derived)], self._doc)

    def clock_in(self, reading: Reading) -> list[pa.Array]:
        """The hour, minute, second and perhaps millisecond of some events, or nothing if they tell no time."""
        return [reading.columns[leaf.column] for leaf in self.clock if leaf] if all(self.clock[:3]) else []

    def derived(self, reading: Reading) -> dict[str, pa.Array]:
        found = {each.value.name: each.read(reading.columns) for each in self._derived}
        if self._subscriber.column:
            found[self._subscriber.column] = self._subscriber.read(reading.columns, len(reading.records))
        return found
