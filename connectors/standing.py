"""Each publisher's standing selection in a run's results, followed while a stream changes them."""

import os
import tempfile
from abc import ABC, abstractmethod
from pathlib import Path

from ..schemas.errors import InputError
from ..schemas.outputs import LIFT, SELECTION
from ..schemas.records import Json, Selection, selection_from_json
from ..schemas.settings import Settings
from .buckets.results import copy_from_bucket
from .output_folder import MANIFEST, STREAM, Run, manifest_from
from .storage import Looks, Storage, is_remote


class NoResultsYet(InputError):
    def __init__(self, address: str) -> None:
        super().__init__(f"{address} has no results")


class Standing(ABC):
    """What was last read well stays, whatever fails later. Other threads may read it meanwhile."""

    def __init__(self) -> None:
        self.settings: Settings | None = None
        self.selections: dict[str, Selection] = {}

    @abstractmethod
    def refresh(self) -> None:
        """Read what has changed. Raises InputError or OSError if any of it cannot be used."""


def settings_in(facts: Json, where: str) -> Settings:
    try:
        return Settings.from_json(facts["settings"])
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"{where} is damaged") from None


def checked_selection(text: bytes, settings: Settings) -> Selection | None:
    try:
        selection = selection_from_json(text)
        sound = isinstance(selection["publisher"], str) and selection["timestamp"].tzinfo
        return selection if sound and selection["algorithm"] in settings.algorithms else None
    except (ValueError, LookupError, TypeError, RecursionError):
        return None


class FolderStanding(Standing):
    """An output folder, here or in a bucket. Of a stream's, only the files that change are read."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        if not is_remote(folder) and os.path.isfile(folder):
            raise InputError(f"{folder} is a file; results are a folder")
        self._folder, self._storage = folder, Storage()
        if is_remote(folder):
            self._storage.buckets(folder)
        self._manifest: Looks | None = None
        self._is_stream, self._seen = False, dict[str, Looks]()

    def refresh(self) -> None:
        if (looks := self._storage.looks(path := f"{self._folder}/{MANIFEST}")) is None:
            self._manifest = None
            raise NoResultsYet(self._folder)
        if looks != self._manifest:
            if not (manifest := manifest_from(self._storage.read(path) or b"", self._folder)):
                raise InputError(f"{path} is damaged, or was not written by ftbi")
            self._is_stream = manifest.get("status") == STREAM
            if self._is_stream:
                return self._begin_stream(settings_in(manifest, path), looks)
            self._read_replay()
            self._manifest = looks
        elif self._is_stream and self.settings:
            self._read_changes(self.settings, self.selections)

    def _begin_stream(self, settings: Settings, manifest: Looks) -> None:
        """It may be another stream than before, which knows other publishers."""
        self._seen, selections = {}, {}
        try:
            self._read_changes(settings, selections)
        except InputError:
            selections = (self.selections if settings == self.settings else {}) | selections
            self.selections, self.settings, self._manifest = selections, settings, manifest
            raise
        self.selections, self.settings, self._manifest = selections, settings, manifest

    def _read_changes(self, settings: Settings, selections: dict[str, Selection]) -> None:
        listing, faults = self._storage.children(folder := f"{self._folder}/{SELECTION}"), []
        for name, looks in listing.items():
            if self._seen.get(name) != looks and name.endswith(".json") and name[0] != ".":
                text = self._storage.read(f"{folder}/{name}") or b""
                if selection := checked_selection(text, settings):
                    selections[selection["publisher"]], self._seen[name] = selection, looks
                else:
                    faults.append(f"{folder}/{name} is damaged")
        faults += (f"{folder}/{name} has gone" for name in self._seen.keys() - listing.keys())
        if faults:
            more = f", and so it is with {len(faults) - 1:,} more" * (len(faults) > 1)
            raise InputError(min(faults) + more)

    def _read_replay(self) -> None:
        with tempfile.TemporaryDirectory(prefix="ftbi-") as copy:
            if remote := is_remote(self._folder):
                copy_from_bucket(self._folder, Path(copy), (LIFT, SELECTION))
            try:
                run = Run(Path(copy if remote else self._folder))
                self.selections, self.settings = run.selections(), run.settings
            except InputError as error:
                raise InputError(str(error).replace(copy, self._folder)) from None
            except (LookupError, TypeError, ValueError, AttributeError):
                raise InputError(f"{self._folder}/{MANIFEST} is damaged") from None
