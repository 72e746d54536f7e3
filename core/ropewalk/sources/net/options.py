"""The options that every listener and dialler takes."""

import hashlib
import ipaddress
from contextlib import suppress
from typing import Annotated, Self

from gevent import ssl
from pydantic import Field, model_validator

from ropewalk.formats.framing import MAX_FRAME
from ropewalk.ground.errors import RopewalkError
from ropewalk.ground.options import Count, Existing, Networks, Options, Period, Secret, Size


class TlsOptions(Options):
    cert: Existing | None = None
    """Our certificate chain, as PEM. A listener needs one."""
    key: Existing | None = None
    """Its private key, unless that is in the same file."""
    password: Secret | None = None
    """The key's password."""
    ca: Existing | None = None
    """Whom to trust. A listener then demands client certificates; a dialler otherwise trusts the system's."""
    server_name: str | None = None
    """When dialling, the name that the peer's certificate must hold, if not the host."""

    def context(self, *, server: bool) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
        if server and not self.cert:
            raise RopewalkError("a listener with tls needs tls.cert")
        try:
            if self.cert:
                context.load_cert_chain(self.cert, self.key, self.password.get_secret_value() if self.password else "")
            if self.ca:
                context.load_verify_locations(self.ca)
                context.verify_mode = ssl.CERT_REQUIRED
            elif not server:
                context.load_default_certs()
        except OSError as error:
            files = ", ".join(str(path) for path in (self.cert, self.key, self.ca) if path)
            raise RopewalkError(f"cannot use the TLS files {files}: {error}") from None
        return context


def certificates_of(options: Options) -> str:
    """A checksum of the TLS files that these options name. It changes when a certificate is renewed in place."""
    digest = hashlib.sha256()
    for _, value in options:
        for path in filter(None, (value.cert, value.key, value.ca) if isinstance(value, TlsOptions) else ()):
            with suppress(OSError):
                digest.update(path.read_bytes())
    return digest.hexdigest()


def _covers(networks: Networks | None, host: str) -> bool:
    return networks is None or any(ipaddress.ip_address(host) in network for network in networks)


class NetOptions(Options):
    allow: Networks | None = None
    """The networks that may connect. Default: any."""
    proxy_protocol: bool = False
    """Each connection starts with a load balancer's PROXY header, version 1 or 2, which names the true peer."""
    proxies: Networks | None = None
    """With proxy_protocol, the load balancers' own networks. Default: those of allow, or else loopback only."""
    tls: TlsOptions | None = None
    """Speak TLS."""
    max_connections: Count = 4096
    """Connections at once."""
    max_connections_per_peer: Count = 512
    """Connections at once from one address."""
    max_frame: Annotated[Size, Field(ge=64, le=64 << 20)] = MAX_FRAME
    """The largest message or record."""
    idle_timeout: Period | None = None
    """Close a connection that sends nothing for this long."""
    reconnect: Period = 1
    """When dialling, the first wait after a failure. It doubles from there."""
    reconnect_max: Period = 60
    """The longest such wait."""

    @model_validator(mode="after")
    def _tls_loads(self) -> Self:
        if self.tls:
            self.tls.context(server=getattr(self, "listen", None) is not None)
        return self

    @model_validator(mode="after")
    def _proxies_have_a_use(self) -> Self:
        if self.proxies is not None and not self.proxy_protocol:
            raise ValueError("proxies needs proxy_protocol: true")
        if self.proxy_protocol and getattr(self, "listen", True) is None:
            raise ValueError("proxy_protocol needs listen; a connection that we dial has no PROXY header")
        return self

    def allows(self, host: str) -> bool:
        return _covers(self.allow, host)

    def proxy_refusal(self, host: str) -> str | None:
        """Why a PROXY header from this address is not believed, if so. Its sender can claim to be any peer."""
        key, networks = ("allow", self.allow) if self.proxies is None else ("proxies", self.proxies)
        if networks is not None:
            return None if _covers(networks, host) else f"it is not in {key}, so it may not send a PROXY header"
        if ipaddress.ip_address(host).is_loopback:
            return None
        return "only loopback may send a PROXY header until proxies is set; if this is your load balancer, add it there"
