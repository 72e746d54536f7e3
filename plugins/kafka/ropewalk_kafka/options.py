"""The options of the sink and the source, and librdkafka's settings for them."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from ropewalk.api import Address, Duration, Many, Options, Period, Secret, SinkOptions, Size, TlsOptions, require


class SaslOptions(Options):
    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "SCRAM-SHA-512"
    """How the password is proved."""
    user: str
    """The account."""
    password: Secret
    """Its password."""


class ClientOptions(Options):
    brokers: Annotated[Many[Address], Field(min_length=1)]
    """Some of the cluster's."""
    tls: TlsOptions | None = None
    """Speak TLS; `tls: {}` trusts the system's authorities."""
    sasl: SaslOptions | None = None
    """Log in."""
    settings: dict[str, Any] = Field(default_factory=dict)
    """Further settings of librdkafka. Those on which the guarantees rest cannot be changed."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        require("confluent_kafka", "kafka")
        if self.tls and self.tls.server_name:
            raise ValueError("tls.server_name does not apply: each broker's certificate must hold its own name")
        if self.tls:
            self.tls.context(server=False)
        return self

    def client(self, **defaults: Any) -> dict[str, Any]:
        tls, sasl = self.tls, self.sasl
        own: dict[str, Any] = {
            "bootstrap.servers": ",".join(map(str, self.brokers)),
            "client.id": "ropewalk",
            "socket.keepalive.enable": True,
            "log_level": 0,
            "security.protocol": "sasl_" * bool(sasl) + ("ssl" if tls else "plaintext"),
        }
        if tls:
            files = {"ssl.ca.location": tls.ca, "ssl.certificate.location": tls.cert}
            own |= {key: str(path) for key, path in (files | {"ssl.key.location": tls.key or tls.cert}).items() if path}
            own |= {"ssl.key.password": tls.password.get_secret_value()} if tls.password else {}
        if sasl:
            own |= {"sasl.mechanism": sasl.mechanism, "sasl.username": sasl.user}
            own |= {"sasl.password": sasl.password.get_secret_value()}
        return own | {key.replace("_", "."): value for key, value in defaults.items()} | self.settings


class KafkaSinkOptions(ClientOptions, SinkOptions):
    topic: Annotated[str, Field(pattern=r"^([A-Za-z0-9._-]|\{table\})+$")]
    """Where it all goes. `{table}` in it stands for each record's table."""
    send: Literal["json", "msgpack", "chunks"] = "json"
    """A message for each record, or raw chunks for the `kafka` source of another ropewalk."""
    max_message: Annotated[Size, Field(ge=4096, le=100 << 20)] = 1_000_000
    """The brokers' limit. A larger chunk goes in parts."""
    timeout: Period = 30
    """How long the brokers may take to confirm."""

    @model_validator(mode="after")
    def _chunks_are_whole(self) -> Self:
        if self.send == "chunks" and (self.is_private or self.tables != ("*",) or "{table}" in self.topic):
            raise ValueError("chunks are not decoded, so they have no tables and no privacy; set those where they are")
        return self


class KafkaSourceOptions(ClientOptions):
    topic: Annotated[Many[str], Field(min_length=1)]
    """The topics with chunks."""
    group: str = "ropewalk"
    """The consumers of one group share the work."""
    formats: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """The options of each format, such as `ebm: {definitions: PATH}`. One that is left out has its defaults."""
    remember: Duration = 86400
    """For this long, a chunk that comes to this consumer again is not journalled again."""
