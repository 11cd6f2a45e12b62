"""A folder of floors files, one for each publisher, for any web server or bucket to serve."""

import os
from datetime import timedelta

from ..connectors import storage
from ..connectors.floors_history import file_name
from ..connectors.storage import is_same_folder
from ..schemas.errors import InputError
from .allocation import TrafficAllocator
from .history import FloorsHistory
from .versions import FloorsVersion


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

    def read(self, publisher: str | None) -> FloorsVersion | None:
        return FloorsVersion.parse(storage.read(f"{self.path}/{file_name(publisher)}"))

    def write(self, publisher: str | None, version: FloorsVersion) -> None:
        storage.put(f"{self.path}/{file_name(publisher)}", version.content)
