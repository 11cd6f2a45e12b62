"""Write a batch's outputs."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from ..connectors.receipt_writer import ReceiptWriter
from ..connectors.storage import Storage


class WriteFn(beam.DoFn):
    """From Outputs and Notes to a Receipt for each bundle."""

    def __init__(self, storage: Storage, folder: str) -> None:
        self._storage, self._folder = storage, folder

    def start_bundle(self) -> None:
        self._writer = ReceiptWriter(self._storage, self._folder)

    def process(self, element: Any) -> None:  # type: ignore[override]
        self._writer.add(element)

    def finish_bundle(self) -> Iterator[Any]:  # type: ignore[override]
        self._writer.close()
        yield GlobalWindows.windowed_value(self._writer.receipt)
