"""Write a batch's outputs."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from ..connectors.results.writer import ResultWriter, WriteResult


class _WriteFn(beam.DoFn):
    def __init__(self, folder: str) -> None:
        self._folder = folder

    def start_bundle(self) -> None:
        self._writer = ResultWriter(self._folder)

    def process(self, element: Any, *_prepared: Any) -> None:  # type: ignore[override]
        self._writer.add(element)

    def finish_bundle(self) -> Iterator[Any]:  # type: ignore[override]
        self._writer.close()
        yield GlobalWindows.windowed_value(self._writer.result)


class WriteOutputs(beam.PTransform):
    """From a tuple of PCollections of what a ResultWriter takes, to one WriteResult for all.

    Nothing is written until the side inputs in `after` are ready.
    """

    def __init__(self, folder: str, *after: object) -> None:
        super().__init__()
        self._folder, self._after = folder, after

    def expand(self, input_or_inputs: Any) -> Any:
        results = [
            outputs | f"Write {n}" >> beam.ParDo(_WriteFn(self._folder), *self._after)
            for n, outputs in enumerate(input_or_inputs)
        ]
        joined = results | beam.Flatten() if len(results) > 1 else results[0]
        return joined | "Add up" >> beam.CombineGlobally(WriteResult.total).without_defaults()
