"""The DoFn that writes a stream's outputs. It needs no shuffle, which the local engine lacks."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import apache_beam as beam

from ...reports.floors import Floors
from ...schemas.records import Record
from ..publisher import SELECTION, Output
from .folder_sink import FolderSink
from .following import LOCAL_RUNS
from .kafka_clients import is_kafka
from .kafka_sink import KafkaSink

_MOST_HELD = 10_000


@dataclass(frozen=True)
class Destination:
    address: str
    kafka_config: str | None = None
    floors: tuple[Path, Path, float, tuple[str, ...]] | None = None
    """The arguments of Floors."""

    def open(self) -> FolderSink | KafkaSink:
        if is_kafka(self.address):
            return KafkaSink(self.address, self.kafka_config)
        return FolderSink(self.address)


class SinkFn(beam.DoFn):
    """All of a bundle is in the sink before it ends, and so before a checkpoint passes it."""

    def __init__(self, destination: Destination, local_run: str | None) -> None:
        self._destination, self._local_run = destination, local_run

    def setup(self) -> None:
        self._sink = self._destination.open()
        self._floors = Floors(*self._destination.floors) if self._destination.floors else None

    def start_bundle(self) -> None:
        self._outputs: list[Output] = []
        self._selections: dict[str, Record] = {}

    def process(self, element: Output) -> None:  # type: ignore[override]
        tag, payload = element
        if tag == SELECTION:
            self._selections[payload["publisher"]] = payload
        else:
            self._outputs.append(element)
        if len(self._outputs) >= _MOST_HELD:
            self.finish_bundle()

    def _is_news(self, selection: Record) -> bool:
        """A stream that reads its source again must not take the servers back in time with it."""
        standing = self._sink.standing_selection(selection["publisher"])
        return standing is None or any(
            selection[time] >= datetime.fromisoformat(standing[time])
            for time in ("timestamp", "settled")
        )

    def finish_bundle(self) -> None:
        selections = list(filter(self._is_news, self._selections.values()))
        if selections or self._outputs:
            self._sink.write([*((SELECTION, record) for record in selections), *self._outputs])
        if self._floors:
            for record in selections:
                self._floors.keep_current(record["publisher"], record["algorithm"])
        if self._local_run:
            LOCAL_RUNS[self._local_run].show(selections)
        self.start_bundle()
