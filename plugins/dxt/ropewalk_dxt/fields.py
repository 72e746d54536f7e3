"""What tickets and events have in common: identities, and the names that a site gives its ids."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any

import numpy as np
import pyarrow as pa
from pydantic import Field

from ropewalk.api import CODED, Int, Integer, Many, Options, arrays, column, kinds

RAT = kinds.Names({1: "UTRAN", 2: "GERAN", 3: "WLAN", 4: "GAN", 5: "HSPA Evolution", 6: "EUTRAN"})
"""Radio access types, as in 3GPP TS 29.060, 7.7.50."""

_THREE_DIGIT_MNC = (302, *range(310, 317), 334, 338, 342, 344, 346, 348, 352, 354, 356, 358, 360, 365, 366, 376)
_THREE_DIGIT_MNC += (708, 722, 732, 750)

Names = dict[Annotated[Integer, Field(ge=0, le=65535)], str]


class FeederOptions(Options):
    link_names: Names = Field(default_factory=dict)
    """Names by physical link id. Each such table adds a column, `link_name` here, beside the id."""
    device_names: Names = Field(default_factory=dict)
    """Names by device id, local and remote."""
    tap_group_names: Names = Field(default_factory=dict)
    """Names by tap group id."""
    protocol_names: Names = Field(default_factory=dict)
    """Names by protocol id, which is also the event group."""
    three_digit_mnc: Many[Annotated[int, Field(ge=0, le=999)]] = ()
    """Further country codes whose network codes have three digits, beyond those of the Americas."""


def little(name: str, bits: int, kind: kinds.Kind | None = None, doc: str = "", **more: Any) -> Int:
    return Int(name, bits, kind, little=True, doc=doc, **more)


def imsi_fields(prefix: str = "imsi") -> list[Int]:
    part = {"identity": "imsi_part"}
    return [
        little(f"{prefix}_mcc", 16, doc="Mobile country code", notes=part),
        little(f"{prefix}_mnc", 16, doc="Mobile network code", notes=part),
        little(f"{prefix}_msin", 64, doc="Subscriber number", notes=part),
    ]


def imsi_of(columns: Mapping[str, pa.Array], options: FeederOptions, prefix: str = "imsi") -> pa.Array:
    """The 15 digits, with the zeros that the wire drops. Null where the parts are too large for that."""
    mcc, mnc, msin = (columns[f"{prefix}_{part}"].to_numpy() for part in ("mcc", "mnc", "msin"))
    countries = np.zeros(65536, bool)
    countries[[*_THREE_DIGIT_MNC, *options.three_digit_mnc]] = True
    three = (mnc > 99) | (countries.take(mcc) & (msin < 10**9))
    room = np.where(three, np.uint64(10**9), np.uint64(10**10))
    digits = arrays.decimal_digits(mcc * np.uint64(10**12) + mnc * room + msin, 15)
    return arrays.with_nulls(arrays.from_matrix(digits, pa.string()), (mcc <= 999) & (mnc <= 999) & (msin < room))


def imei_of(columns: Mapping[str, pa.Array], prefix: str = "imei") -> pa.Array:
    """The 14 digits, with the zeros that the wire drops. Null where the parts are both 0, or too large for that."""
    tac, serial = (columns[f"{prefix}_{part}"].to_numpy() for part in ("tac", "sn"))
    whole = tac.astype(np.uint64) * np.uint64(10**6) + serial
    text = arrays.from_matrix(arrays.decimal_digits(whole, 14), pa.string())
    return arrays.with_nulls(text, (tac < 10**8) & (serial < 10**6) & (whole > 0))


class SiteNames:
    """Adds a column of names beside each id for which the site has a table."""

    def __init__(self, options: FeederOptions, columns: Iterable[pa.Field], **more: Mapping[int, str]) -> None:
        """`more` are further tables, by the column of their ids."""
        tables = {
            "link_id": options.link_names,
            "orig_link_id": options.link_names,
            "dest_link_id": options.link_names,
            "local_device_id": options.device_names,
            "remote_device_id": options.device_names,
            "tap_group_id": options.tap_group_names,
            "protocol": options.protocol_names,
            **more,
        }
        self._kinds = {own.name: kinds.Names(tables[own.name]) for own in columns if tables.get(own.name)}
        self.columns = [column(_name_of(id), CODED, f"The name of {id}") for id in self._kinds]

    def of(self, columns: Mapping[str, pa.Array]) -> dict[str, pa.Array]:
        named = {}
        for id, kind in self._kinds.items():
            if id in columns:
                ids = columns[id]
                valid = arrays.is_valid(ids) if ids.null_count else None
                raw = (ids if valid is None else ids.fill_null(0)).to_numpy()
                named[_name_of(id)] = arrays.with_nulls(kind.read(raw), valid)
        return named


def _name_of(id: str) -> str:
    return f"{id.removesuffix('_id')}_name"
