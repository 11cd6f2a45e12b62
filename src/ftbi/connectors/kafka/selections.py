"""Reads each publisher's current selection from a stream's selection topic."""

from ...schemas.errors import InputError
from ...schemas.outputs import SELECTION
from ...schemas.segments import key_of
from ...schemas.status import Statuses
from ..results.selections import NoResultsYet, SelectionReader, parse_selection, parse_settings
from .bookmarks import last_bookmark
from .clients import Cluster
from .follower import TopicFollower
from .latest import LatestSelections
from .reconnect import ReconnectingConsumer
from .statuses import statuses_in, topic_to_read


class KafkaSelectionReader(SelectionReader):
    def __init__(self, address: str, config: str | None) -> None:
        super().__init__()
        self._address, self._cluster = address, (cluster := Cluster(address, config))
        self._topic = f"{cluster.name}.{SELECTION}"
        self._follower = TopicFollower(cluster, ReconnectingConsumer(cluster))
        self._status_follower = TopicFollower(cluster, ReconnectingConsumer(cluster))
        self._latest, self._damaged = LatestSelections(), dict[bytes, str]()
        self._statuses: Statuses = {}

    def refresh(self) -> None:
        if not (partitions := self._follower.topics().get(self._topic)):
            raise NoResultsYet(self._address)
        self._refresh_statuses(self._read_statuses)
        settings, selections = self.settings, self.selections
        if settings is None or not self._follower.continues(self._topic, partitions):
            if (bookmark := last_bookmark(self._cluster)) is None:
                raise NoResultsYet(self._address)
            settings, selections, self._damaged = parse_settings(bookmark, self._address), {}, {}
            self._latest = LatestSelections()
        for record in self._follower.new_records(self._topic, partitions):
            self._damaged.pop(record.key, None)
            if selection := parse_selection(record.value, settings):
                if self._latest.accepts(selection, record):
                    selections[key_of(selection)] = selection
            else:
                self._damaged[record.key] = f"{record.place}: this record was not written by ftbi"
        self.selections, self.settings = selections, settings
        if self._damaged:
            raise InputError(min(self._damaged.values()))

    def _read_statuses(self) -> Statuses:
        topics = (follower := self._status_follower).topics()
        topic = topic_to_read(self._cluster.name, topics, lambda own: follower.end_of(own, 0))
        if topic not in topics:
            return {}
        earlier = self._statuses if follower.continues(topic, [0]) else {}
        self._statuses = earlier | statuses_in(follower.new_records(topic, [0]))
        return self._statuses
