"""The files of `--models`, reloaded when they change. A broken edit leaves the last good model."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import unquote

from ..connectors import storage
from ..connectors.storage import FileInfo, is_remote
from ..connectors.storage.object_store import MAX_CONNECTIONS
from ..formats.totals.key_values import name_warnings
from ..monitoring.logs import log
from ..schemas.errors import InputError, error_message
from ..schemas.names import file_stem
from ..schemas.segments import publisher_of
from ..schemas.settings import Settings
from .models import Model, load_model
from .versions import FloorsVersion, Owner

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

    def restore(self, recorded: Mapping[Owner, FloorsVersion]) -> None:
        """Takes the last good models from the versions that were last recorded.

        Raises InputError if a problem leaves no model where one is needed.
        """
        restored: dict[str, Model] = {}
        for owner, version in sorted(recorded.items(), key=lambda item: item[1].timestamp):
            paths = (p for p in self._paths(owner) if p in self._errors or p in self._models)
            if version.inputs and (path := next(paths, None)):
                restored[path] = version.inputs[0]
                if version.pin:
                    self._pinned_models[path, version.pin] = version.inputs[0]
        for path in restored.keys() & self._errors.keys():
            try:
                self._models[path] = self._parse(path, restored[path].template())
            except InputError:
                raise InputError(self._errors[path]) from None
        if self.problems and not (recorded and self._models):
            raise InputError(self.problems[0])

    def forget_file_times(self) -> None:
        """So that the next `refresh` reads even a file that kept its size and time."""
        self._seen = {}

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
        changed = [path for path, info in files.items() if self._seen.get(path) != info]
        # A command reports `warnings` only as it starts, so those that an edit adds are logged.
        is_edit = bool(changed and self._models)
        reported = self._name_warnings() if is_edit else []
        with ThreadPoolExecutor(MAX_CONNECTIONS) as pool:
            each = pool.map if is_remote(self.path) else map
            list(each(lambda path: self._load(path, files[path], pinned), changed))
        if is_edit:
            for warning in sorted({*self._name_warnings()}.difference(reported)):
                log.warning("%s", warning)
        errors = [error for path, error in sorted(self._errors.items()) if path in files]
        missing = [f"{path} is missing" for path in sorted(self._models.keys() - files.keys())]
        self.problems = errors + missing

    def _load(self, path: str, info: FileInfo, pinned: Collection[str]) -> None:
        try:
            if info.size > _MAX_FILE_BYTES:
                raise InputError(f"{path} is larger than {_MAX_FILE_BYTES >> 20} MiB")
            content = storage.read(path) or b""
            self._seen[path] = info
            model = self._parse(path, content)
            if old := self._models.get(path):
                self._pinned_models.update({(path, k): old for k in old.keys if k in pinned})
            self._models[path] = model
            self._errors.pop(path, None)
            self.load_count += 1
        except (InputError, OSError) as error:
            self._errors[path] = error_message(error)

    def _parse(self, path: str, content: bytes) -> Model:
        self._check(path, model := load_model(path, content, self._settings))
        return model

    def _paths(self, key: str | None) -> list[str]:
        if not self.is_folder:
            return [self.path]
        name = key and publisher_of(key)
        stems = () if name is None else (file_stem(name), name)
        return [f"{self.path}/{stem}.json" for stem in stems]

    def get(self, key: str | None, pin: str | None = None) -> Model | None:
        """Looks only in memory, so `key` may be untrusted. No edit ends a `pin`."""
        path = next((path for path in self._paths(key) if path in self._models), "")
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
        yield from self._name_warnings()

    def _name_warnings(self) -> list[str]:
        """Of all the files together, as publishers share their names and Ad Manager's key."""
        return [f"{self.path} {warning}" for warning in name_warnings(self.algorithms)]
