"""Commits to a floors history, which any number of processes may do at once.

A commit replaces the head by compare-and-swap, after writing any file that the new head needs.
Pruning deletes a file only after a commit has dropped it. So a process that is killed leaves at
most an unused file, which pruning removes.
"""

import errno
import random
import time
import uuid
from collections.abc import Callable, Iterator
from typing import TypeVar

from ...formats.prebid.shares import parse_floors
from .. import storage
from ..storage import Revision
from . import legacy, segments
from .draft import Draft
from .segments import FOLDER, HEAD, MODELS, SEGMENTS, Pack, Segment, Version, digest_of

_Result = TypeVar("_Result")
_ATTEMPTS, _MAX_BACKOFF = 30, 1.0
_PACK_BYTES = 16 << 20
_TEMPORARY_FILE_SECONDS = 86_400


def _in_packs(models: dict[str, bytes]) -> Iterator[Pack]:
    pack, size = Pack(), 0
    for digest, content in models.items():
        if size >= _PACK_BYTES:
            yield pack
            pack, size = Pack(), 0
        pack.models[digest], size = content.decode("latin-1"), size + len(content)
    if pack.models:
        yield pack


class HistoryWriter:
    """It keeps the head in memory, so a commit that meets no other writer is one request."""

    def __init__(self, folder: str, clock: Callable[[], int]) -> None:
        self._folder, self._clock = folder, clock
        self._head: Segment | None = None
        self._revision: Revision | None = None
        self._imported: dict[str, bytes] = {}
        """The old layout's latest files, by digest, until the first commit stores them."""
        self._missing_packs: set[str] = set()
        self._packs: dict[str, Pack] = {}

    @property
    def head(self) -> Segment:
        """As of this writer's last request."""
        return self._head or self.reload()[0]

    def reload(self) -> tuple[Segment, set[str]]:
        """Returns the head, and the packs that exist. A lost model will be stored again."""
        head, packs = self._read_head(), segments.list_packs(self._folder)
        self._missing_packs = head.packs.keys() - packs
        if self._revision is None and packs and (closed := segments.list_closed(self._folder)):
            # The head was deleted, and with it the record of what the other segments need.
            head.number, head.packs = closed[-1].number + 1, dict.fromkeys(packs, self._clock())
        self._head = head
        self._forget_missing_packs()
        return head, packs

    def _read_head(self) -> Segment:
        revision = storage.read_revision(path := f"{self._folder}/{HEAD}")
        if self._head and revision == self._revision:
            return self._head
        if revision:
            head, self._imported = segments.decode(path, revision.data, Segment), {}
        else:
            head = self._first_head()
        self._head, self._revision = None, revision
        return head

    def _first_head(self) -> Segment:
        files, now = legacy.read_latest(self._folder), self._clock()
        draft = Draft(Segment(opened_at=now, had_results=legacy.HAD_RESULTS in files), now)
        for name, content in files.items():
            file = parse_floors(content) if name.endswith(".json") else None
            if timestamp := file and legacy.usable_timestamp(file):
                draft.add_model(digest := digest_of(content), content)
                draft.add(name, Version(timestamp, digest, ()))
        self._imported = draft.new_models
        draft.head.imported_at = now if files else None
        return draft.head

    def _forget_missing_packs(self) -> None:
        if self._head and (missing := self._missing_packs):
            self._head.models = {d: p for d, p in self._head.models.items() if p not in missing}

    def model(self, digest: str) -> bytes | None:
        """Returns None if it has been lost."""
        if (pack := self.head.models.get(digest)) is None:
            return self._imported.get(digest)
        if pack not in self._packs:
            path = segments.pack_path(self._folder, pack)
            self._packs[pack] = segments.read(path, Pack) or Pack()
        return self._packs[pack].content(digest)

    def commit(self, edit: Callable[[Draft], _Result], confirm: bool = False) -> _Result:
        """Applies `edit` to the head, again after each conflict, and returns its last result.

        An edit that changes nothing makes no request, unless it has to `confirm` that the head
        in memory is current.
        """
        try:
            confirm &= self._head is not None
            for attempt in range(_ATTEMPTS):
                draft = Draft(base := self.head, self._clock())
                draft.new_models |= self._imported
                if draft.closes_base:
                    draft.open_next_segment()
                result = edit(draft)
                if self._swap(base, draft) if draft.changed else not confirm:
                    return result
                if attempt:
                    time.sleep(random.uniform(0, min(0.01 * 2**attempt, _MAX_BACKOFF)))
                confirm = False
                self._catch_up()
            message = "too many other processes are writing it"
            raise OSError(errno.EBUSY, message, f"{self._folder}/{HEAD}")
        finally:
            self._packs = {}

    def _catch_up(self) -> None:
        head = self._read_head()
        if self._revision:
            self._head = head
            self._forget_missing_packs()

    def _swap(self, base: Segment, draft: Draft) -> bool:
        head = draft.head
        if draft.closes_base:
            segments.write_closed(self._folder, base)
        for pack in _in_packs(draft.new_models):
            # A new name at each attempt, since a pruner may be deleting the last attempt's.
            name = uuid.uuid4().hex[:16]
            storage.put(segments.pack_path(self._folder, name), segments.encode(pack), durable=True)
            head.models |= dict.fromkeys(pack.models, name)
            head.packs[name] = max(head.clock, draft.now)
        head.commits += 1
        data = segments.encode(head, level=1)
        if revision := storage.put_if_unchanged(f"{self._folder}/{HEAD}", data, self._revision):
            self._head, self._revision, self._imported = head, revision, {}
        return revision is not None

    def prune(self, cutoff: int) -> None:
        """Deletes what was last in force at `cutoff` or before."""
        # Listed before the commit, which fails any writer that has yet to commit one of these.
        base, packs = self.reload()
        closed = segments.list_closed(self._folder)

        def edit(draft: Draft) -> Segment:
            draft.prune(cutoff)
            head = draft.head
            first_kept = min([base.number, *(s.number for s in closed if s.closed_at > cutoff)])
            if expired := [s.number for s in closed if head.first_kept <= s.number < first_kept]:
                head.first_kept, draft.changed = max(expired) + 1, True
            draft.changed |= bool(packs - head.packs.keys() or self._imported)
            return head

        head = self.commit(edit)
        for segment in closed:
            if segment.number < head.first_kept:
                storage.remove(segment.path)
        for pack in packs - head.packs.keys():
            storage.remove(segments.pack_path(self._folder, pack))
        self._prune_legacy(head, cutoff)
        self._remove_temporary_files()

    def _prune_legacy(self, head: Segment, cutoff: int) -> None:
        def finish(draft: Draft) -> None:
            draft.head.imported_at, draft.changed = None, True

        if head.imported_at is None:
            return
        if head.imported_at > cutoff:
            legacy.prune(self._folder, cutoff)
        else:  # Whatever has been in force since the import is in the new layout.
            legacy.remove_all(self._folder)
            self.commit(finish)

    def _remove_temporary_files(self) -> None:
        for subfolder in () if storage.is_remote(self._folder) else (FOLDER, SEGMENTS, MODELS):
            for name, info in storage.list_dir(folder := f"{self._folder}/{subfolder}").items():
                if name.endswith(".tmp") and time.time() - info.modified > _TEMPORARY_FILE_SECONDS:
                    storage.remove(f"{folder}/{name}")
