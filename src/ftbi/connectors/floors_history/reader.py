"""Finds the floors files of one history by their timestamps."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain

from ...formats.prebid.shares import parse_floors
from ...formats.published import FloorsFile
from .. import storage
from . import legacy, segment_files, segments
from .segments import HEAD, ClosedSegment, Pack, Segment, Version

_CACHED_SEGMENTS, _CACHED_PACKS = 32, 4096


def as_published(model: FloorsFile, weights: tuple[int, ...], timestamp: int) -> FloorsFile:
    """The file that a stored model gives with these weights. It omits the groups of weight 0."""
    groups = tuple(
        group._replace(weight=weight, timestamp=None if group.timestamp is None else timestamp)
        for group, weight in zip(model.groups, weights, strict=True)
        if weight
    )
    return model._replace(timestamp=timestamp, groups=groups)


class HistoryReader:
    """It sees the history as of the last `refresh`. Its methods may raise DamagedHistory."""

    def __init__(self, folder: str) -> None:
        self._folder, self.has_legacy = folder, False
        self._head, self._head_data = Segment(), None
        self._closed: list[ClosedSegment] | None = None
        self._segment_files: dict[str, list[str]] | None = None
        self._segment = lru_cache(_CACHED_SEGMENTS)(lambda path: segments.read(path, Segment))
        self._models = lru_cache(_CACHED_PACKS)(self._parse_pack)

    def refresh(self) -> None:
        data = storage.read(path := f"{self._folder}/{HEAD}")
        if data != self._head_data:
            head = Segment() if data is None else segments.decode(path, data, Segment)
            if (head.number, head.first_kept) != (self._head.number, self._head.first_kept):
                self._closed = None
            self._head, self._head_data, self._segment_files = head, data, None

    def segment_files(self, name: str) -> list[str]:
        """The names of the files of this publisher's segments."""
        if self._segment_files is None:
            self._segment_files = segment_files(self._head.versions)
        return self._segment_files.get(name, [])

    def _parse_pack(self, name: str) -> dict[str, FloorsFile | None]:
        pack = segments.read(segments.pack_path(self._folder, name), Pack) or Pack()
        return {digest: parse_floors(pack.content(digest) or b"") for digest in pack.models}

    def _file(self, segment: Segment, version: Version) -> FloorsFile | None:
        """Returns None if its model has been pruned or lost."""
        packs = (s.models.get(version.model) for s in (self._head, segment))
        model = next(filter(None, (self._models(p).get(version.model) for p in packs if p)), None)
        if model and version.weights:
            return as_published(model, version.weights, version.timestamp)
        return model

    def _kept(self) -> list[ClosedSegment]:
        if self._closed is None:
            self._closed = segments.list_closed(self._folder)
        return [s for s in self._closed if s.number >= self._head.first_kept]

    def _segments_for(self, timestamp: int) -> Iterator[Segment]:
        """Yields those that can hold the timestamp, likeliest first."""
        yield self._head
        kept = self._kept()
        added_to = [s for s in kept if s.first_timestamp <= timestamp <= s.last_timestamp]
        added_to.sort(key=lambda segment: -segment.first_timestamp)
        # A version that outlived the segment to which it was added is in the oldest that is left.
        oldest = [s for s in kept if s.number == kept[0].number]
        yield from filter(None, (self._segment(s.path) for s in (*added_to, *oldest)))

    def _files_in(self, found: list[tuple[Segment, Version]]) -> list[FloorsFile]:
        """All or none, since a file that cannot be rebuilt may be the one that was fetched."""
        files = [self._file(segment, version) for segment, version in found]
        return [*{*filter(None, files)}] if all(files) else []

    def find(self, name: str, timestamp: int) -> list[FloorsFile]:
        for segment in self._segments_for(timestamp):
            found = [(segment, v) for v in segment.versions_of(name) if v.timestamp == timestamp]
            if files := self._files_in(found):
                return files
        return legacy.find(self._folder, name, timestamp) if self.has_legacy else []

    def between(self, name: str, start: int, end: int) -> dict[int, FloorsFile | None]:
        """By timestamp, versions among which are all those in force between these times.

        A segment begins with each name's latest version, so no earlier segment is needed.
        """
        later = [s for s in self._kept() if s.closed_at >= start]
        needed = [s for n, s in enumerate(later) if not n or later[n - 1].closed_at <= end]
        return {
            version.timestamp: self._file(segment, version)
            for segment in filter(
                None, chain((self._segment(s.path) for s in needed), [self._head])
            )
            for version in segment.versions_of(name)
            if version.timestamp < end and not 0 < version.until < start
        }

    def has(self, name: str, timestamp: int) -> bool:
        """Whether any version has this name. Without a head, `timestamp` says where to look."""
        if any(name in segment.versions for segment in self._segments_for(timestamp)):
            return True
        return self.has_legacy and legacy.has(self._folder, name)

    def find_all(self, timestamp: int) -> list[FloorsFile]:
        """Every publisher's file with this timestamp."""
        found = [
            (segment, version)
            for segment in self._segments_for(timestamp)
            for name in segment.versions
            for version in segment.versions_of(name)
            if version.timestamp == timestamp
        ]
        files = self._files_in(found)
        if self.has_legacy and (files or not found):
            files += legacy.find_all(self._folder, timestamp)
        return files

    def newest_tests(self) -> list[FloorsFile]:
        """Files among which is the newest that has at least two groups."""
        head = self._head
        versions = [version for name in sorted(head.versions) for version in head.versions_of(name)]
        files = (self._file(head, v) for v in sorted(versions, key=lambda v: -v.timestamp))
        if newest := next((file for file in files if file and len(file.groups) > 1), None):
            return [newest]
        return legacy.some_latest(self._folder) if self.has_legacy else []
