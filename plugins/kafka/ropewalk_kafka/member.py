"""A member of a consumer group. Its methods block, so the source calls them in a thread, one at a time."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ropewalk_kafka.options import KafkaSourceOptions

_MESSAGES_AT_ONCE = 32
_WAIT = 0.2
_ANSWER = 10
_QUICK_ANSWER = 2


class Place(NamedTuple):
    topic: str
    partition: int

    def __str__(self) -> str:
        return f"{self.topic}/{self.partition}"


class Share(NamedTuple):
    """A partition that the group has given us."""

    place: Place
    committed: int | None
    oldest: int | None
    """The first offset that the broker still has. None if it did not say."""


class Assigned(NamedTuple):
    shares: list[Share]


class Revoked(NamedTuple):
    places: list[Place]


class Message(NamedTuple):
    place: Place
    offset: int
    value: bytes


class Fault(NamedTuple):
    about: Place | str
    """A partition, or `brokers`, `group`, `commits` or `topics`."""
    text: str


Event = Assigned | Revoked | Message | Fault


class Member:
    """The client's callbacks only note events, since nothing of the daemon's may be touched in their thread."""

    def __init__(self, options: KafkaSourceOptions) -> None:
        import confluent_kafka

        self._kafka, self._options = confluent_kafka, options
        self._events: list[Event] = []
        self._fatal: Any = None
        self._paused: set[Place] = set()
        self._unreadable: set[str] = set()
        callbacks = {"error_cb": lambda error: self._failed("brokers", error), "on_commit": self._committed}
        self._consumer = confluent_kafka.Consumer(options.consumer() | callbacks)
        self._consumer.subscribe(list(options.topic), on_assign=self._assigned, on_revoke=self._revoked)

    def close(self) -> None:
        self._consumer.close()

    def poll(self) -> list[Event]:
        """What has happened, in order. Messages are taken one by one, so that none is put across a rebalance."""
        for number in range(_MESSAGES_AT_ONCE):
            if (message := self._consumer.poll(0 if number else _WAIT)) is None:
                break
            self._note(message)
        if self._fatal:
            raise self._kafka.KafkaException(self._fatal)
        events, self._events = self._events, []
        return events

    def commit(self, offsets: Mapping[Place, int]) -> None:
        """One that fails costs only duplicates."""
        listed = [self._kafka.TopicPartition(*place, offset) for place, offset in offsets.items()]
        self._consumer.commit(offsets=listed, asynchronous=True)

    def pause(self, place: Place) -> None:
        """Until the next rebalance."""
        self._paused.add(place)
        self._consumer.pause(self._listed([place]))

    def oldest(self, place: Place) -> int | None:
        ends = self._ends(place)
        return ends[0] if ends else None

    def unreadable_topics(self) -> dict[str, str] | None:
        """With the brokers' reasons. None if the brokers do not answer."""
        names = [name for name in self._options.topic if not name.startswith("^")]
        try:
            found = {name: self._consumer.list_topics(name, _QUICK_ANSWER).topics.get(name) for name in names}
            faults = {name: topic.error.str() for name, topic in found.items() if topic and topic.error}
            if not names or self._unreadable - faults.keys():
                # The whole list makes the client take up a new topic at once.
                self._consumer.list_topics(timeout=_QUICK_ANSWER)
        except self._kafka.KafkaException:
            return None
        self._unreadable = set(faults)
        return faults

    def _listed(self, places: Iterable[Place]) -> list[Any]:
        return [self._kafka.TopicPartition(*place) for place in places]

    def _ends(self, place: Place) -> tuple[int, int] | None:
        try:
            ends: tuple[int, int] | None = self._consumer.get_watermark_offsets(self._listed([place])[0], _ANSWER)
        except self._kafka.KafkaException:
            return None
        return ends

    def _note(self, message: Any) -> None:
        codes, error = self._kafka.KafkaError, message.error()
        place = Place(message.topic(), message.partition())
        if not error:
            self._events.append(Message(place, message.offset(), message.value() or b""))
        elif error.code() in (codes.UNKNOWN_TOPIC_OR_PART, codes._UNKNOWN_TOPIC, codes._UNKNOWN_PARTITION):
            self._failed("topics", error)
        elif place.topic and place.partition is not None and place.partition >= 0:
            self._failed(place, error)
        else:
            self._failed("topics" if place.topic else "group", error)

    def _failed(self, about: Place | str, error: Any) -> None:
        if error.fatal():
            self._fatal = error
        self._events.append(Fault(about, f"{about}: {error.str()}" if isinstance(about, Place) else error.str()))

    def _committed(self, error: Any, partitions: list[Any]) -> None:
        codes = self._kafka.KafkaError
        error = error or next((each.error for each in partitions if each.error), None)
        in_rebalance = (codes.REBALANCE_IN_PROGRESS, codes.ILLEGAL_GENERATION, codes.UNKNOWN_MEMBER_ID)
        if not error:
            self._events.append(Fault("commits", ""))
        elif error.code() not in (*in_rebalance, codes._ASSIGNMENT_LOST):
            self._events.append(Fault("commits", f"offsets cannot be committed: {error.str()}"))

    def _assigned(self, _: Any, partitions: list[Any]) -> None:
        """If the group's offsets cannot be had, this raises, and so does `poll`: a loss would go unnoticed."""
        shares, answers = [], True
        for each in self._consumer.committed(partitions, _ANSWER) if partitions else ():
            place, committed = Place(each.topic, each.partition), each.offset if each.offset >= 0 else None
            # After one silence we ask no more, so that many partitions do not hold up the group.
            ends = self._ends(place) if answers else None
            answers = ends is not None
            if committed is None and ends and self._options.starts_at_newest:
                committed = ends[1]
                self._consumer.commit(offsets=[self._kafka.TopicPartition(*place, committed)], asynchronous=False)
            shares.append(Share(place, committed, ends[0] if ends else None))
        self._events.append(Assigned(shares))

    def _revoked(self, _: Any, partitions: list[Any]) -> None:
        places = [Place(each.topic, each.partition) for each in partitions]
        if paused := self._paused.intersection(places):
            self._paused -= paused
            self._consumer.resume(self._listed(paused))
        # The next owner reads these, since their offsets are not committed.
        self._events = [each for each in self._events if not (isinstance(each, Message) and each.place in places)]
        self._events.append(Revoked(places))
