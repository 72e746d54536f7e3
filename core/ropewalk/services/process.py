"""A service's process. It says once how its start went, and ends when its standard input does."""

import json
import os
import signal
import sys
from functools import partial
from pathlib import Path

import gevent.os

from ropewalk import logs
from ropewalk.config.document import Document
from ropewalk.config.model import Config
from ropewalk.control import ask_status
from ropewalk.errors import explain
from ropewalk.services.base import ServiceContext


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    report = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    line = sys.stdin.buffer.readline()
    if not line.endswith(b"\n"):
        return
    orders = json.loads(line)
    with report:
        try:
            config = Config(Document(Path(orders["path"]), orders["values"]))
            logs.set_up(config.settings.log.level, format=config.settings.log.format)
            registry, name = config.registry, sys.argv[1]
            status = partial(ask_status, config.state_dir)
            context = ServiceContext(status, config.reader, registry.formats, registry.sinks)
            json.dump({"address": registry.services[name](config.services[name], context).start()}, report)
        except Exception as error:
            json.dump({"error": explain(error)}, report)
            return
    os.nice(10)
    gevent.os.make_nonblocking(0)
    gevent.os.nb_read(0, 1)
    os._exit(0)  # A query may still run in a thread.


if __name__ == "__main__":
    main()
