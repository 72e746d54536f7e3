"""One event type: its layout, its table, and the columns that are worked out from its members."""

from functools import cached_property
from xml.etree.ElementTree import Element

import pyarrow as pa

from ropewalk.api import Reading, Table, column
from ropewalk_ebm.causes import Causes
from ropewalk_ebm.derived import derive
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
        self._derived = [*(cause.name_column() for cause in self.causes), *imei_columns(members)]

    @cached_property
    def table(self) -> Table:
        imsi = self._subscriber.column
        fields = {imsi: column(imsi, pa.string(), "The subscriber", identity="imsi")} if imsi else {}
        fields |= {each.name: each for each in self.layout.columns if each.name != imsi}
        no_rows = {each.name: pa.array([], each.type) for each in self.layout.columns} if self._derived else {}
        fields |= {field.name: field for field, _ in derive(self._derived, self.layout.columns, no_rows)}
        return Table(self._table_name, [NODE, *fields.values()], self._doc)

    def clock_in(self, reading: Reading) -> list[pa.Array]:
        """The hour, minute, second and perhaps millisecond of some events, or nothing if they tell no time."""
        return [reading.columns[leaf.column] for leaf in self.clock if leaf] if all(self.clock[:3]) else []

    def derived(self, reading: Reading) -> dict[str, pa.Array]:
        found = {field.name: values for field, values in derive(self._derived, self.layout.columns, reading.columns)}
        if self._subscriber.column:
            found[self._subscriber.column] = self._subscriber.read(reading.columns, len(reading.records))
        return found
