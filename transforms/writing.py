"""Write a batch's outputs, and last of all a receipt that lists the files that count.

A bundle that fails leaves files too, but its names never reach the receipt.
"""

import json
import uuid
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems
from apache_beam.transforms.window import GlobalWindows

from ..formats.block import Notes
from ..reports.folder import PREFIX
from .parts import SUFFIXES, Part
from .publisher import REJECTED, Output
from .reading import NOTES

RECEIPT = "receipt.json"


def create(folder: str, name: str) -> Any:
    path = FileSystems.join(folder, name)
    return FileSystems.create(path, compression_type=CompressionTypes.UNCOMPRESSED)


class WriteFn(beam.DoFn):
    """From Outputs to notes: those that it was given, its files and its rejections."""

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def start_bundle(self) -> None:
        self._parts: dict[str, Part] = {}
        self._streams: list[Any] = []
        self._notes = Notes()

    def process(self, element: Output) -> None:  # type: ignore[override]
        tag, payload = element
        if tag == NOTES:
            self._notes.update(payload)
        elif tag in SUFFIXES:
            if tag not in self._parts:
                name = f"{tag}/{PREFIX}{uuid.uuid4().hex}{SUFFIXES[tag]}"
                self._streams.append(create(self._folder, name))
                self._parts[tag] = Part(tag, self._streams[-1])
                self._notes["file", name] = 1
            self._parts[tag].add(payload)
            if tag == REJECTED:
                self._notes.update(("rejected", row["reason"]) for row in payload)

    def finish_bundle(self) -> Iterator[Any]:  # type: ignore[override]
        for part, stream in zip(self._parts.values(), self._streams, strict=True):
            part.finish()
            stream.close()
        yield GlobalWindows.windowed_value(dict(self._notes))


def add_up(many: Iterable[dict]) -> dict:
    total = Notes()
    for notes in many:
        total.update(notes)
    return dict(total)


def write_receipt(notes: dict, folder: str) -> None:
    with create(folder, RECEIPT) as stream:
        stream.write(json.dumps([[*key, value] for key, value in notes.items()]).encode())
