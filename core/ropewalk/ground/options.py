"""The base of every plugin's options, and the types that read values as people write them."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    SecretStr,
    ValidationInfo,
    model_validator,
)

from ropewalk.ground.concerns import Concern
from ropewalk.ground.textfile import read_text

T = TypeVar("T")

_SECONDS = {
    name: seconds
    for seconds, names in {
        0.001: "ms msec millisecond milliseconds",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hour hours",
        86400: "d day days",
        604800: "w week weeks",
    }.items()
    for name in names.split()
}
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in {"": 1024, "i": 1024, "ib": 1024, "b": 1000}.items()
}
_AMOUNT = r"(\d+(?:\.\d+)?)\s*([a-z]*)\s*"


class Options(BaseModel):
    """Declared once, options give checks, command-line flags and sample configuration.

    The docstring under a field is its description.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _match_choices(cls, values: Any) -> Any:
        """Lets a choice be written in any letter case, and a numeric one as text."""
        if not isinstance(values, dict):
            return values
        matched = dict(values)
        for name, field in cls.model_fields.items():
            if name in values:
                choices = {str(choice).lower(): choice for choice in choices_of(field.annotation)}
                matched[name] = choices.get(str(values[name]).strip().lower(), values[name])
        return matched

    def concerns(self) -> list[Concern]:
        """What is doubtful in these options, though ropewalk can run with them. `check` and `status` show it."""
        return []


def choices_of(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices_of(part)]


class Endpoint(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_endpoint(value: Any) -> Endpoint:
    if isinstance(value, tuple):
        return Endpoint(*value)
    found = re.fullmatch(r"(?:\[([^\]]+)\]:|([^:\s\[\]]*):)?(\d+)", str(value).strip())
    if not found or int(found[3]) > 65535:
        raise ValueError(f'{value!r} is not an address; write HOST:PORT, "[IPv6]:PORT", or a port for 127.0.0.1')
    host = found[1] or found[2]
    return Endpoint("127.0.0.1" if host is None else "0.0.0.0" if host in ("", "*") else host, int(found[3]))


def parse_duration(value: Any) -> float:
    text = str(value).strip().lower()
    if re.fullmatch(r"\d+(\.\d+)?", text):
        return float(text)
    parts = re.findall(_AMOUNT, text) if re.fullmatch(r"(\d+(\.\d+)?\s*[a-z]+\s*)+", text) else []
    if not parts or any(unit not in _SECONDS for _, unit in parts):
        raise ValueError(f"{value!r} is not a duration; write it like 500ms, 30s, 15m, 1h30m or 7d")
    return sum(float(number) * _SECONDS[unit] for number, unit in parts)


def parse_size(value: Any) -> int:
    found = re.fullmatch(_AMOUNT, str(value).strip().lower())
    if not found or found[2] not in _BYTES:
        raise ValueError(f"{value!r} is not a size; write it like 4096, 64KiB, 500MB or 10GiB")
    return int(float(found[1]) * _BYTES[found[2]])


def parse_utc_offset(value: Any) -> int:
    found = re.fullmatch(r"(?:utc)?([-+]?)(\d\d?):?(\d\d)?", str(value).strip().lower())
    if not found or int(found[2]) > 14 or int(found[3] or 0) > 59:
        raise ValueError(f"{value!r} is not an offset from UTC; write it like +02:00 or -0530")
    return int(found[1] + "1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))


def _integer(value: Any) -> Any:
    return int(value, 16) if isinstance(value, str) and re.fullmatch(r"0[xX][0-9a-fA-F]+", value) else value


def _network(value: Any) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    try:
        return ipaddress.ip_network(str(value).strip(), strict=False)
    except ValueError:
        raise ValueError(f"{value!r} is not a network; write it like 192.0.2.0/24 or 2001:db8::1") from None


def _many(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return value if isinstance(value, list | tuple) and not isinstance(value, Endpoint) else [value]


def _located(path: Path, info: ValidationInfo) -> Path:
    base: Path = (info.context or {}).get("base", Path.cwd())
    return base / path.expanduser()


def _existing(path: Path) -> Path:
    if not path.exists():
        raise ValueError(f"{path} does not exist")
    return path


def _secret(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, dict):
        return value
    if set(value) == {"env"}:
        if value["env"] not in os.environ:
            raise ValueError(f"the environment has no variable {value['env']}")
        return os.environ[value["env"]]
    if set(value) == {"file"}:
        base: Path = (info.context or {}).get("beside", Path.cwd())
        return read_text(_existing(base / value["file"])).rstrip("\r\n")
    raise ValueError("write a secret as text, as {file: PATH} or as {env: NAME}")


Address = Annotated[Endpoint, PlainValidator(parse_endpoint)]
Duration = Annotated[float, BeforeValidator(parse_duration)]
Period = Annotated[Duration, Field(gt=0)]
Size = Annotated[int, BeforeValidator(parse_size)]
UtcOffset = Annotated[int, BeforeValidator(parse_utc_offset)]
"""In seconds."""
Integer = Annotated[int, BeforeValidator(_integer)]
Count = Annotated[int, Field(ge=1)]
Network = Annotated[ipaddress.IPv4Network | ipaddress.IPv6Network, PlainValidator(_network)]
Location = Annotated[Path, AfterValidator(_located)]
Existing = Annotated[Location, AfterValidator(_existing)]
Secret = Annotated[SecretStr, BeforeValidator(_secret)]
Many = Annotated[tuple[T, ...], BeforeValidator(_many)]
Networks = Many[Network]
