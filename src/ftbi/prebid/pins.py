"""The file of `--pin`, reloaded when it changes. A broken edit leaves the last good pins."""

import json
import os
from collections.abc import Collection, Mapping
from contextlib import suppress

from ..connectors import storage
from ..connectors.storage import is_remote
from ..schemas.errors import InputError, error_message
from ..schemas.names import normalize_name, printable

WILDCARD = "*"


class PinFile:
    """Maps a publisher, or `*`, to the algorithm that gets all its traffic. It need not exist."""

    def __init__(self, path: str | None, algorithms: Collection[str]) -> None:
        self.path = path
        self.pinned: dict[str, str] = {}
        self.problems: list[str] = []
        self.exists = False
        self.refresh(algorithms)

    def restore(self, pins: Mapping[str | None, str]) -> None:
        """Sets the last good pins. The one for None is the wildcard's."""
        own = {name: pin for name, pin in pins.items() if name and pin != pins.get(None)}
        self.pinned = own | ({WILDCARD: pins[None]} if None in pins else {})

    def modified(self) -> int | None:
        with suppress(InputError, OSError):
            if self.path and (info := storage.info(self.path)):
                return int(info.modified)
        return None

    def get(self, publisher: str | None) -> str | None:
        pinned = self.pinned
        return pinned.get(publisher or WILDCARD) or pinned.get(WILDCARD)

    def refresh(self, algorithms: Collection[str]) -> None:
        if self.path is None:
            return
        try:
            content = storage.read(self.path)
            if not is_remote(self.path) and not os.path.isdir(os.path.dirname(self.path)):
                raise InputError(f"{self.path}: its folder does not exist")
            self.pinned = {} if content is None else self._parse(content, algorithms)
            self.problems, self.exists = [], content is not None
        except (InputError, OSError) as error:
            self.problems = [error_message(error)]

    def _parse(self, content: bytes, algorithms: Collection[str]) -> dict[str, str]:
        first = next(iter(algorithms), "a1")
        example = f'as in {{"*": "{first}"}}'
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
        known = {*map(str.lower, algorithms), *self.pinned.values()}
        for publisher, algorithm in pins.items():
            if not isinstance(algorithm, str) or algorithm.strip().lower() not in known:
                pin = f"{printable(publisher, 80)} to {printable(str(algorithm), 80)}"
                raise InputError(f"{self.path} pins {pin}, which is not in {', '.join(algorithms)}")
        names = (normalize_name(name.encode(errors="replace").decode()) for name in pins)
        return {n: pin.strip().lower() for n, pin in zip(names, pins.values(), strict=True) if n}
