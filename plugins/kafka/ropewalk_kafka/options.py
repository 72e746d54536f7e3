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
        if self.settings:
            self._try_settings()
        return self

    def _try_settings(self) -> None:
        """Has librdkafka judge them, in a client that knows no broker and logs in nowhere."""
        from confluent_kafka import KafkaException

        if "transactional.id" in self.settings:
            raise ValueError("settings: transactional.id does not apply, since ropewalk uses no transactions")
        offline: dict[str, Any] = {"bootstrap.servers": "", "metadata.broker.list": "", "log_level": 0}
        if "sasl.oauthbearer.method" in self.settings:
            offline["sasl.oauthbearer.method"] = "default"
        offline["sasl.kerberos.min.time.before.relogin"] = 0
        try:
            self._try_client(offline)
        except KafkaException as error:
            raise ValueError(f"settings: librdkafka refuses them: {error.args[0].str()}") from None
        except (TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"settings: the Kafka client refuses them: {error}") from None

    def _try_client(self, overrides: dict[str, Any]) -> None:
        raise NotImplementedError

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
    """The largest message to send. A larger chunk goes in parts."""
    max_waiting: Size = 1 << 30
    """How much may wait on disk for topics that are missing. Beyond that, the whole sink waits."""
    timeout: Period = 30
    """How long the brokers may take to confirm."""

    @model_validator(mode="after")
    def _chunks_are_whole(self) -> Self:
        if self.send == "chunks" and (self.is_private or self.tables != ("*",) or "{table}" in self.topic):
            raise ValueError("chunks are not decoded, so they have no tables and no privacy; set those where they are")
        return self

    def producer(self) -> dict[str, Any]:
        """The producer's settings, but for its callbacks."""
        return self.client(
            compression_type="zstd", linger_ms=20, partitioner="murmur2_random", queue_buffering_max_kbytes=1 << 17
        ) | {
            "enable.idempotence": True,
            "acks": "all",
            "message.max.bytes": self.max_message,
            "message.timeout.ms": int(1000 * self.timeout),
            "delivery.report.only.error": True,
        }

    def _try_client(self, overrides: dict[str, Any]) -> None:
        from confluent_kafka import Producer

        Producer(self.producer() | overrides)


class KafkaSourceOptions(ClientOptions):
    topic: Annotated[Many[str], Field(min_length=1)]
    """The topics with chunks."""
    group: str = "ropewalk"
    """The consumers of one group share the work."""
    formats: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """The options of each format, such as `ebm: {definitions: PATH}`. One that is left out has its defaults."""
    remember: Duration = 86400
    """For this long, a chunk that comes to this consumer again is not journalled again."""

    @property
    def starts_at_newest(self) -> bool:
        """Where a group begins in a partition that it has never read."""
        return str(self.settings.get("auto.offset.reset")).lower() in ("latest", "largest", "end")

    def consumer(self) -> dict[str, Any]:
        """The consumer's settings, but for its callbacks."""
        return self.client(queued_max_messages_kbytes=16384, topic_metadata_refresh_interval_ms=30_000) | {
            "group.id": self.group,
            "enable.auto.commit": False,
            "enable.partition.eof": False,
            # Once retention has passed our offset, any other choice would also skip what is left.
            "auto.offset.reset": "earliest",
        }

    def _try_client(self, overrides: dict[str, Any]) -> None:
        from confluent_kafka import Consumer

        Consumer(self.consumer() | overrides).close()
