"""The file of `--pin`, reloaded when it changes. A broken edit leaves the last good pins."""

import json
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, starmap
from typing import Any

from ..connectors import storage
from ..connectors.storage import is_remote
from ..schemas.errors import InputError, error_message
from ..schemas.names import normalize_name, printable
from ..schemas.segments import (
    key_label,
    normalize_segment,
    publisher_of,
    segment_values,
    split_key,
    state_key,
)

WILDCARD = "*"


def _valid_text(name: str) -> str:
    return name.encode(errors="replace").decode()


def _keyed(name: str, pins: Any) -> Iterator[tuple[str, Any]]:
    """A publisher's value is an algorithm, or an object with one for each segment or `*`."""
    publisher = normalize_name(_valid_text(name))
    if publisher == WILDCARD or not isinstance(pins, dict):
        pins = {WILDCARD: pins}
    for segment, pin in pins.items():
        own = None if segment == WILDCARD else normalize_segment(_valid_text(segment))
        yield state_key(publisher, own), pin


class PinFile:
    """Maps a key, or `*`, to the algorithm that gets all its traffic. It need not exist."""

    def __init__(self, path: str | None, algorithms: Collection[str]) -> None:
        self.path = path
        self.pinned: dict[str, str] = {}
        self.problems: list[str] = []
        self.exists = False
        self.refresh(algorithms)

    def restore(self, pins: Mapping[str | None, str]) -> None:
        """Sets the last good pins. The one for None is the wildcard's."""
        self.pinned = {WILDCARD: pins[None]} if None in pins else {}
        for key in sorted(filter(None, pins)):  # A publisher comes before its segments.
            if pins[key] != self.get(key):
                self.pinned[key] = pins[key]

    def modified(self) -> int | None:
        with suppress(InputError, OSError):
            if self.path and (info := storage.info(self.path)):
                return int(info.modified)
        return None

    def get(self, key: str | None) -> str | None:
        pinned, key = self.pinned, key or WILDCARD
        return pinned.get(key) or pinned.get(publisher_of(key)) or pinned.get(WILDCARD)

    def warnings(self, columns: Sequence[str]) -> Iterator[str]:
        """About pins that no auction can match, given the run's --segment columns."""
        for key in self.pinned:
            if (segment := split_key(key)[1]) is None:
                if columns and "/" in key:
                    yield (
                        f"the pin for {key} is taken for a publisher's; pin a segment as in "
                        '{"news.example": {"USA": "x1"}}'
                    )
            elif len(segment_values(segment)) != len(columns):
                named = f"a segment is named by {'|'.join(columns)}"
                yield f"the pin for {key_label(key)} matches no auction, as " + (
                    named if columns else "the run has no segments"
                )

    def unmatched_warnings(self, keys: Collection[str]) -> Iterator[str]:
        """About pins that may be misspelt, given the keys that have had an auction."""
        matched = {WILDCARD, *keys, *map(publisher_of, keys)}
        if keys and (unseen := self.pinned.keys() - matched):
            yield (
                f"{len(unseen):,} of the pins {'matches' if len(unseen) == 1 else 'match'} no "
                f"auction so far, such as the one for {key_label(min(unseen))}; spell names as the "
                "report does"
            )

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
        if isinstance(pins.get(WILDCARD), dict):
            raise InputError(f"{self.path}: * cannot have segments; pin them for each publisher")
        known = {*map(str.lower, algorithms), *self.pinned.values()}
        by_key = dict(chain.from_iterable(starmap(_keyed, pins.items())))
        for key, algorithm in by_key.items():
            if not isinstance(algorithm, str) or algorithm.strip().lower() not in known:
                pin = f"{printable(key_label(key), 80)} to {printable(str(algorithm), 80)}"
                raise InputError(f"{self.path} pins {pin}, which is not in {', '.join(algorithms)}")
        return {key: pin.strip().lower() for key, pin in by_key.items() if publisher_of(key)}
