"""A limit on a reader's publishers, so that made-up names cannot grow a stream's state for ever."""

import base64
import hashlib

import numpy as np

from ..formats.publisher_list import PublisherList
from ..formats.validation.checks import CheckedBlock
from ..schemas.records import TOO_MANY_PUBLISHERS, Json

MAX_PUBLISHERS = 25_000
_KEY, _DIGEST_CHARACTERS = "publishers", 8


def _digest(name: str) -> str:
    data = name.encode(errors="backslashreplace")
    return base64.b64encode(hashlib.blake2b(data, digest_size=6).digest()).decode()


class PublisherLimit:
    """The first publishers keep their places, also through a restart: the position has them."""

    def __init__(self, position: Json, listed: PublisherList | None) -> None:
        self._position, self._listed, saved = position, listed, position.get(_KEY, "")
        starts = range(0, len(saved), _DIGEST_CHARACTERS)
        self._digests = {saved[at : at + _DIGEST_CHARACTERS] for at in starts}
        self._admitted: set[str] = set()

    def enforce(self, checked: CheckedBlock) -> bool:
        """Rejects the rows of publishers beyond the limit. Returns whether there were any."""
        if not (auctions := checked.auctions) or self._admitted.issuperset(auctions.publishers):
            return False
        added, refused = list[str](), list[int]()
        for index in np.unique(auctions.groups[checked.usable]).tolist():
            if (name := auctions.publishers[index]) in self._admitted:
                continue
            is_named = self._listed and self._listed.names(name)
            if not is_named and (digest := _digest(name)) not in self._digests:
                if len(self._digests) >= MAX_PUBLISHERS:
                    refused.append(index)
                    continue
                self._digests.add(digest)
                added.append(digest)
            self._admitted.add(name)
        if added:
            self._position[_KEY] = self._position.get(_KEY, "") + "".join(added)
        checked.reject(np.isin(auctions.groups, refused), TOO_MANY_PUBLISHERS)
        return bool(refused)
