"""The files of `--models`, reloaded when they change. A broken edit leaves the last good model."""

import os
from collections.abc import Callable, Collection, Iterator
from urllib.parse import unquote

from ..connectors import storage
from ..connectors.storage import FileInfo, is_remote
from ..schemas.errors import InputError, error_message
from ..schemas.names import file_stem
from ..schemas.settings import Settings
from .models import Model, load_model

_MAX_FILE_BYTES = 64 << 20


class ModelStore:
    """`path` is one file for all publishers, or a folder of <publisher>.json.

    `check` takes a file's path and its model, and raises InputError to refuse it.
    """

    def __init__(
        self, path: str, settings: Settings | None, check: Callable[[str, Model], None]
    ) -> None:
        self.path, self._settings, self._check = path, settings, check
        self.is_folder = storage.info(path) is None
        self._models: dict[str, Model] = {}
        self._pinned_models: dict[tuple[str, str], Model] = {}
        """By path and pin, the last model that had a group which was removed while pinned."""
        self._seen: dict[str, FileInfo] = {}
        self._errors: dict[str, str] = {}
        self.problems: list[str] = []
        self.load_count = 0
        self.refresh(settings)
        if self.problems:
            raise InputError(self.problems[0])

    def _list_files(self) -> dict[str, FileInfo]:
        if not self.is_folder:
            found = {self.path: info} if (info := storage.info(self.path)) else {}
        else:
            names = storage.list_dir(self.path).items()
            found = {f"{self.path}/{n}": v for n, v in names if n.endswith(".json") and n[0] != "."}
        if not found and (is_remote(self.path) or not os.path.isdir(self.path)):
            raise InputError(f"{self.path}: no such file or folder")
        if not found:
            raise InputError(f"{self.path} has a model for no publisher; each is <publisher>.json")
        return found

    def refresh(self, settings: Settings | None, pinned: Collection[str] = ()) -> None:
        self._pinned_models = {
            k: model for k, model in self._pinned_models.items() if k[1] in pinned
        }
        if settings != self._settings:
            self._settings, self._seen = settings, {}
        try:
            files = self._list_files()
        except (InputError, OSError) as error:
            self.problems = [error_message(error)]
            return
        for path, info in files.items():
            if self._seen.get(path) != info:
                self._load(path, info, pinned)
        errors = [error for path, error in sorted(self._errors.items()) if path in files]
        missing = [f"{path} is missing" for path in sorted(self._models.keys() - files.keys())]
        self.problems = errors + missing

    def _load(self, path: str, info: FileInfo, pinned: Collection[str]) -> None:
        try:
            if info.size > _MAX_FILE_BYTES:
                raise InputError(f"{path} is larger than {_MAX_FILE_BYTES >> 20} MiB")
            content = storage.read(path) or b""
            self._seen[path] = info
            model = load_model(path, content, self._settings)
            self._check(path, model)
            if old := self._models.get(path):
                self._pinned_models |= {(path, key): old for key in old.keys if key in pinned}
            self._models[path] = model
            self._errors.pop(path, None)
            self.load_count += 1
        except (InputError, OSError) as error:
            self._errors[path] = error_message(error)

    def get(self, publisher: str | None, pin: str | None = None) -> Model | None:
        """Looks only in memory, so `publisher` may be untrusted. No edit ends a `pin`."""
        path = self.path
        if self.is_folder:
            stems = () if publisher is None else (file_stem(publisher), publisher)
            path = next((p for s in stems if (p := f"{self.path}/{s}.json") in self._models), "")
        model = self._models.get(path)
        if model and pin and pin not in model.keys:
            return self._pinned_models.get((path, pin), model)
        return model

    def publishers(self) -> list[str]:
        """Those that a folder of models names."""
        stems = [path[len(self.path) + 1 : -5] for path in [*self._models] if self.is_folder]
        return [name if file_stem(name := unquote(stem)) == stem else stem for stem in stems]

    @property
    def algorithms(self) -> Collection[str]:
        return {n: 1 for model in [*self._models.values()] for n in model.names}

    @property
    def group_counts(self) -> set[int]:
        return {len(model.names) for model in [*self._models.values()]}

    def warnings(self) -> Iterator[str]:
        for path, model in sorted(self._models.items()):
            yield from (f"{path} {warning}" for warning in model.warnings)
