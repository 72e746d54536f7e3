"""What an exporter or a file says of its records, and the table that they go to."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from ropewalk.api import fingerprint, safe_name
from ropewalk_ipdr.tables import OWN_TABLES

MAX_TEMPLATES = 256
MAX_FIELDS = 1500
MAX_DEPTH = 8
_OVERHEAD = 16

ARRAY = 0x40000000
STRUCTURE = 0x80000000

CREATION_TIMES = ("reccreationtime", "ipdrcreationtime")
"""The fields that say when a record was made, in lower case and without underscores."""


class Descriptor(NamedTuple):
    name: str
    type: int
    id: int = 0
    enabled: bool = True
    members: tuple["Descriptor", ...] = ()

    @property
    def local_name(self) -> str:
        return local_name(self.name)

    @property
    def size(self) -> int:
        return len(self.name) + _OVERHEAD + sum(each.size for each in self.members)

    @classmethod
    def restore(cls, stored: Any) -> Self:
        name, type, id, enabled, members = stored
        return cls(name, type, id, enabled, tuple(map(cls.restore, members)))


class Template(NamedTuple):
    """A tuple all the way down, so that it goes into a chunk's context as it is."""

    id: int
    schema: str
    type_name: str
    fields: tuple[Descriptor, ...]
    table: str = ""

    @property
    def title(self) -> str:
        if self.type_name:
            return local_name(self.type_name)
        return re.sub(r"(?i)\.xsd$", "", local_name(self.schema).rpartition("/")[2]) or f"template {self.id}"

    @property
    def size(self) -> int:
        """About its bytes, on the wire or in a chunk."""
        return len(self.schema) + len(self.type_name) + _OVERHEAD + sum(each.size for each in self.fields)

    @classmethod
    def restore(cls, stored: Any) -> Self:
        id, schema, type_name, fields, table = stored
        return cls(id, schema, type_name, tuple(map(Descriptor.restore, fields)), table)


def local_name(qualified: str) -> str:
    """What follows a namespace, a prefix or a URL's folders."""
    return re.split(r"[:}/]" if ":" in qualified else "}", qualified)[-1] or qualified


def with_tables(templates: Iterable[Template], known: Iterable[Template] = ()) -> list[Template]:
    """Names each template's table. Different types that would share a name are set apart by a hash."""
    templates = list(templates)
    owners = dict.fromkeys(OWN_TABLES, "") | {each.table: each.title for each in known}
    tables = {title: table for table, title in owners.items()}
    for title in sorted({template.title for template in templates} - tables.keys()):
        table = safe_name(f"ipdr_{title}")
        tables[title] = safe_name(f"{table}_{fingerprint(title)}") if table in owners or table == "ipdr" else table
        owners[tables[title]] = title
    return [template._replace(table=tables[template.title]) for template in templates]
