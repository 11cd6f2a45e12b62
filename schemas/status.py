"""What a stream's reader says about itself, for whoever follows the results."""

import json
from typing import Annotated, Self

import msgspec

from .records import to_json

_Count = Annotated[int, msgspec.Meta(ge=1, le=100_000)]
_Time = Annotated[float, msgspec.Meta(ge=0, le=2**36)]


class ReadSummary(msgspec.Struct, frozen=True):
    """The fields of `SourceReader.summary`. They cover all that its position has passed."""

    warnings: list[str] = []
    passed_over: dict[str, int] = {}
    adjusted: dict[str, int] = {}


class ReaderStatus(msgspec.Struct, frozen=True, kw_only=True):
    """Times are seconds since 1970, except the watermark, which is in microseconds."""

    time: _Time
    """When the reader sent it."""
    reader: int = 0
    readers: _Count = 1
    watermark: Annotated[int, msgspec.Meta(ge=-(2**62), le=2**62)] | None = None
    problems: list[str] = []
    stopped: bool = False
    """On purpose: this is the reader's last."""
    version: str = ""
    summary: ReadSummary | None = None
    on_cluster: bool = False
    job_started: _Time = 0
    sequence: int = 0
    """It is in the reader's position, so a restore repeats it. 0 until the reader has reported."""
    running_seconds: float = 0
    keys_sent: _Count = 1
    """It was sent to the stateful step under this many keys, numbered from 0."""
    keys: Annotated[tuple[int, ...], msgspec.Meta(min_length=1)] = (0,)
    """Those that reached one writer. Only key 0 carries the problems and the summary."""

    @property
    def name(self) -> str:
        """A record replaces the one with the same name."""
        return f"{self.reader}-{self.keys[0]}"

    @property
    def is_first(self) -> bool:
        """Reader 0's, under key 0. In a job, one writer gets all of these."""
        return self.reader == 0 and self.keys[0] == 0

    def to_json(self) -> bytes:
        return to_json(msgspec.to_builtins(self))

    @classmethod
    def from_json(cls, text: bytes) -> Self | None:
        """None if it is damaged."""
        try:
            return msgspec.convert(json.loads(text), cls)
        except (ValueError, RecursionError, msgspec.ValidationError):
            return None


Statuses = dict[str, ReaderStatus | None]
"""The latest record in each place, or None where that is damaged."""
