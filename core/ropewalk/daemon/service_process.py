"""A service's process. It says once how its start went, and ends when its standard input does."""

import os
from functools import partial

import gevent.os

from ropewalk.daemon.control import ask_status
from ropewalk.delivery.children import Parent
from ropewalk.ground.errors import explain
from ropewalk.ledger.reading import totals
from ropewalk.plugins.services import ServiceContext


def main() -> None:
    parent = Parent()
    try:
        config = parent.config()
        registry, status = config.registry, partial(ask_status, config.state_dir)
        ledger = partial(totals, config.state_dir, config.sinks)
        context = ServiceContext(status, config.reader, registry.formats, registry.sinks, ledger)
        parent.report({"address": registry.services[parent.name](config.services[parent.name], context).start()})
    except Exception as error:
        parent.report({"error": explain(error)})
        return
    os.nice(10)
    gevent.os.make_nonblocking(0)
    gevent.os.nb_read(0, 1)
    os._exit(0)  # A query may still run in a thread.


if __name__ == "__main__":
    main()
