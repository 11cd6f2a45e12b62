"""What a folder and Kafka have in common as a stream's sink."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Protocol, TypedDict

from ..schemas.errors import InputError
from ..schemas.outputs import Output
from ..schemas.records import Json


class Segment(TypedDict):
    """A part of a snapshot, and where it is."""

    name: str
    size: int
    checksum: int
    offset: int
    """Of its first message, in Kafka."""


def taken_over(address: str) -> InputError:
    return InputError(f"another stream has started on {address}, so this one stops")


class Sink(Protocol):
    """Whatever writes is safely stored when it returns, and waits for as long as that takes."""

    def claimed(self) -> AbstractContextManager[object]:
        """Keep other commands out, where the sink has a lock."""
        ...

    def take_over(self, facts: Json) -> str:
        """Make it ready for a stream with these facts. Gives the name that it is then owned by."""
        ...

    def check_owner(self, owner: str) -> None:
        """Raise if another stream has taken it over since."""

    def bookmark(self) -> Json | None: ...

    def keep(self, bookmark: Json) -> None: ...

    def save_segment(self, name: str, data: bytes) -> int:
        """Gives the segment's offset."""
        ...

    def load_segments(self, segments: Sequence[Segment]) -> Iterable[bytes]: ...

    def drop_segments_but(self, segments: Sequence[Segment]) -> None: ...

    def standing_selection(self, publisher: str) -> Json | None: ...

    def write(self, outputs: Sequence[Output]) -> None: ...
