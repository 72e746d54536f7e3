"""`ropewalk plugins new`: a package that works and is tested, to be changed into one's own."""

import re
from pathlib import Path
from string import Template

import click

from ropewalk.ground.errors import RopewalkError
from ropewalk.plugins.registry import API_VERSION, installed

_TEMPLATES = Path(__file__).parent / "templates"
_PLACES = {
    "pyproject": "pyproject.toml",
    "readme": "README.md",
    "plugin": "ropewalk_$word/__init__.py",
    "test": "tests/test_$word.py",
    "golden": "tests/golden/two.hex",
    "expected": "tests/golden/two.expected.jsonl",
}


def new_plugin(name: str, kind: str, folder: Path | None) -> None:
    if not re.fullmatch(r"[a-z][a-z0-9]*(-[a-z0-9]+)*", name):
        raise RopewalkError("a plugin's name is lower-case letters and digits, perhaps with hyphens, such as my-meter")
    if name in installed() or name == "core":
        raise RopewalkError(f"the name {name} is taken")
    folder = folder or Path(f"ropewalk-{name}")
    word = name.replace("-", "_")
    values = {"name": name, "word": word, "Class": name.title().replace("-", ""), "kind": kind, "api": API_VERSION}
    files = {f"ropewalk_{word}/py.typed": ""}
    for part, place in _PLACES.items():
        for path in (_TEMPLATES / f"{part}.txt", _TEMPLATES / f"{kind}-{part}.txt"):
            if path.exists():
                files[Template(place).substitute(values)] = Template(path.read_text("utf-8")).substitute(values)
    try:
        if folder.exists() and any(folder.iterdir()):
            raise RopewalkError(f"{folder} is not empty")
        for place, text in files.items():
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            (folder / place).write_text(text, "utf-8")
    except OSError as error:
        raise RopewalkError(f"cannot write {folder}: {error.strerror}") from None
    click.echo(f"wrote {folder}; its README.md says how to test and install it")
