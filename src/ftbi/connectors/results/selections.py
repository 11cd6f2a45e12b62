"""Reads each publisher's current selection from a run's results, while a stream updates them."""

import os
from abc import ABC, abstractmethod

from ...engine.shares import completed
from ...schemas.errors import InputError
from ...schemas.outputs import LIFT, SELECTION
from ...schemas.records import Json, Selection, selection_from_json
from ...schemas.settings import Settings
from .. import storage
from ..storage import FileInfo, is_remote
from .bucket_copy import opened_run
from .folder import MANIFEST, STREAM, manifest_from


class NoResultsYet(InputError):
    def __init__(self, address: str) -> None:
        super().__init__(f"{address} has no results")


class SelectionReader(ABC):
    """Keeps the last good selections through any failure. Other threads may read them meanwhile."""

    def __init__(self) -> None:
        self.settings: Settings | None = None
        self.selections: dict[str, Selection] = {}

    @abstractmethod
    def refresh(self) -> None:
        """Reads what has changed. Raises InputError or OSError if any of it cannot be used."""


def parse_settings(metadata: Json, where: str) -> Settings:
    try:
        return Settings.from_json(metadata["settings"])
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"{where} is damaged") from None


def parse_selection(text: bytes, settings: Settings) -> Selection | None:
    try:
        selection = selection_from_json(text)
        if not (isinstance(selection["publisher"], str) and selection["timestamp"].tzinfo):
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

    def refresh(self) -> None:
        if (info := storage.info(path := f"{self._folder}/{MANIFEST}")) is None:
            self._manifest = None
            raise NoResultsYet(self._folder)
        if info != self._manifest:
            if not (manifest := manifest_from(storage.read(path) or b"", self._folder)):
                raise InputError(f"{path} is damaged, or was not written by ftbi")
            self._is_stream = manifest.get("status") == STREAM
            if self._is_stream:
                return self._start_stream(parse_settings(manifest, path), info)
            self._read_replay()
            self._manifest = info
        elif self._is_stream and self.settings:
            self._read_changes(self.settings, self.selections)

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
        for name, info in listing.items():
            if self._seen.get(name) != info and name.endswith(".json") and name[0] != ".":
                text = storage.read(f"{folder}/{name}") or b""
                if selection := parse_selection(text, settings):
                    selections[selection["publisher"]], self._seen[name] = selection, info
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
