"""The user's models and pins, read again when they change. A broken one leaves the last good."""

import json
import os
from collections.abc import Collection, Iterator

from ..connectors.storage import Looks, Storage, is_remote
from ..schemas.errors import InputError, said
from ..schemas.names import file_stem, printable, tidy_name
from .models import MOST_MODEL_BYTES, Model, load_model

EVERYONE = "*"


class Models:
    """`path` is one file for all publishers, or a folder of <publisher>.json."""

    def __init__(self, path: str, algorithms: tuple[str, ...] | None) -> None:
        """With no `algorithms` yet, they are whatever each model names."""
        self.path, self._storage, self._algorithms = path, Storage(), algorithms
        self.is_folder = self._storage.looks(path) is None
        self._good: dict[str, Model] = {}
        self._seen: dict[str, Looks] = {}
        self._faults: dict[str, str] = {}
        self.problems: list[str] = []
        self.loads = 0
        self.refresh(algorithms)
        if self.problems:
            raise InputError(self.problems[0])

    def _listing(self) -> dict[str, Looks]:
        if not self.is_folder:
            found = {self.path: looks} if (looks := self._storage.looks(self.path)) else {}
        else:
            names = self._storage.children(self.path).items()
            found = {f"{self.path}/{n}": v for n, v in names if n.endswith(".json") and n[0] != "."}
        if not found and (is_remote(self.path) or not os.path.isdir(self.path)):
            raise InputError(f"{self.path}: no such file or folder")
        if not found:
            raise InputError(f"{self.path} has a model for no publisher; each is <publisher>.json")
        return found

    def refresh(self, algorithms: tuple[str, ...] | None) -> None:
        if algorithms != self._algorithms:
            self._algorithms, self._seen = algorithms, {}
        try:
            listing = self._listing()
        except (InputError, OSError) as error:
            self.problems = [said(error)]
            return
        for path, looks in listing.items():
            if self._seen.get(path) != looks:
                self._load(path, looks)
        gone = [f"{path} has gone" for path in sorted(self._good.keys() - listing.keys())]
        self.problems = [
            why for path, why in sorted(self._faults.items()) if path in listing
        ] + gone

    def _load(self, path: str, looks: Looks) -> None:
        try:
            if looks.size > MOST_MODEL_BYTES:
                raise InputError(f"{path} is larger than {MOST_MODEL_BYTES >> 20} MiB")
            content = self._storage.read(path) or b""
            self._seen[path] = looks
            self._good[path] = load_model(path, content, self._algorithms)
            self._faults.pop(path, None)
            self.loads += 1
        except (InputError, OSError) as error:
            self._faults[path] = said(error)

    def of(self, publisher: str | None) -> Model | None:
        """No name reaches the disk from here."""
        if not self.is_folder:
            return self._good[self.path]
        stems = () if publisher is None else (file_stem(publisher), publisher)
        return next(filter(None, (self._good.get(f"{self.path}/{s}.json") for s in stems)), None)

    @property
    def algorithms(self) -> Collection[str]:
        return self._algorithms or {n: 1 for model in [*self._good.values()] for n in model.names}

    def warnings(self) -> Iterator[str]:
        for path, model in sorted(self._good.items()):
            yield from (f"{path} {warning}" for warning in model.warnings)


class Pins:
    """Each publisher, or `*`, with the algorithm that gets all its traffic. No file is no pins."""

    def __init__(self, path: str | None, algorithms: Collection[str]) -> None:
        self.path, self._storage = path, Storage()
        self.pinned: dict[str, str] = {}
        self.problems: list[str] = []
        self.is_there = False
        self.refresh(algorithms)
        if self.problems:
            raise InputError(self.problems[0])

    def of(self, publisher: str | None) -> str | None:
        pinned = self.pinned
        return pinned.get(publisher or EVERYONE) or pinned.get(EVERYONE)

    def refresh(self, algorithms: Collection[str]) -> None:
        if self.path is None:
            return
        try:
            content = self._storage.read(self.path)
            if not is_remote(self.path) and not os.path.isdir(os.path.dirname(self.path)):
                raise InputError(f"{self.path}: its folder is not there")
            self.pinned = {} if content is None else self._parsed(content, algorithms)
            self.problems, self.is_there = [], content is not None
        except (InputError, OSError) as error:
            self.problems = [said(error)]

    def _parsed(self, content: bytes, algorithms: Collection[str]) -> dict[str, str]:
        example = f'as in {{"*": "{next(iter(algorithms))}"}}'
        try:
            pins = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{self.path} is not valid JSON ({error}); write it {example}"
            ) from None
        if not isinstance(pins, dict):
            raise InputError(
                f"{self.path} must be an object of publishers and algorithms, {example}"
            )
        known = {name.lower() for name in algorithms}
        for publisher, algorithm in pins.items():
            if not isinstance(algorithm, str) or algorithm.strip().lower() not in known:
                pin = f"{printable(publisher, 80)} to {printable(str(algorithm), 80)}"
                raise InputError(f"{self.path} pins {pin}, which is not in {', '.join(algorithms)}")
        names = (tidy_name(name.encode(errors="replace").decode()) for name in pins)
        return {n: pin.strip().lower() for n, pin in zip(names, pins.values(), strict=True) if n}
