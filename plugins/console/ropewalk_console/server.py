"""Routes, and who may use them."""

import hmac
import ipaddress
import json
import logging
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import gevent
from gevent.pool import Pool
from gevent.pywsgi import WSGIServer
from gevent.threadpool import ThreadPool
from prometheus_client import CONTENT_TYPE_LATEST
from werkzeug import Request, Response

from ropewalk.api import Endpoint, RopewalkError, ServiceContext
from ropewalk_console.ledger import Totals, ledger_exposition
from ropewalk_console.metrics import exposition
from ropewalk_console.options import ConsoleOptions, is_loopback
from ropewalk_console.queries import Queries
from ropewalk_console.watch import Watch, faults

log = logging.getLogger("ropewalk.service.console")

_STATIC = Path(__file__).parent / "static"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'; form-action 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_QUERIES: dict[str, Callable[[Queries], Any]] = {
    "/api/findings": Queries.findings,
    "/api/tables": Queries.tables,
    "/api/rows": Queries.rows,
    "/api/trace": Queries.trace,
    "/api/tree": Queries.tree,
    "/trace.pcapng": Queries.capture,
}
_MAX_CONNECTIONS = 256
_TIMEOUT = 30


def _json(value: Any, status: int = 200) -> Response:
    return Response(json.dumps(value), status, mimetype="application/json")


class _Console:
    def __init__(self, options: ConsoleOptions, context: ServiceContext) -> None:
        self._options = options
        self._context = context
        self.watch = Watch(options, context)
        self._ledger = Totals(context.ledger)
        self._files = {f"/{path.name}": path for path in _STATIC.iterdir()} | {"/": _STATIC / "index.html"}
        # One query at a time: it bounds the load, and pycrate is not safe in two threads.
        self._thread = ThreadPool(1)

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        request = Request(environ)
        response = self._refusal(request) or self._answer(request)
        response.headers.update(_HEADERS)
        return response(environ, start_response)

    def _refusal(self, request: Request) -> Response | None:
        options, given = self._options, request.authorization
        if request.method not in ("GET", "HEAD"):
            return Response("The console only reads.\n", 405, {"Allow": "GET, HEAD"})
        if request.path in ("/healthz", "/readyz"):
            return None
        # Else a web page could point a name of its own at this machine, and read the answers.
        if not options.is_guarded and not is_loopback(urlsplit(f"//{request.host}").hostname or ""):
            return Response("Without a token, the console answers only to localhost or a loopback address.\n", 403)
        if options.token:
            secret = (given.token or given.password or "") if given else ""
            if not hmac.compare_digest(secret.encode(), options.token.get_secret_value().encode()):
                return Response(
                    "Give the token as the password.\n", 401, {"WWW-Authenticate": 'Basic realm="ropewalk"'}
                )
        return None

    def _answer(self, request: Request) -> Response:
        path = request.path
        if path in self._files:
            return Response(self._files[path].read_bytes(), mimetype=_TYPES[self._files[path].suffix])
        if path in ("/healthz", "/readyz"):
            status = self.watch.status()
            good = status is not None and (path == "/healthz" or not any(faults(status)))
            return Response("ok\n") if good else Response("not ok\n", 503)
        if path == "/metrics":
            text = exposition(self.watch.status()) + ledger_exposition(self._ledger.latest())
            return Response(text, content_type=CONTENT_TYPE_LATEST)
        if path == "/api/ledger":
            return _json(self._ledger.latest())
        if path == "/api/overview":
            return _json(self.watch.overview())
        if path in _QUERIES:
            response: Response = self._thread.apply(self._query, (_QUERIES[path], request.args.to_dict()))
            return response
        return Response("There is no such page.\n", 404)

    def _query(self, query: Callable[[Queries], Any], given: dict[str, str]) -> Response:
        try:
            with closing(self._context.reader(self._options.sink)) as reader:
                found = query(Queries(self._context, reader, given))
        except RopewalkError as error:
            return _json({"error": str(error)}, 400)
        if isinstance(found, bytes):
            attached = {"Content-Disposition": 'attachment; filename="trace.pcapng"'}
            return Response(found, headers=attached, mimetype="application/x-pcapng")
        return _json(found)


def serve(options: ConsoleOptions, context: ServiceContext) -> str:
    tls = options.tls.context(server=True) if options.tls else None

    def handle(sock: Any, address: tuple[Any, ...]) -> None:
        peer = ipaddress.ip_address(address[0].removeprefix("::ffff:"))
        if options.allow is None or any(peer in network for network in options.allow):
            sock.settimeout(_TIMEOUT)
            try:
                with tls.wrap_socket(sock, server_side=True) if tls else sock as ready:
                    server.handler_class(ready, address, server).handle()
            except OSError as error:
                log.info("%s: %s", peer, error)

    console = _Console(options, context)
    server = WSGIServer(tuple(options.listen), console, spawn=Pool(_MAX_CONNECTIONS), log=None, error_log=log)
    server.set_handle(handle)
    try:
        server.start()
    except OSError as error:
        raise RopewalkError(f"cannot listen on {options.listen}: {error.strerror}") from None
    gevent.spawn(console.watch.run)
    return f"{'https' if tls else 'http'}://{Endpoint(*server.address[:2])}/"
