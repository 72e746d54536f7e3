"""What a field's bits mean: each kind turns a raw column into an Arrow one, and a value back into raw form."""

import ipaddress
import uuid
from collections.abc import Iterable, Mapping
from functools import cache, cached_property
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ropewalk.formats.layout.text import text_column, to_bytes
from ropewalk.model import arrays
from ropewalk.model.arrays import Bytes
from ropewalk.model.tables import CODED


class Kind:
    """`read` gets a NumPy array from an `Int` field, and an Arrow bytes column from a `Blob`."""

    type: pa.DataType = pa.string()
    notes: Mapping[str, str] = {}

    def read(self, raw: Any) -> pa.Array:
        raise NotImplementedError

    def wire(self, value: Any) -> Any:
        """The raw integer or bytes of a value."""
        return value


class Number(Kind):
    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.type = pa.from_numpy_dtype(dtype)

    def read(self, raw: NDArray[Any]) -> pa.Array:
        return arrays.primitive(raw, self.type)


class Flag(Kind):
    type = pa.bool_()

    def read(self, raw: NDArray[Any]) -> pa.Array:
        return pa.array(raw != 0)

    def wire(self, value: Any) -> int:
        return int(value)


class Float(Kind):
    def __init__(self, bits: Literal[32, 64]) -> None:
        self._size = bits // 8
        self.type = pa.float32() if bits == 32 else pa.float64()

    def read(self, raw: NDArray[Any]) -> pa.Array:
        return arrays.primitive(raw, self.type)

    def wire(self, value: Any) -> int:
        return int(np.array(value, f"f{self._size}").view(f"u{self._size}"))


class Time(Kind):
    """A count since 1970. Arrow's is signed, so an unsigned one is noted for the sinks to show in full."""

    def __init__(self, unit: Literal["s", "ms", "us"], *, unsigned: bool = False) -> None:
        self._scale = 1000 if unit == "s" else 1
        self.type = pa.timestamp("us" if unit == "us" else "ms", "UTC")
        self.notes = {"unsigned": "yes"} if unsigned else {}

    def read(self, raw: NDArray[Any]) -> pa.Array:
        return arrays.primitive(raw.astype(np.int64) * self._scale, self.type)

    def wire(self, value: Any) -> int:
        return int(value) // self._scale


class Names(Kind):
    """A coded value: its name, or its digits where the table has none."""

    type = CODED

    def __init__(self, names: Mapping[int, str]) -> None:
        self.names = names

    def read(self, raw: NDArray[Any]) -> pa.Array:
        low, high = (int(raw.min()), int(raw.max())) if len(raw) else (0, 0)
        codes: Iterable[int]
        if high - low < min(256, len(raw)) and raw.dtype.kind == "u":
            codes, places = range(low, high + 1), raw - raw.dtype.type(low)
        else:
            distinct = arrays.primitive(raw).dictionary_encode()
            codes, places = distinct.dictionary.to_pylist(), distinct.indices.to_numpy()
        return arrays.coded([self.names.get(code) or str(code) for code in codes], places)

    @cached_property
    def _codes(self) -> dict[str, int]:
        return {name: code for code, name in self.names.items()}

    def wire(self, value: Any) -> int:
        return self._codes[value] if value in self._codes else int(value)


class Raw(Kind):
    type = pa.binary()

    def read(self, raw: pa.Array) -> pa.Array:
        return raw

    def wire(self, value: Any) -> Any:
        return value or b""


class Text(Kind):
    """With `filled`, NULs at the end are not part of it."""

    def __init__(self, *, filled: bool = False) -> None:
        self._filled = filled

    def read(self, raw: pa.Array) -> pa.Array:
        text = text_column(raw)
        return pc.ascii_rtrim(text, "\0") if self._filled else text

    def wire(self, value: Any) -> Any:
        return to_bytes(value) if isinstance(value, str) else value


class Digits(Kind):
    """Binary-coded decimal in a `Blob` of so many nibbles, or of any. F fills, and no digit at all is null.

    The order is as read, `swapped` within each byte (TBCD), or `reversed` from end to end.
    """

    _DIGITS = "0123456789*#abc"

    def __init__(self, order: Literal["plain", "swapped", "reversed"], nibbles: int | None = None) -> None:
        self._order = order
        self._nibbles = nibbles

    def _places(self, count: int) -> NDArray[Any]:
        places = np.arange(count)
        if self._order == "swapped":
            return np.where(places ^ 1 < count, places ^ 1, places)
        return places[::-1] if self._order == "reversed" else places

    def read(self, raw: pa.Array) -> pa.Array:
        size = arrays.parts_of(raw)[2]
        count = self._nibbles or 2 * min(int(size.max(initial=1)), 64) or 2
        matrix = arrays.to_matrix(raw, -(-count // 2))
        if not self._nibbles:
            matrix = np.where(np.arange(count // 2) < size[:, None], matrix, np.uint8(0xFF))
        digits = _nibble_pairs().take(matrix).view(np.uint8)
        text = arrays.squeeze(digits[:, :count] if self._order == "plain" else digits[:, self._places(count)])
        return arrays.with_nulls(text, arrays.parts_of(text)[2] > 0)

    def wire(self, value: Any) -> Any:
        count = self._nibbles or len(value) + len(value) % 2
        digits = value.translate(str.maketrans(self._DIGITS, "0123456789abcde")).ljust(count, "f")
        return bytes.fromhex("".join(digits[place] for place in self._places(count).tolist()) + "0" * (count % 2))


@cache
def _nibble_pairs() -> NDArray[np.uint16]:
    digits = (Digits._DIGITS + "\0").encode()
    return np.frombuffer(
        bytes(digit for byte in range(256) for digit in (digits[byte >> 4], digits[byte & 15])), np.uint16
    )


class Repetitive(Kind):
    """Text that is dear to make and often the same, so each distinct value is converted once."""

    type = CODED

    def convert(self, raw: pa.Array) -> pa.Array:
        raise NotImplementedError

    def read(self, raw: pa.Array) -> pa.Array:
        distinct = raw.dictionary_encode()
        texts = self.convert(distinct.dictionary).dictionary_encode()
        return texts.take(distinct.indices)


class PaddedText(Repetitive):
    """Text in a field of fixed size. It ends at the first NUL; `strip` also takes spaces off."""

    def __init__(self, *, strip: bool = False) -> None:
        self._strip = strip

    def convert(self, raw: pa.Array) -> pa.Array:
        text = text_column(pc.list_element(pc.split_pattern(raw, b"\0", max_splits=1), 0))
        return pc.ascii_trim_whitespace(text) if self._strip else text

    def wire(self, value: Any) -> Any:
        return to_bytes(value) if isinstance(value, str) else value


@cache
def _dotted() -> NDArray[np.uint32]:
    return np.frombuffer(b"".join((b"%d." % number).rjust(4, b"\0") for number in range(256)), np.uint32)


def _ipv4_text(matrix: Bytes) -> pa.Array:
    return arrays.squeeze(_dotted().take(matrix).view(np.uint8)[:, :-1])


@cache
def _ipv6_tables() -> tuple[Bytes, Bytes]:
    """The text of every 16-bit group, and for each pattern of zero groups the characters that stay."""
    groups = np.frombuffer((b"%4x:" * 65536 % tuple(range(65536))).replace(b" ", b"\0"), np.uint8)
    keep = np.zeros((256, 41), np.uint8)
    for pattern in range(256):
        keep[pattern, 1:40] = 1
        zeros = f"{pattern:08b}"
        length = max(map(len, zeros.split("0")))
        if length > 1:
            first = zeros.index("1" * length)
            keep[pattern, 1 + 5 * first : 1 + 5 * (first + length)] = 0
            keep[pattern, [5 * first, 5 * (first + length)]] = 1
    return groups.reshape(-1, 5), keep


def _ipv6_text(matrix: Bytes) -> pa.Array:
    texts, keep = _ipv6_tables()
    groups = np.ascontiguousarray(matrix).view(">u2")
    full = np.full((len(matrix), 41), ord(":"), np.uint8)
    full[:, 1:] = texts.take(groups, axis=0).reshape(len(matrix), 40)
    return arrays.squeeze(full * keep.take(np.packbits(groups == 0), axis=0))


def _punctuated(matrix: Bytes, pattern: bytes) -> pa.Array:
    """The bytes in hex, in the places of the pattern's x."""
    text = np.tile(np.frombuffer(pattern, np.uint8), (len(matrix), 1))
    text[:, [place for place, char in enumerate(pattern) if char == ord("x")]] = arrays.hex_digits(matrix)
    return arrays.from_matrix(text, pa.string())


class Ipv4(Kind):
    """An address in a 32-bit `Int`."""

    type = CODED

    def read(self, raw: NDArray[Any]) -> pa.Array:
        distinct = arrays.primitive(raw).dictionary_encode()
        texts = _ipv4_text(arrays.big_endian(distinct.dictionary.to_numpy(), 4))
        return pa.DictionaryArray.from_arrays(distinct.indices, texts, safe=False)

    def wire(self, value: Any) -> int:
        return int(ipaddress.IPv4Address(value))


class Mac(Kind):
    """An address in the low 48 bits of an `Int`."""

    def read(self, raw: NDArray[Any]) -> pa.Array:
        return _punctuated(arrays.big_endian(raw, 6), b"xx:xx:xx:xx:xx:xx")

    def wire(self, value: Any) -> int:
        return int(value.replace(":", ""), 16) if isinstance(value, str) else int(value)


def _by_size(raw: pa.Array, readers: Mapping[int, Any]) -> pa.Array:
    """Text by the reader for each value's size. An empty value is null, and one of another size is hex."""
    size = arrays.parts_of(raw)[2]
    text = pa.nulls(len(raw), pa.string())
    for width in np.unique(size[size > 0]).tolist():
        chosen = size == width
        matrix = arrays.to_matrix(raw.filter(chosen), width)
        part = readers[width](matrix) if width in readers else _punctuated(matrix, b"xx" * width)
        text = part if chosen.all() else pc.replace_with_mask(text, chosen, part)
    return text


class IpAddress(Repetitive):
    """An address of 4 or 16 bytes."""

    def convert(self, raw: pa.Array) -> pa.Array:
        return _by_size(raw, {4: _ipv4_text, 16: _ipv6_text})

    def wire(self, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return ipaddress.ip_address(value).packed if "." in value or ":" in value else bytes.fromhex(value)


def _with_zone(matrix: Bytes) -> pa.Array:
    address = (_ipv4_text if matrix.shape[1] == 8 else _ipv6_text)(np.ascontiguousarray(matrix[:, :-4]))
    zone = np.ascontiguousarray(matrix[:, -4:]).view(">u4")[:, 0].astype(np.uint32)
    return pc.binary_join_element_wise(address, pa.array(zone).cast(pa.string()), "%")


class ZonedIpAddress(IpAddress):
    """An address of 4 or 16 bytes, which a zone index of 4 bytes may follow (RFC 4001). That reads as `fe80::7%1`."""

    def convert(self, raw: pa.Array) -> pa.Array:
        return _by_size(raw, {4: _ipv4_text, 8: _with_zone, 16: _ipv6_text, 20: _with_zone})

    def wire(self, value: Any) -> Any:
        if not (isinstance(value, str) and "%" in value):
            return super().wire(value)
        address, _, zone = value.partition("%")
        return super().wire(address) + int(zone).to_bytes(4)


class Uuid(Kind):
    def read(self, raw: pa.Array) -> pa.Array:
        return _by_size(raw, {16: lambda matrix: _punctuated(matrix, b"xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx")})

    def wire(self, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return uuid.UUID(value).bytes if "-" in value else bytes.fromhex(value)
