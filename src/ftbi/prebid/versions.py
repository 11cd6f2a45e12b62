"""One version of a floors file, as it is served."""

import json
from typing import NamedTuple

from ..connectors.floors_history.legacy import usable_timestamp
from ..connectors.floors_history.segments import digest_of
from ..formats.prebid.shares import parse_floors
from .models import Model
from .weights import Weights

Owner = str | None
"""Whose floors file it is: a publisher's or a segment's key, or None for the shared file."""
Inputs = tuple[Model, Weights]


class FloorsVersion(NamedTuple):
    timestamp: int
    parts: tuple[bytes, ...]
    """Most parts are shared with the model, so 10,000 publishers do not hold 10,000 copies."""
    etag: str
    weights: dict[str, int]
    """Keyed by the algorithm's name in lower case."""
    inputs: Inputs | None = None
    """What it was rendered from, if that is known."""

    @classmethod
    def render(cls, model: Model, weights: Weights, timestamp: int) -> "FloorsVersion":
        parts = model.render(weights, timestamp)
        by_key = {key: weight for key, weight in zip(model.keys, weights, strict=True) if weight}
        return cls(timestamp, parts, f'"{digest_of(b"".join(parts))}"', by_key, (model, weights))

    @classmethod
    def parse(cls, content: bytes | None) -> "FloorsVersion | None":
        """Returns None unless it is a floors file with a usable timestamp."""
        if not content or not (file := parse_floors(content)):
            return None
        if not (timestamp := usable_timestamp(file)):
            return None
        weights = {group.model.lower(): int(group.weight) for group in file.groups}
        return cls(timestamp, (content,), f'"{digest_of(content)}"', weights)

    @property
    def content(self) -> bytes:
        return b"".join(self.parts)

    @property
    def pin(self) -> str | None:
        """The algorithm that has all the traffic, if one has."""
        return next(iter(self.weights)) if len(self.weights) == 1 else None

    def is_equivalent(self, other: "FloorsVersion") -> bool:
        """An earlier release may have formatted the same data differently."""
        return self.etag == other.etag or json.loads(self.content) == json.loads(other.content)

    def attributed_to(self, model: Model) -> "FloorsVersion":
        """Sets `inputs`, if `model` gives this file with its weights."""
        if self.inputs and self.inputs[0] is model:
            return self
        weights = tuple(self.weights.get(key, 0) for key in model.keys)
        if not any(weights) or not self.is_equivalent(
            same := self.render(model, weights, self.timestamp)
        ):
            return self
        return same if same.etag == self.etag else self._replace(inputs=same.inputs)
