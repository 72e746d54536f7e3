"""The console: a read-only web page, metrics, and health checks."""

from collections.abc import Mapping
from typing import Any, ClassVar

from ropewalk.api import Service, hookimpl
from ropewalk_console.options import ConsoleOptions


class Console(Service):
    name = "console"
    Options = ConsoleOptions
    listen_keys: ClassVar[Mapping[str, str]] = {"listen": "tcp"}

    def start(self) -> str:
        from ropewalk_console.server import serve

        return serve(self.options, self.context)

    @classmethod
    def demo_options(cls) -> Mapping[str, Any]:
        return {"listen": "127.0.0.1:0", "sample_every": "1s"}


@hookimpl
def register_services() -> list[type[Service]]:
    return [Console]
