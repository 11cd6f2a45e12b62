"""Reads each publisher's current selection from a run's results, while a stream updates them."""

import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace

from prometheus_client.core import Metric

from ...engine.shares import completed
from ...schemas.errors import InputError, error_message
from ...schemas.outputs import LIFT, SELECTION
from ...schemas.records import Json, Selection, selection_from_json
from ...schemas.segments import key_of
from ...schemas.settings import Settings
from ...schemas.status import Statuses
from .. import storage
from ..storage import FileInfo, is_remote
from .bucket_copy import opened_run
from .changed_files import read_changed
from .folder import MANIFEST, STREAM, manifest_from
from .freshness import Freshness
from .statuses import StatusFiles

_BUCKET_STATUS_SECONDS = 5.0
"""A bucket charges for each listing."""


class NoResultsYet(InputError):
    def __init__(self, address: str) -> None:
        super().__init__(f"{address} has no results")


class SelectionReader(ABC):
    """Keeps the last good selections through any failure. Other threads may read them meanwhile."""

    def __init__(self) -> None:
        self.settings: Settings | None = None
        self.selections: dict[str, Selection] = {}
        self._freshness = Freshness()

    @abstractmethod
    def refresh(self) -> None:
        """Reads what has changed. Raises InputError or OSError if any of it cannot be used."""

    def problems(self) -> list[str]:
        """Whether a stream's results are stale, and what its readers report. It does no I/O."""
        return self._freshness.problems()

    def metrics(self) -> Iterator[Metric]:
        """None unless the results are a stream's, with statuses. It does no I/O."""
        return self._freshness.metrics()

    def _refresh_statuses(self, read: Callable[[], Statuses]) -> None:
        """A failure here does not keep the selections from being read."""
        try:
            self._freshness = self._freshness.updated(read())
        except (InputError, OSError) as error:
            self._freshness = replace(self._freshness, error=error_message(error))


def parse_settings(metadata: Json, where: str) -> Settings:
    try:
        return Settings.from_json(metadata["settings"])
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"{where} is damaged") from None


def parse_selection(text: bytes, settings: Settings) -> Selection | None:
    try:
        selection = selection_from_json(text)
        has_zones = selection["timestamp"].tzinfo and selection["settled"].tzinfo
        is_named = isinstance(selection["publisher"], str)
        if not (is_named and isinstance(selection["segment"], str | None) and has_zones):
            return None
        names = (selection := completed(selection, settings))["algorithms"]
        has_names = isinstance(names, list) and all(isinstance(name, str) for name in names)
        return selection if has_names and selection["algorithm"] in names else None
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        return None


class FolderSelectionReader(SelectionReader):
    """A results folder, local or in a bucket. For a stream, only changed files are read again."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        if not is_remote(folder) and os.path.isfile(folder):
            raise InputError(f"{folder} is a file; results are a folder")
        self._folder = folder
        if is_remote(folder):
            storage.store_for(folder)
        self._manifest: FileInfo | None = None
        self._is_stream, self._seen = False, dict[str, FileInfo]()
        self._status_files, self._statuses_due = StatusFiles(folder), -float("inf")

    def refresh(self) -> None:
        if (info := storage.info(path := f"{self._folder}/{MANIFEST}")) is None:
            self._manifest = None
            raise NoResultsYet(self._folder)
        if info != self._manifest:
            if not (manifest := manifest_from(storage.read(path) or b"", self._folder)):
                raise InputError(f"{path} is damaged, or was not written by ftbi")
            self._is_stream = manifest.get("status") == STREAM
            if self._is_stream:
                self._read_statuses()
                return self._start_stream(parse_settings(manifest, path), info)
            self._read_replay()
            self._manifest, self._freshness = info, Freshness()
        elif self._is_stream and self.settings:
            self._read_statuses()
            self._read_changes(self.settings, self.selections)

    def _read_statuses(self) -> None:
        if (now := time.monotonic()) >= self._statuses_due or not is_remote(self._folder):
            self._statuses_due = now + _BUCKET_STATUS_SECONDS
            self._refresh_statuses(self._status_files.read)

    def _start_stream(self, settings: Settings, manifest: FileInfo) -> None:
        """This may be a different stream from before, with different publishers."""
        self._seen, selections = {}, {}
        try:
            self._read_changes(settings, selections)
        except InputError:
            selections = (self.selections if settings == self.settings else {}) | selections
            self.selections, self.settings, self._manifest = selections, settings, manifest
            raise
        self.selections, self.settings, self._manifest = selections, settings, manifest

    def _read_changes(self, settings: Settings, selections: dict[str, Selection]) -> None:
        listing, errors = storage.list_dir(folder := f"{self._folder}/{SELECTION}"), []
        for name, text in read_changed(folder, listing, self._seen):
            if selection := parse_selection(text, settings):
                selections[key_of(selection)], self._seen[name] = selection, listing[name]
            else:
                errors.append(f"{folder}/{name} is damaged")
        # Some may be deleted on purpose, as made-up sites' are. Their selections stay in force.
        if self._seen and not listing:
            errors.append(f"every selection in {folder} is missing")
        if errors:
            more = f", and {len(errors) - 1:,} more cannot be used" * (len(errors) > 1)
            raise InputError(min(errors) + more)

    def _read_replay(self) -> None:
        try:
            with opened_run(self._folder, (LIFT, SELECTION)) as run:
                self.selections, self.settings = run.selections(), run.settings
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError):
            raise InputError(f"{self._folder}/{MANIFEST} is damaged") from None
