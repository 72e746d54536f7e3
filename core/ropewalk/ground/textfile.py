"""Reads the text and XML files that people edit, however their editor saved them."""

import codecs
import logging
import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException, ElementTree

from ropewalk.ground.errors import RopewalkError

log = logging.getLogger("ropewalk.text")

MAX_FILE = 32 << 20
_MAX_MARKUP = 2_000_000
_MAX_DEPTH = 100
_MAX_EXPANDED = 2 * MAX_FILE
_ATTRIBUTE = 16
"""What even an empty one counts for."""

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("ropewalk-latin-1", _as_latin_1)


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError:
        declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']((?!utf)[\w-]+)", data, re.IGNORECASE)
        return declared[1].decode() if declared else "utf-8"
    return "utf-8"


def _warn_unless_latin(path: Path, data: bytes) -> None:
    """Latin-1 seldom has three accented letters in a row, while GBK or Cyrillic text is made of such bytes."""
    text = data.decode(errors="surrogateescape")
    if found := re.search("[\udc80-\udcff]{3}", text):
        line = text.count("\n", 0, found.start()) + 1
        log.warning("%s:%d: this is not UTF-8, and is read as Latin-1; if it is neither, save it as UTF-8", path, line)


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE + 1)
    except OSError as error:
        raise RopewalkError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_FILE:
        raise RopewalkError(f"{path}: larger than the limit of {MAX_FILE >> 20} MiB")
    encoding = _encoding(data)
    if encoding.startswith("utf-8"):
        _warn_unless_latin(path, data)
    try:
        # Whatever is not UTF-8 in such a file is taken for Latin-1, be it all of it or a stray byte.
        text = data.decode(encoding, "ropewalk-latin-1" if encoding.startswith("utf-8") else "strict")
        text.encode()  # Some of Python's codecs give lone surrogates.
    except (UnicodeError, LookupError):
        raise RopewalkError(f"{path}: not readable as {encoding} text; save it as UTF-8") from None
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\0")


class _Builder(TreeBuilder):
    """Takes namespaces off the tags, and bounds the tree."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self._depth = self._size = 0

    def start(self, tag: str, attributes: dict[str, str], /) -> Element:
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise RopewalkError(f"{self._path}: <{tag}> is nested more than {_MAX_DEPTH} deep")
        # A namespace or an attribute's default is written once, and copied to every element.
        self._size += len(tag) + sum(len(name) + len(value) + _ATTRIBUTE for name, value in attributes.items())
        if self._size > _MAX_EXPANDED:
            raise RopewalkError(
                f"{self._path}: its tags and attributes expand beyond the limit of {_MAX_EXPANDED >> 20} MiB"
            )
        return super().start(tag.rpartition("}")[2], attributes)

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(tag.rpartition("}")[2])


def read_xml(path: Path) -> Element:
    """The root element, with namespaces taken off every tag. Entities are refused."""
    # The declaration goes, but not its lines: the text is decoded already, and editors leave it out of date.
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", lambda found: "\n" * found[0].count("\n"), read_text(path))
    # Counted beforehand, since the parser gathers all of an element's attributes before it shows any.
    if text.count("<") + text.count("=") > _MAX_MARKUP:
        raise RopewalkError(f"{path}: more than {_MAX_MARKUP} tags and attributes, which is the limit")
    parser = ElementTree.XMLParser(target=_Builder(path))
    try:
        parser.feed(text)
        root: Element = parser.close()
    except DefusedXmlException as error:
        name = getattr(error, "name", "")
        raise RopewalkError(f"{path}: <!ENTITY {name}>: entities are not allowed; write their text out") from None
    except ParseError as error:
        raise RopewalkError(f"{path}: not well-formed XML: {error}") from None
    return root


def definition_files(path: Path | None) -> list[Path]:
    """The file, or the XML files anywhere in the folder. A folder may be yet to come, since data can wait for it."""
    if path is None or path.is_file():
        return [path] if path else []
    if not path.exists():
        if path.suffix.lower() == ".xml":
            raise RopewalkError(f"{path} does not exist")
        logging.getLogger("ropewalk.definitions").warning("the folder %s does not exist yet", path)
    found = (each for each in path.rglob("*") if each.suffix.lower() == ".xml" and each.is_file())
    return sorted(each for each in found if not any(part.startswith(".") for part in each.relative_to(path).parts))
