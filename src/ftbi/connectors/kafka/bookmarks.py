"""Reading PREFIX.bookmark, which has streams' claims and their bookmarks."""

import json
import zlib
from typing import NamedTuple

from ...schemas.errors import InputError
from ...schemas.records import Json
from .clients import Cluster
from .large_records import Joiner, Record

BOOKMARK, CLAIM = "bookmark", b"claim"
_WINDOWS = (8, 128, None)
"""How many of the last messages to search. A bookmark is usually among the last few."""


class StoredBookmark(NamedTuple):
    fields: Json
    part_keys: tuple[bytes, ...]


def _damaged(record: Record) -> InputError:
    return InputError(f"{record.place}: this bookmark is damaged; stream to a new --to")


def _parse(record: Record) -> StoredBookmark:
    try:
        return StoredBookmark(json.loads(zlib.decompress(record.value)), record.part_keys)
    except (ValueError, zlib.error):
        raise _damaged(record) from None


def find_bookmark(cluster: Cluster, before: int | None = None) -> StoredBookmark | None:
    """That of the latest owner: one that was replaced may still write one more."""
    topic = f"{cluster.name}.{BOOKMARK}"
    if topic not in cluster.topics(cluster.admin()):
        return None
    for last in _WINDOWS:
        joiner, found, messages = Joiner(), None, cluster.messages(topic, [0], last)
        earlier = (m for m in messages if before is None or (m.offset() or 0) < before)
        for record in joiner.records(earlier):
            if record.key == BOOKMARK.encode():
                found = max(filter(None, (_parse(record), found)), key=_owner)
        incomplete = [record for record in joiner.incomplete() if record.key == BOOKMARK.encode()]
        if incomplete and last is None:
            raise _damaged(incomplete[0])
        if found and not incomplete:
            return found
    return None


def _owner(bookmark: StoredBookmark) -> int:
    return int(bookmark.fields.get("owner", -1))


def last_bookmark(cluster: Cluster) -> Json | None:
    return found.fields if (found := find_bookmark(cluster)) else None
