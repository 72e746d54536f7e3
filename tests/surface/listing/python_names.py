"""What a plugin's author may import, and the hooks and entry points. Type annotations are left out."""

import ast
import importlib
import inspect
import pkgutil
import sys
import textwrap
from functools import cache
from importlib.metadata import entry_points
from typing import TypeVar

import pyarrow as pa
from configuration import keys
from pydantic import BaseModel
from registered import KINDS, PLUGINS, classes_of

from ropewalk import api, testing

_SCALARS = (bool, int, float, str, bytes, type(None))
_PROTOCOL_METHODS = {f"__{name}__" for name in ("call", "contains", "enter", "exit", "getitem", "iter", "len", "next")}


def entries():
    for module in (api, testing, *PLUGINS.values()):
        for name in getattr(module, "__all__", ()):
            yield from described(f"python {module.__name__}.{name}", getattr(module, name))
    for found in pkgutil.iter_modules(testing.__path__, "ropewalk.testing."):
        module = importlib.import_module(found.name)
        for name in _own_names(module):
            entry = f"python {found.name}.{name}"
            # What the package exports is described in full under its shorter name.
            yield from [(entry, {})] if name in testing.__all__ else described(entry, getattr(module, name))
    for module in [module for name, module in sys.modules.items() if name.startswith("ropewalk.")]:
        for name, member in vars(module).items():
            if inspect.isfunction(member) and hasattr(member, "ropewalk_spec"):
                yield f"hook {name}", {"parameters": _parameters(member)}
    for name, plugin in PLUGINS.items():
        offers = [f"{kind} {each}" for kind in KINDS for each in sorted(classes_of(plugin, kind))]
        yield f"plugin {name}", {"module": plugin.__name__, "offers": offers}
    for script in entry_points(group="console_scripts"):
        if script.module.startswith("ropewalk"):
            yield f"program {script.name}", {}


def described(name, thing):
    """The entries of a module, class, function or constant."""
    if inspect.ismodule(thing):
        yield name, {"is": "module"}
        for member in _own_names(thing):
            yield from described(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing):
        yield from _class(name, thing)
    elif "fixture" in type(thing).__name__.lower() or hasattr(thing, "_pytestfixturefunction"):
        yield name, {"is": "fixture"}
    elif inspect.isroutine(thing) or hasattr(thing, "__wrapped__"):
        yield name, {"is": "function", "parameters": _parameters(thing)}
    elif name.endswith(".API_VERSION"):
        yield name, {}  # It rises with each addition.
    else:
        yield name, {"value": str(thing)} if isinstance(thing, (*_SCALARS, pa.DataType)) else {}


def _own_names(module):
    """The public names that a module defines or lists in `__all__`, without those that it merely imports."""
    names = set(getattr(module, "__all__", ()))
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            names |= {each.id for each in ast.walk(node) if isinstance(each, ast.Name) and _is_assigned(each)}
    public = (name for name in names if not name.startswith("_") and hasattr(module, name))
    return sorted(name for name in public if not isinstance(getattr(module, name), TypeVar))


def _is_assigned(node):
    return isinstance(node.ctx, ast.Store)


def _is_ours(cls):
    return cls.__module__.startswith("ropewalk")


def _is_public(cls):
    if not _is_ours(cls):
        return cls.__name__ not in ("object", "Generic", "Protocol", "ABC")
    modules = (api, api.kinds, api.arrays, testing, *PLUGINS.values())
    return any(getattr(module, cls.__name__, None) is cls for module in modules)


def _class(name, cls):
    facts = {"is": "class", "bases": sorted(base.__name__ for base in cls.__mro__[1:] if _is_public(base))}
    ours = [base for base in cls.__mro__ if _is_ours(base)]
    members = {member for base in ours for member in (*vars(base), *inspect.get_annotations(base), *_attributes(base))}
    if issubclass(cls, BaseModel):
        yield from keys(name, cls)
        members -= {*cls.model_fields, *dir(BaseModel)}
    elif any("__init__" in vars(base) or "__new__" in vars(base) for base in ours) and not hasattr(cls, "__members__"):
        facts["parameters"] = _parameters(cls)
    elif cls.__init__ is object.__init__:
        facts["parameters"] = []
    if hasattr(cls, "_fields"):
        facts["unpacks_to"] = list(cls._fields)
    yield name, facts
    for member in members:
        if not member.startswith("_") or member in _PROTOCOL_METHODS:
            yield f"{name}.{member}", _member(cls, member)


def _member(cls, name):
    found = inspect.getattr_static(cls, name, None)
    if isinstance(found, classmethod | staticmethod) and inspect.isfunction(found.__func__):
        return {"is": "class method", "parameters": _parameters(getattr(cls, name))}
    if inspect.isfunction(found):
        return {"is": "method", "parameters": _parameters(found.__get__(cls))}
    return {"is": "attribute"}


@cache
def _attributes(cls):
    """The names that a class's methods assign to `self`."""
    try:
        source = textwrap.dedent(inspect.getsource(cls))
    except OSError:  # The class was made by a call, so it has no methods.
        return set()
    nodes = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute))
    return {node.attr for node in nodes if _is_assigned(node) and getattr(node.value, "id", None) == "self"}


def _parameters(function):
    """As Python writes them, with `/` and `*`. A default that is no plain value is shown as `...`."""
    shown = []
    parameters = list(inspect.signature(function).parameters.values())
    for each in parameters:
        if each.kind is each.KEYWORD_ONLY and not any(word.startswith("*") for word in shown):
            shown.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        is_plain = type(each.default) in _SCALARS or (isinstance(each.default, tuple) and not each.default)
        default = "" if each.default is each.empty else f"={each.default!r}" if is_plain else "=..."
        shown.append(stars + each.name + default)
    if nameless := sum(each.kind is each.POSITIONAL_ONLY for each in parameters):
        shown.insert(nameless, "/")
    return shown
