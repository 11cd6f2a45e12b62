"""Read log files into keyed chunks."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.metrics.metric import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindows

from ..connectors.storage import Storage
from ..engine.gathering import Gatherer
from ..formats.log_files import Piece, read_file
from ..formats.options import ReadOptions
from ..schemas import progress
from ..schemas.outputs import Rejections
from .tags import NOT_AUCTIONS


class ReadFn(beam.DoFn):
    """Its other output has Rejections and Notes."""

    def __init__(self, storage: Storage, options: ReadOptions) -> None:
        self._storage, self._options = storage, options
        self._read = Metrics.counter("ftbi", "rows_read")
        self._rejected = Metrics.counter("ftbi", "rows_rejected")

    def start_bundle(self) -> None:
        self._gatherer = Gatherer()

    def process(self, element: tuple[str, Piece]) -> Iterator[Any]:  # type: ignore[override]
        path, piece = element
        for checked in read_file(path, self._storage.open, self._options, piece):
            self._read.inc(checked.notes.rows_read)
            self._rejected.inc(len(checked.rejected))
            progress.tell("read", checked.notes.rows_read)
            yield TaggedOutput(NOT_AUCTIONS, checked.notes)
            if checked.rejected:
                yield TaggedOutput(NOT_AUCTIONS, Rejections(checked.rejected))
            if checked.auctions:
                for publisher, chunk in self._gatherer.add(checked.auctions):
                    yield publisher, chunk.to_bytes()

    def finish_bundle(self) -> Iterator[Any]:  # type: ignore[override]
        for publisher, chunk in self._gatherer.drain():
            yield GlobalWindows.windowed_value((publisher, chunk.to_bytes()))
