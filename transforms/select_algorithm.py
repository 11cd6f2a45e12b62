"""The public PTransform."""

import uuid
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsSingleton, TaggedOutput
from apache_beam.transforms.window import GlobalWindows

from ..formats.options import ReadOptions
from ..formats.read_stats import ReadStats
from ..formats.tables import check_table, is_table, record_blocks
from ..formats.validation.checks import CheckedBlock, check_block
from ..formats.validation.locale_detector import LocaleDetector
from ..runtime.batching import Batcher
from ..runtime.triggers import BatchTrigger, WatermarkTrigger
from ..schemas.outputs import KINDS, Output, Rejections
from ..schemas.settings import MICROSECOND, Settings
from .select_fn import SelectFn
from .tags import CHUNKS, NOT_AUCTIONS

_MAX_BUFFERED_RECORDS = 20_000
_ON_TIME = timedelta(0)


class _ChunkFn(beam.DoFn):
    """Validates the user's elements. Emits keyed chunks, Rejections and ReadStats."""

    def __init__(self, settings: Settings) -> None:
        self._options = ReadOptions.of(settings)

    def start_bundle(self) -> None:
        self._source, self._count = f"bundle {uuid.uuid4().hex}", 0
        self._records: list[object] = []
        self._batcher, self._timestamp = Batcher(), None

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:  # type: ignore[override]
        self._timestamp = timestamp if self._timestamp is None else min(timestamp, self._timestamp)
        if is_table(element):
            yield from self._flush_records()
            yield from self._emit(
                check_table(self._source, element, self._count + 1, self._options)
            )
        else:
            self._records.append(element)
            if len(self._records) >= _MAX_BUFFERED_RECORDS:
                yield from self._flush_records()

    def finish_bundle(self) -> Iterator[Any]:  # type: ignore[override]
        rest = list(self._flush_records())
        rest += [(name, chunk.to_bytes()) for name, chunk in self._batcher.drain()]
        for output in rest:
            yield GlobalWindows.windowed_value(output, self._timestamp)  # type: ignore

    def _flush_records(self) -> Iterator[object]:
        records, self._records = self._records, []
        for block in record_blocks(self._source, records, self._count + 1, self._options):
            yield from self._emit(check_block(block, self._options, LocaleDetector(self._options)))

    def _emit(self, checked: CheckedBlock) -> Iterator[object]:
        self._count += checked.stats.rows_read
        for auctions in checked.by_currency():
            for name, chunk in self._batcher.add(auctions):
                yield name, chunk.to_bytes()
        yield checked.stats
        if checked.rejected:
            yield Rejections(checked.rejected)


def _route(element: Any) -> Any:
    """This function's name is part of its step's, which savepoints depend on."""
    return element if isinstance(element, tuple) else TaggedOutput(NOT_AUCTIONS, element)


def _tagged_records(output: Any, _checked: Any = None) -> Iterator[Any]:
    if isinstance(output, Output):
        for record in output.records:
            yield TaggedOutput(output.kind, record)


class _ValidateInput(beam.PTransform):
    def expand(self, input_or_inputs: Any) -> Any:
        return (
            input_or_inputs
            | "Notes" >> beam.Filter(lambda element: isinstance(element, ReadStats))
            | "Add up" >> beam.CombineGlobally(ReadStats.total)
            | "Refuse" >> beam.Map(lambda stats: stats.raise_if_unusable())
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
        """Users' savepoints find Select by its label and its place: change nothing up to it."""
        bounded = input_or_inputs.is_bounded
        trigger = BatchTrigger() if bounded else WatermarkTrigger(self._lateness)
        chunks, rest = (
            input_or_inputs
            | "One window" >> beam.WindowInto(GlobalWindows())
            | "Chunk" >> beam.ParDo(_ChunkFn(self._settings))
            | "Route" >> beam.Map(_route).with_outputs(NOT_AUCTIONS, main=CHUNKS)
        )
        chunks.element_type = beam.typehints.KV[str, bytes]
        selected = chunks | "Select" >> beam.ParDo(SelectFn(self._settings, trigger))
        # As a side input, the check holds every record back until the whole batch has passed it.
        after = [AsSingleton(rest | "Check" >> _ValidateInput())] if bounded else []
        records = (
            (selected, rest)
            | "Join" >> beam.Flatten()
            | "Records" >> beam.FlatMap(_tagged_records, *after).with_outputs(*KINDS)
        )
        return {kind: records[kind] for kind in KINDS}
