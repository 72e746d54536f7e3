"""The options of the console."""

import ipaddress
from typing import Self

from pydantic import model_validator

from ropewalk.api import Address, Endpoint, Networks, Options, Period, Secret, TlsOptions


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class ConsoleOptions(Options):
    listen: Address = Endpoint("127.0.0.1", 9737)
    """Any address but loopback needs a token, or tls.ca."""
    token: Secret | None = None
    """Of 16 characters or more. A browser gives it as the password, a program as a bearer token."""
    tls: TlsOptions | None = None
    """Speak HTTPS."""
    allow: Networks | None = None
    """The networks that may connect. Default: any."""
    sink: str | None = None
    """The sink whose rows are shown. Default: the first that can be queried."""
    silent_after: Period = 1200
    """A source that has no nodes yet is silent after this long. If you set it, it holds for every source and peer."""
    max_lag: Period = 900
    """A sink that is further behind is pointed out."""
    sample_every: Period = 5
    """The step of the plots, which have 180 points."""

    @property
    def is_guarded(self) -> bool:
        return bool(self.token or (self.tls and self.tls.ca))

    @model_validator(mode="after")
    def _is_safe(self) -> Self:
        if self.token is not None and len(self.token) < 16:
            raise ValueError("the token must have 16 characters or more")
        if not (is_loopback(self.listen.host) or self.is_guarded):
            needs = "it needs a token, or tls.cert and tls.ca for client certificates"
            raise ValueError(f"{self.listen} is not loopback, so {needs}")
        if self.tls:
            self.tls.context(server=True)
        return self
