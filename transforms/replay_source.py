"""Read log files into keyed chunks."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.metrics.metric import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindows

from ..connectors import storage
from ..formats.files.format import Piece
from ..formats.log_files import read_file
from ..formats.options import ReadOptions
from ..monitoring import progress
from ..runtime.batching import Batcher
from ..schemas.outputs import Rejections
from .tags import NOT_AUCTIONS


class ReadFn(beam.DoFn):
    """From a piece of a file to keyed chunks. Its other output has Rejections and ReadStats."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._read = Metrics.counter("ftbi", "rows_read")
        self._rejected = Metrics.counter("ftbi", "rows_rejected")

    def start_bundle(self) -> None:
        self._batcher = Batcher()

    def process(self, element: tuple[str, Piece]) -> Iterator[Any]:  # type: ignore[override]
        path, piece = element
        for checked in read_file(path, storage.open, self._options, piece):
            self._read.inc(checked.stats.rows_read)
            self._rejected.inc(len(checked.rejected))
            progress.report("read", checked.stats.rows_read)
            yield TaggedOutput(NOT_AUCTIONS, checked.stats)
            if checked.rejected:
                yield TaggedOutput(NOT_AUCTIONS, Rejections(checked.rejected))
            if checked.auctions:
                for publisher, chunk in self._batcher.add(checked.auctions):
                    yield publisher, chunk.to_bytes()

    def finish_bundle(self) -> Iterator[Any]:  # type: ignore[override]
        for publisher, chunk in self._batcher.drain():
            yield GlobalWindows.windowed_value((publisher, chunk.to_bytes()))
