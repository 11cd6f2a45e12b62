"""The DoFn that writes a stream's outputs. It needs no shuffle, which the local engine lacks."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import apache_beam as beam

from ..connectors.addresses import open_sink
from ..connectors.health import HEALTH
from ..connectors.kafka.sink import JAVAS_PARTITIONER
from ..connectors.readers import LOCAL_RUNS
from ..prebid.keeping import Keeper
from ..schemas.outputs import Output, Selections
from ..schemas.records import Selection

_MOST_HELD = 10_000


@dataclass(frozen=True)
class Destination:
    address: str
    owner: str = ""
    kafka_config: str | None = None
    partitioner: str = JAVAS_PARTITIONER
    floors: Keeper | None = None


class SinkFn(beam.DoFn):
    """All of a bundle is in the sink before it ends, and so before a checkpoint passes it."""

    def __init__(self, destination: Destination, local_run: str | None) -> None:
        self._to, self._local_run = destination, local_run

    def setup(self) -> None:
        to, self._local = self._to, LOCAL_RUNS[self._local_run] if self._local_run else None
        if self._local:
            self._sink, self._may_go_back = (
                self._local.snapshots.sink,
                self._local.snapshots.rereads,
            )
        else:
            self._sink, self._may_go_back = (
                open_sink(to.address, to.kafka_config, to.partitioner),
                True,
            )

    def start_bundle(self) -> None:
        self._outputs: list[Output] = []
        self._selections: dict[str, Selection] = {}
        self._elements = 0

    def process(self, element: Any) -> None:  # type: ignore[override]
        self._elements += 1
        if isinstance(element, Selections):
            self._selections |= {record["publisher"]: record for record in element.records}
        else:
            self._outputs.append(element)
        if len(self._outputs) >= _MOST_HELD:
            self.finish_bundle()

    def _is_news(self, selection: Selection) -> bool:
        """A stream that reads its source again must not take the servers back in time with it."""
        standing = self._may_go_back and self._sink.standing_selection(selection["publisher"])
        return not standing or any(
            selection[time] >= datetime.fromisoformat(standing[time])
            for time in ("timestamp", "settled")
        )

    def finish_bundle(self) -> None:
        selections = list(filter(self._is_news, self._selections.values()))
        if selections or self._outputs:
            self._sink.check_owner(self._to.owner)
            self._sink.write([Selections(selections), *self._outputs])
            HEALTH.wrote(self._outputs)
        if self._to.floors and selections:
            self._to.floors.keep_current(selections)
        if self._local:
            self._local.steps.handled(self._elements)
            self._local.show(selections)
        self.start_bundle()
