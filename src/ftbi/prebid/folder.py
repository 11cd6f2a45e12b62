"""A folder of floors files, one for each publisher, for any web server or bucket to serve."""

import os
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

from ..connectors import storage
from ..connectors.floors_history import file_name
from ..connectors.storage import is_remote, is_same_folder
from ..connectors.storage.object_store import MAX_CONNECTIONS
from ..schemas.errors import InputError
from .allocation import TrafficAllocator
from .history import FloorsHistory
from .versions import FloorsVersion, Owner

Failures = dict[Owner, Exception]
_DISK_THREADS = 8


class FloorsFolder:
    def __init__(self, path: str, keep: timedelta | None = None) -> None:
        self.path, self.history = path, FloorsHistory(f"{path}/history", keep)

    def check_separate_from(self, allocator: TrafficAllocator) -> None:
        """Refuses a folder in which a floors file could overwrite a model or the pin file."""
        models, pin = allocator.models, allocator.pins.path
        advice = "the floors files need a folder of their own"
        models_folder = models.path if models.is_folder else os.path.dirname(models.path)
        if is_same_folder(self.path, models_folder):
            raise InputError(f"{self.path} holds the models; {advice}")
        if pin and pin.endswith(".json") and is_same_folder(self.path, os.path.dirname(pin)):
            raise InputError(f"{self.path} holds the pin file; {advice}")

    def read(self, owners: Collection[Owner]) -> tuple[dict[Owner, FloorsVersion], Failures]:
        """Omits the files that are missing, or are not floors files with a usable timestamp."""
        found: dict[Owner, FloorsVersion] = {}

        def read_one(owner: Owner, path: str) -> None:
            if version := FloorsVersion.parse(storage.read(path)):
                found[owner] = version

        return found, self._for_each(owners, read_one)

    def write(self, versions: Mapping[Owner, FloorsVersion]) -> Failures:
        return self._for_each(versions, lambda owner, to: storage.put(to, versions[owner].content))

    def _for_each(self, owners: Collection[Owner], act: Callable[[Owner, str], None]) -> Failures:
        failures: Failures = {}
        first_error: Exception | None = None

        def attempt(owner: Owner) -> None:
            nonlocal first_error
            # In a bucket, each remaining request would wait out its own retries.
            if first_error and is_remote(self.path):
                failures[owner] = first_error
                return
            try:
                act(owner, f"{self.path}/{file_name(owner)}")
            except (InputError, OSError) as error:
                failures[owner], first_error = error, first_error or error

        with ThreadPoolExecutor(MAX_CONNECTIONS if is_remote(self.path) else _DISK_THREADS) as pool:
            list((pool.map if len(owners) > 1 else map)(attempt, owners))
        return failures
