"""Says what is wrong with options, in the words of the person who wrote them."""

from collections.abc import Container, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from ropewalk.config.document import Key
from ropewalk.ground.errors import RopewalkError
from ropewalk.plugins.registry import did_you_mean

Model = TypeVar("Model", bound=BaseModel)


class Faults(RopewalkError):
    """Each is a key and what is wrong with it."""

    def __init__(self, faults: Iterable[tuple[Key, str]]) -> None:
        self.faults = list(faults)
        super().__init__("\n".join(f"{dotted(key)}: {text}" if key else text for key, text in self.faults))


def dotted(key: Key) -> str:
    return ".".join(str(part) for part in key if isinstance(part, str))


def unknown_key(name: str, known: Iterable[str], written: Container[str] = ()) -> str:
    known = sorted(known)
    free = [key for key in known if key not in written]
    return "unknown key" + (did_you_mean(name, free) or f"; the keys here are: {', '.join(known) or 'none'}")


def checked(model: type[Model], values: Mapping[str, Any], base: Path, beside: Path | None = None) -> Model:
    """Relative paths are taken under `base`, but those of secrets under `beside`."""
    try:
        return model.model_validate(values, context={"base": base, "beside": beside or base})
    except ValidationError as error:
        raise Faults(_explained(model, error)) from None
    except RopewalkError as error:
        raise Faults([((), str(error))]) from None


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for part in get_args(annotation):
        yield from _models_in(part)


def _explained(model: type[BaseModel], error: ValidationError) -> Iterator[tuple[Key, str]]:
    for each in error.errors(include_url=False):
        key = tuple(part for part in each["loc"] if "[" not in str(part))
        if each["type"] == "extra_forbidden":
            holder = model
            for part in key[:-1]:
                if part in holder.model_fields:
                    holder = next(_models_in(holder.model_fields[str(part)].annotation), holder)
            yield key, unknown_key(str(key[-1]), holder.model_fields)
        elif each["type"] == "missing":
            yield key, "this key is required"
        elif each["input"] is None:
            yield key, "it has no value; give one, or take the key out"
        elif each["type"] == "value_error":
            yield key, each["msg"].removeprefix("Value error, ")
        elif each["type"] in ("model_type", "dict_type"):
            yield key, "expected keys and values here, each as `key: value`"
        else:
            shown = "" if key[-1:] == ("password",) else f", not {each['input']!r}"
            wanted = each["msg"].removeprefix("Input should be ").partition(", unable")[0]
            yield key, f"it must be {wanted}{shown}" if each["msg"].startswith("Input should be") else each["msg"]
