"""The DoFns that write a stream's outputs. They need no shuffle, which the local runner lacks."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

import apache_beam as beam
from msgspec.structs import replace

from ..connectors.addresses import in_bucket, open_selections, open_sink
from ..connectors.kafka.sink import JAVA_PARTITIONER
from ..connectors.results.selections import SelectionReader
from ..connectors.results.sinks.throttle import SelectionThrottle
from ..connectors.sink import Sink
from ..connectors.status import StatusWriter
from ..monitoring.health import HEALTH
from ..prebid.updater import FloorsUpdater
from ..runtime.changelog import StateChanges
from ..runtime.checkpoints import Barrier, Checkpointer, StatusMarker, WriteAhead
from ..runtime.migrations.position import is_rereading
from ..schemas.outputs import Output, Rejections, Selections
from ..schemas.records import Json, Selection
from ..schemas.segments import key_of
from ..schemas.status import ReaderStatus

_MAX_BUFFERED = 10_000

OnSelections = Callable[[list[Selection]], None]


@dataclass(frozen=True)
class Destination:
    address: str
    owner: str = ""
    kafka_config: str | None = None
    partitioner: str = JAVA_PARTITIONER
    floors: FloorsUpdater | None = None

    def open(self) -> Sink:
        return open_sink(self.address, self.kafka_config, self.partitioner)

    def results(self) -> SelectionReader:
        return open_selections(self.address, self.kafka_config)


class _Publisher(NamedTuple):
    user: beam.DoFn
    floors: FloorsUpdater
    stack: ExitStack


# A worker gives a bundle to any instance of the DoFn, so they share the publisher, by job.
# The last to use it stops it.
_PUBLISHERS: dict[float, _Publisher] = {}
_PUBLISHERS_LOCK = threading.Lock()


class WriteStreamFn(beam.DoFn):
    """A bundle's outputs are in the sink before it finishes, and so before a runner's checkpoint.

    With `may_rewind`, the source may replay old rows, so a selection that is older than the
    stored one is dropped.
    """

    def __init__(self, destination: Destination, may_rewind: bool = True) -> None:
        self._to, self._may_rewind = destination, may_rewind
        self._job_started = time.time()

    def setup(self) -> None:
        self._sink = self._to.open()
        self._status_writer = StatusWriter(self._sink, self._job_started)

    def start_bundle(self) -> None:
        self._outputs: list[Output] = []
        self._selections: dict[str, Selection] = {}
        self._statuses: list[ReaderStatus] = []

    def process(self, element: Any) -> None:  # type: ignore[override]
        if isinstance(element, Selections):
            self._selections |= {key_of(record): record for record in element.records}
        elif isinstance(element, StatusMarker):
            self._statuses.append(element.status)
        else:
            self._outputs.append(element)
        if len(self._outputs) >= _MAX_BUFFERED:
            self._flush()

    def finish_bundle(self) -> None:
        self._flush()

    def _flush(self) -> None:
        selections = list(filter(self._is_current, self._selections.values()))
        if (due := self._on_selections(selections)) or self._outputs:
            self._sink.check_owner(self._to.owner)
            self._sink.write([Selections(due), *self._outputs])
            HEALTH.record_outputs(self._outputs)
        if self._statuses:  # Last, as a status says that all before it has been written.
            self._sink.check_owner(self._to.owner)
            self._status_writer.write(self._statuses)
        self._outputs, self._selections, self._statuses = [], {}, []

    def _is_current(self, selection: Selection) -> bool:
        stored = self._may_rewind and self._sink.read_selection(key_of(selection))
        return not stored or any(
            selection[name] >= datetime.fromisoformat(stored[name])
            for name in ("timestamp", "settled")
        )

    def _on_selections(self, selections: list[Selection]) -> list[Selection]:
        """Returns those to write now."""
        return selections


class WriteAndPublishFn(WriteStreamFn):
    """For a cluster. One key's statuses reach one worker, which runs the floors publisher.

    The publisher follows the results that all the workers write, so it needs no auctions.
    """

    def process(self, element: Any) -> None:
        if self._to.floors and isinstance(element, StatusMarker) and element.status.is_first:
            problems = [f"the floors are behind: {why}" for why in self._floors_problems()]
            status = replace(element.status, problems=[*element.status.problems, *problems])
            element = StatusMarker(status)
        super().process(element)

    def _floors_problems(self) -> list[str]:
        """Starts the publisher, unless this process has it already."""
        to = self._to
        assert to.floors
        with _PUBLISHERS_LOCK:
            if not (running := _PUBLISHERS.get(self._job_started)):
                running = _Publisher(self, to.floors, ExitStack())
                running.stack.enter_context(to.floors.in_background(to.results(), follow=True))
            _PUBLISHERS[self._job_started] = running._replace(user=self)
        return running.floors.problems()

    def teardown(self) -> None:
        with _PUBLISHERS_LOCK:
            if (running := _PUBLISHERS.get(self._job_started)) and running.user is self:
                _PUBLISHERS.pop(self._job_started).stack.close()


class WriteAndCheckpointFn(WriteStreamFn):
    """For the in-process runner. It also commits the state changes, at each barrier."""

    def __init__(self, destination: Destination, bookmark: Json, show: OnSelections) -> None:
        super().__init__(destination, is_rereading(bookmark))
        self._bookmark, self._show = bookmark, show

    def setup(self) -> None:
        super().setup()
        self._checkpointer = Checkpointer(self._sink, self._bookmark)
        self._listeners, self._background = [self._show], ExitStack()
        # On a cluster, a key's selections pass through many instances, so none may hold any back.
        self._throttle = SelectionThrottle() if in_bucket(self._to.address) else None
        if self._to.floors:  # In the background, so that a pin takes effect with no auctions.
            updating = self._to.floors.in_background(self._to.results())
            self._listeners.append(self._background.enter_context(updating))

    def process(self, element: Any) -> None:
        if isinstance(element, StateChanges):
            self._checkpointer.apply(element)
        elif isinstance(element, WriteAhead):
            self._checkpointer.write_ahead(element)
            if element.rejected:
                super().process(Rejections(element.rejected))
        elif isinstance(element, Barrier):
            self._flush()
            self._checkpointer.commit(element)
        else:
            super().process(element)

    def teardown(self) -> None:
        self._background.close()

    def _on_selections(self, selections: list[Selection]) -> list[Selection]:
        for listener in self._listeners if selections else ():
            listener(selections)
        if not self._throttle:
            return selections
        return self._throttle.due(selections, may_hold=not any(s.stopped for s in self._statuses))
