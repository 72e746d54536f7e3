"""Holds the options `sessions` and `fields` against what an exporter has."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase

from ropewalk_ipdr.messages import SessionBlock
from ropewalk_ipdr.templates import Template

Fields = Mapping[str, Sequence[str]]
"""The names of the wanted fields, by a pattern for the type's name."""


def sessions_named(word: str, listed: Sequence[SessionBlock]) -> list[int]:
    """A session that is given by its id need not be listed."""
    found = [each.id for each in listed if each.name.casefold() == word.casefold()]
    return found or ([int(word)] if word.isdecimal() and int(word) < 256 else [])


def _plain(name: str) -> str:
    return name.replace("_", "").replace("-", "").lower()


def _pattern_for(template: Template, wanted: Fields) -> str | None:
    return next((key for key in wanted if fnmatchcase(_plain(template.title), _plain(key))), None)


def changed_templates(templates: Iterable[Template], wanted: Fields) -> Iterator[Template]:
    """The templates that should change, with only the wanted fields enabled."""
    for template in templates:
        if (pattern := _pattern_for(template, wanted)) is None:
            continue
        names = set(map(_plain, wanted[pattern]))
        fields = tuple(each._replace(enabled=_plain(each.local_name) in names) for each in template.fields)
        # A whole type is turned off only by an empty list of its own, and not by names that all miss.
        if fields != template.fields and (any(each.enabled for each in fields) or (pattern != "*" and not names)):
            yield template._replace(fields=fields)


def unmatched_fields(templates: Sequence[Template], wanted: Fields) -> Iterator[tuple[str, str]]:
    """Each type or field in `wanted` that none of the templates has, with a sentence that says so."""
    for pattern, names in wanted.items():
        own = [each for each in templates if _pattern_for(each, wanted) == pattern]
        if not own and pattern != "*":
            types = ", ".join(sorted({each.title for each in templates}))
            yield pattern, f"`fields` names the type {pattern}, which matches none of the exporter's: {types}"
        present = {_plain(field.local_name) for each in own for field in each.fields}
        for name in names if own else ():
            if _plain(name) not in present:
                types = " or ".join(sorted({each.title for each in own}))
                yield name, f"`fields` names {name}, which is no field of {types}; a misspelt field is not collected"
