"""Compares two listings of the public surface, and says what would break a program written against the older one."""

import operator
import re
from inspect import Parameter, Signature

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_VARIABLE = {"*": Parameter.VAR_POSITIONAL, "**": Parameter.VAR_KEYWORD}
_MAY_GROW = ("accepts", "bases", "choices", "keys", "offers")
_LIMITS = {"at_least": operator.le, "above": operator.le, "at_most": operator.ge, "below": operator.ge}
_RESTRICTIONS = ("required", "choices", *_LIMITS)
"""Facts that may be dropped, but not added. Every other fact may be added, but not dropped."""


def breaks(old, new):
    """A line for each break, which starts with the entry's name."""
    found = []
    for name, facts in old.items():
        if name in new:
            found += [f"{name}: {change}" for change in _changes(facts, new[name])]
        else:
            found.append(f"{name}: it is gone")
    for name, facts in new.items():
        # A new command, sink or group of keys may require what it likes, since no older program uses it.
        if name not in old and facts.get("required") and re.sub(r"[ .][^ .]+$", "", name) in old:
            found.append(f"{name}: it is new, and required")
    return found


def _changes(old, new):
    for fact in _RESTRICTIONS:
        if fact in new and fact not in old:
            yield "it is now required" if fact == "required" else f"it is now limited by {fact} {new[fact]!r}"
    for fact, was in old.items():
        now = new.get(fact)
        if fact not in new:
            if fact not in _RESTRICTIONS:
                yield f"{fact} was {was!r}, and is now absent"
        elif fact == "parameters":
            yield from _parameter_changes(_parsed(was), _parsed(now))
        elif fact in _MAY_GROW:
            yield from (f"{fact} no longer has {each!r}" for each in was if each not in now)
        elif not _LIMITS.get(fact, operator.eq)(now, was):
            yield f"{fact} was {was!r}, and is now {now!r}"


def _parsed(words):
    """The parameters of a listing, by name. A default stays the text that the listing has."""
    parameters = []
    kind = Parameter.POSITIONAL_ONLY if "/" in words else Parameter.POSITIONAL_OR_KEYWORD
    for word in words:
        stars, name, default = re.fullmatch(r"(\*{0,2}|/)(\w*)(?:=(.*))?", word).groups()
        if name:
            parameters.append(Parameter(name, _VARIABLE.get(stars, kind), default=default or Parameter.empty))
        if stars:
            kind = Parameter.POSITIONAL_OR_KEYWORD if stars == "/" else Parameter.KEYWORD_ONLY
    return Signature(parameters).parameters


def _parameter_changes(old, new):
    positional = [each for each in new.values() if each.kind in _POSITIONAL]
    kept = set()
    for place, was in enumerate(old.values()):
        if was.kind in _VARIABLE.values():
            now = next((each for each in new.values() if each.kind is was.kind), None)
        elif was.kind is Parameter.POSITIONAL_ONLY:
            now = positional[place] if place < len(positional) else None
        else:
            now = new.get(was.name)
        if now is None:
            yield f"parameter {was.name} is gone"
            continue
        kept.add(now.name)
        if now.kind not in (was.kind, Parameter.POSITIONAL_OR_KEYWORD):
            yield f"parameter {was.name} is now {now.kind.description}"
        elif was.kind in (*_POSITIONAL, Parameter.VAR_POSITIONAL) and list(new).index(now.name) != place:
            yield f"parameter {was.name} has moved"
        if was.default not in (Parameter.empty, now.default):
            change = "is now required" if now.default is Parameter.empty else f"now defaults to {now.default}"
            yield f"parameter {was.name} {change}"
    for now in new.values():
        if now.name not in kept and now.default is Parameter.empty and now.kind not in _VARIABLE.values():
            yield f"parameter {now.name} is new, and required"
