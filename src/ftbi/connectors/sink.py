"""The interface of a stream's sink."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Protocol

from ..runtime.checkpoints import CheckpointStore
from ..schemas.errors import InputError
from ..schemas.outputs import Output
from ..schemas.records import Json
from ..schemas.status import ReaderStatus, Statuses


def fenced(address: str) -> InputError:
    return InputError(f"another stream has started on {address}, so this one stops")


class Sink(CheckpointStore, Protocol):
    def lock(self) -> AbstractContextManager[object]:
        """Exclude other commands, where the sink has locks."""
        ...

    def take_over(self, config: Json) -> str:
        """Prepare for this stream, and fence off any other. Returns the new owner's token."""
        ...

    def read_selection(self, key: str) -> Json | None: ...

    def write(self, outputs: Sequence[Output]) -> None: ...

    def read_statuses(self) -> Statuses: ...

    def write_statuses(self, statuses: Sequence[ReaderStatus]) -> None: ...
