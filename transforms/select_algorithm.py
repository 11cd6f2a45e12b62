"""The public PTransform."""

import uuid
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsSingleton, TaggedOutput
from apache_beam.transforms.window import GlobalWindows

from ..engine.clocks import BatchClock, RunnerClock
from ..engine.gathering import Gatherer
from ..formats.block import Block
from ..formats.checking import check
from ..formats.conventions import Conventions
from ..formats.notes import Notes
from ..formats.options import ReadOptions
from ..formats.tables import is_table, record_blocks, table_block
from ..schemas.outputs import KINDS, Output, Rejections
from ..schemas.settings import MICROSECOND, Settings
from .selecting import SelectFn
from .tags import CHUNKS, NOT_AUCTIONS

_RECORDS_AT_ONCE = 20_000
_ON_TIME = timedelta(0)


class _ChunkFn(beam.DoFn):
    """Gives keyed chunks, Rejections and Notes."""

    def __init__(self, settings: Settings) -> None:
        self._options = ReadOptions.of(settings)

    def start_bundle(self) -> None:
        self._source, self._count = f"bundle {uuid.uuid4().hex}", 0
        self._records: list[object] = []
        self._gatherer, self._stamp = Gatherer(), None

    def process(self, element: Any, stamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:  # type: ignore[override]
        self._stamp = stamp if self._stamp is None else min(stamp, self._stamp)
        if is_table(element):
            yield from self._take_records()
            yield from self._take(
                [table_block(self._source, element, self._count + 1, self._options)]
            )
        else:
            self._records.append(element)
            if len(self._records) >= _RECORDS_AT_ONCE:
                yield from self._take_records()

    def finish_bundle(self) -> Iterator[Any]:  # type: ignore[override]
        rest = list(self._take_records())
        rest += [(name, chunk.to_bytes()) for name, chunk in self._gatherer.drain()]
        for output in rest:
            yield GlobalWindows.windowed_value(output, self._stamp)  # type: ignore

    def _take_records(self) -> Iterator[object]:
        records, self._records = self._records, []
        return self._take(record_blocks(self._source, records, self._count + 1, self._options))

    def _take(self, blocks: Iterable[Block]) -> Iterator[object]:
        for block in blocks:
            checked = check(block, self._options, Conventions(self._options))
            self._count += checked.notes.rows_read
            for auctions in checked.by_currency():
                for name, chunk in self._gatherer.add(auctions):
                    yield name, chunk.to_bytes()
            yield checked.notes
            if checked.rejected:
                yield Rejections(checked.rejected)


def _route(element: Any) -> Any:
    return element if isinstance(element, tuple) else TaggedOutput(NOT_AUCTIONS, element)


def _tagged_records(output: Any, _checked: Any = None) -> Iterator[Any]:
    if isinstance(output, Output):
        for record in output.records:
            yield TaggedOutput(output.kind, record)


class _CheckWhole(beam.PTransform):
    def expand(self, input_or_inputs: Any) -> Any:
        return (
            input_or_inputs
            | "Notes" >> beam.Filter(lambda element: isinstance(element, Notes))
            | "Add up" >> beam.CombineGlobally(Notes.total)
            | "Refuse" >> beam.Map(lambda notes: notes.refuse_if_unusable())
        )


class SelectAlgorithm(beam.PTransform):
    """Choose an algorithm for every auction, by publisher.

    The input holds auctions with the columns of a log: dicts, named tuples or `beam.Row`s, or for
    speed Arrow tables or data frames. The result maps "decisions", "lift", "selection" and
    "rejected" to PCollections of dicts.

    An unbounded input's watermark must follow the auctions' timestamps. An auction is learned once
    the watermark is `lateness` past it.
    """

    def __init__(self, settings: Settings | None = None, lateness: timedelta = _ON_TIME) -> None:
        super().__init__()
        self._settings, self._lateness = settings or Settings(), lateness // MICROSECOND

    def expand(self, input_or_inputs: Any) -> Any:
        """Users' savepoints know Select by its label and its place: change nothing up to it."""
        bounded = input_or_inputs.is_bounded
        clock = BatchClock() if bounded else RunnerClock(self._lateness)
        chunks, rest = (
            input_or_inputs
            | "One window" >> beam.WindowInto(GlobalWindows())
            | "Chunk" >> beam.ParDo(_ChunkFn(self._settings))
            | "Route" >> beam.Map(_route).with_outputs(NOT_AUCTIONS, main=CHUNKS)
        )
        chunks.element_type = beam.typehints.KV[str, bytes]
        selected = chunks | "Select" >> beam.ParDo(SelectFn(self._settings, clock))
        # As a side input, the check holds every record back until the whole batch has passed it.
        after = [AsSingleton(rest | "Check" >> _CheckWhole())] if bounded else []
        records = (
            (selected, rest)
            | "Join" >> beam.Flatten()
            | "Records" >> beam.FlatMap(_tagged_records, *after).with_outputs(*KINDS)
        )
        return {kind: records[kind] for kind in KINDS}
