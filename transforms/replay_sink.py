"""Write a batch's outputs."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from ..connectors.results.writer import ResultWriter
from ..learners.policy import policy_named
from ..schemas.outputs import Selections
from ..schemas.settings import Settings


class WriteFn(beam.DoFn):
    """From Outputs and ReadStats to a WriteResult for each bundle."""

    def __init__(self, folder: str, settings: Settings) -> None:
        self._folder = folder
        self._keeps_selections = policy_named(settings.policy).records_selection

    def start_bundle(self) -> None:
        self._writer = ResultWriter(self._folder)

    def process(self, element: Any) -> None:  # type: ignore[override]
        # Under most policies a selection says nothing that the last lift record does not.
        if self._keeps_selections or not isinstance(element, Selections):
            self._writer.add(element)

    def finish_bundle(self) -> Iterator[Any]:  # type: ignore[override]
        self._writer.close()
        yield GlobalWindows.windowed_value(self._writer.result)
