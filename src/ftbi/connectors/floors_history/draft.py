"""Edits to the head of a floors history. They do no I/O, so they can be repeated on a conflict."""

import copy
from functools import cached_property

import msgspec

from ...schemas.times import DAY, SECOND
from . import SHARED_FILE, publisher_file, segment_files
from .segments import Segment, Version

SEGMENT_VERSIONS = 10_000
"""A head is closed when it has this many superseded versions, or two for each publisher."""
_DAILY_VERSIONS = 500
"""With this many, and one for each publisher, it is closed after a day, so it can be pruned."""
_SPARE_MODELS = 1000
"""How many unused models stay known, so that going back to one does not store it again."""


class Draft:
    def __init__(self, base: Segment, now: int) -> None:
        self.head, self.now = copy.copy(base), now
        self.head.versions, self.head.models = {**base.versions}, {**base.models}
        self.head.packs = {**base.packs}
        self._clock = max(base.clock, now)
        self.new_models: dict[str, bytes] = {}
        """By digest. The writer stores them before it commits."""
        self.changed = False

    def latest(self, name: str) -> Version | None:
        return versions[-1] if (versions := self.head.versions_of(name)) else None

    def lacks_model(self, digest: str) -> bool:
        return digest not in self.head.models and digest not in self.new_models

    def add_model(self, digest: str, content: bytes) -> None:
        self.new_models[digest], self.changed = content, True

    def next_timestamp(self, name: str) -> int:
        """An auction does not say whether it used its segment's file, its publisher's or the
        shared one, so those never have the same timestamp. Two segments' files may."""
        others = self.head.versions
        if "/" in name:
            others = name, SHARED_FILE, publisher_file(name)
        elif name != SHARED_FILE:
            others = name, SHARED_FILE, *self._segment_files.get(name, ())
        return max([self.now, *(v.timestamp + 1 for v in map(self.latest, others) if v)])

    @cached_property
    def _segment_files(self) -> dict[str, list[str]]:
        """As of the first call. A commit adds its publishers' files before their segments'."""
        return segment_files(self.head.versions)

    def add(self, name: str, version: Version) -> None:
        """Records that a version is in force now. It becomes the latest if it is the newest."""
        versions = self.head.versions_of(name)
        older = [v for v in versions[:-1] if msgspec.structs.replace(v, until=0) != version]
        if len(older) == len(versions[:-1]):
            first, last = self.head.added or (version.timestamp,) * 2
            self.head.added = min(first, version.timestamp), max(last, version.timestamp)
        latest = version
        if versions and versions[-1] != version:
            superseded, latest = sorted((versions[-1], version), key=lambda v: v.timestamp)
            older.append(msgspec.structs.replace(superseded, until=self._clock))
            if pack := self.head.models.get(superseded.model):
                self.head.packs[pack] = self._clock
        self._set(name, [*older, latest], len(versions))
        self.head.clock = self._clock

    def _set(self, name: str, versions: list[Version], count_before: int) -> None:
        self.head.versions[name] = msgspec.Raw(msgspec.json.encode(versions))
        self.head.superseded += len(versions) - max(count_before, 1)
        self.changed = True

    def _retain(self, after: float) -> set[str]:
        """Drops the versions that were last in force by then. Returns the models of the rest."""
        models = set[str]()
        for name in self.head.versions:
            versions = self.head.versions_of(name)
            kept = [version for version in versions if not 0 < version.until <= after]
            models.update(version.model for version in kept)
            if len(kept) < len(versions):
                self._set(name, kept, len(versions))
        return models

    @cached_property
    def closes_base(self) -> bool:
        head = self.head
        count, publishers = head.superseded, len(head.versions)
        is_old = self._clock - head.opened_at >= DAY // SECOND
        return count >= max(SEGMENT_VERSIONS, 2 * publishers) or (
            is_old and count >= max(_DAILY_VERSIONS, publishers)
        )

    def open_next_segment(self) -> None:
        head, used = self.head, self._retain(float("inf"))
        for digest in [digest for digest in head.models if digest not in used][:-_SPARE_MODELS]:
            del head.models[digest]
        head.number, head.added, head.opened_at = head.number + 1, None, self._clock

    def prune(self, cutoff: int) -> None:
        """Forgets the versions and the packs that were last in force at `cutoff` or before."""
        head, used = self.head, self._retain(cutoff)
        needed = {head.models.get(digest) for digest in used}
        packs = {p: until for p, until in head.packs.items() if p in needed or until > cutoff}
        self.changed |= packs != head.packs
        head.packs, head.models = packs, {d: p for d, p in head.models.items() if p in packs}
