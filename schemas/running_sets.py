"""The algorithms that could be drawn for an auction of a split, and how names are matched."""

import hashlib
import json
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .settings import MAX_ALGORITHMS, Aliases


class RunningSet(NamedTuple):
    names: tuple[str, ...]
    """The incumbent is the first. A set of one is a pin."""
    rules: tuple[int, ...] = ()
    """A checksum of each one's floors, where the set comes from a floors file."""

    @property
    def is_pin(self) -> bool:
        return len(self.names) == 1

    def to_bytes(self) -> bytes:
        return json.dumps(self, separators=(",", ":")).encode() if self.names else b""

    @classmethod
    def from_json(cls, fields: Sequence[Sequence]) -> "RunningSet":
        return cls(*map(tuple, fields))


@lru_cache(maxsize=1 << 14)
def name_hash(name: str) -> int:
    """Identifies an algorithm in packed rows and stored state, so it must not change."""
    digest = hashlib.blake2b(name.lower().encode(errors="replace"), digest_size=6).digest()
    return MAX_ALGORITHMS + int.from_bytes(digest)


def places_of(hashes: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The index in `names` of each hash, which must be that of one of them."""
    known = np.array([*map(name_hash, names)])
    order = known.argsort()
    return order[known[order].searchsorted(hashes)]


@lru_cache(maxsize=1 << 14)
def algorithm_name(logged: str, aliases: Aliases, named: tuple[str, ...] = ()) -> str:
    """The first alias that matches applies. Case is ignored, and `named` gives the spelling."""
    matches = (name for name, pattern in aliases if fnmatchcase(logged.lower(), pattern.lower()))
    name = next(matches, logged)
    return next((known for known in named if known.lower() == name.lower()), name)


def in_named_order(names: Sequence[str], named: Sequence[str]) -> tuple[str, ...]:
    """Those that `named` has come first, in its order."""
    return (*(name for name in named if name in names), *(n for n in names if n not in named))
