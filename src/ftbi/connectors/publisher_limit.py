"""Limits on a reader's keys, so that made-up names cannot grow a stream's state for ever."""

import base64
import hashlib

import numpy as np

from ..formats.publisher_list import PublisherList
from ..formats.validation.checks import CheckedBlock
from ..schemas.records import TOO_MANY_PUBLISHERS, Json
from ..schemas.segments import MAX_SEGMENTS, OTHER, split_key, state_key

MAX_PUBLISHERS, MAX_SEGMENTS_IN_ALL = 25_000, 100_000
_DIGEST_CHARACTERS = 8


def _digest(name: str) -> str:
    data = name.encode(errors="backslashreplace")
    return base64.b64encode(hashlib.blake2b(data, digest_size=6).digest()).decode()


def _digests(saved: str) -> set[str]:
    starts = range(0, len(saved), _DIGEST_CHARACTERS)
    return {saved[at : at + _DIGEST_CHARACTERS] for at in starts}


class PublisherLimit:
    """The first publishers and segments keep their places, also through a restart.

    The reader's position has a digest of each.
    """

    def __init__(self, position: Json, listed: PublisherList | None) -> None:
        self._position, self._listed = position, listed
        self._publishers = _digests(position.get("publishers", ""))
        self._segments = {p: _digests(own) for p, own in position.get("segments", {}).items()}
        self._segment_count = sum(map(len, self._segments.values()))
        self._admitted: set[str] = set()

    def enforce(self, checked: CheckedBlock) -> tuple[bool, str | None]:
        """Rejects the rows of publishers beyond the limit, and puts such segments' rows in OTHER.

        Returns whether any were rejected, and a publisher that has too many segments.
        """
        if not (auctions := checked.auctions) or self._admitted.issuperset(auctions.publishers):
            return False, None
        keys, groups, usable = auctions.publishers, auctions.groups, checked.usable
        counts, added = np.bincount(groups[usable]), list[str]()
        refused, others, places = list[int](), dict[str, int](), np.arange(len(keys))
        # The largest go first, so that a burst of made-up values leaves room for the real ones.
        for index in (-counts).argsort(kind="stable")[: np.count_nonzero(counts)].tolist():
            if (key := keys[index]) in self._admitted:
                continue
            publisher, segment = split_key(key)
            if not self._admits_publisher(publisher, added):
                refused.append(index)
            elif segment in (None, OTHER) or self._admits_segment(_digest(publisher), _digest(key)):
                self._admitted.add(key)
            else:
                places[index] = others.setdefault(publisher, len(keys) + len(others))
        if added:
            self._position["publishers"] = self._position.get("publishers", "") + "".join(added)
        checked.reject(np.isin(groups, refused), TOO_MANY_PUBLISHERS)
        if others:
            keys += (state_key(publisher, OTHER) for publisher in others)
            groups[checked.usable] = places[groups[checked.usable]]
        return bool(refused), min(others, default=None)

    def _admits_publisher(self, name: str, added: list[str]) -> bool:
        if (self._listed and self._listed.names(name)) or (
            digest := _digest(name)
        ) in self._publishers:
            return True
        if has_room := len(self._publishers) < MAX_PUBLISHERS:
            self._publishers.add(digest)
            added.append(digest)
        return has_room

    def _admits_segment(self, publisher: str, digest: str) -> bool:
        if digest in (own := self._segments.get(publisher, set())):
            return True
        if has_room := len(own) < MAX_SEGMENTS and self._segment_count < MAX_SEGMENTS_IN_ALL:
            self._segments[publisher], self._segment_count = own | {digest}, self._segment_count + 1
            saved = self._position.setdefault("segments", {})
            saved[publisher] = saved.get(publisher, "") + digest
        return has_room
