"""The public PTransform."""

import uuid
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindows

from ..formats.block import Block, flatten, whole
from ..formats.checking import check
from ..formats.conventions import Conventions
from ..formats.layout import find_layout
from ..formats.options import ReadOptions
from ..formats.plain import records_to_blocks
from ..schemas.settings import MICROSECOND, Settings
from .gathering import Gatherer
from .publisher import OUTPUTS, REJECTED, Output, plain_records
from .reading import ASIDE
from .selecting import Clock, SelectFn

_RECORDS_AT_ONCE = 20_000
_ON_TIME = timedelta(0)


class _ChunkFn(beam.DoFn):
    """Gives Outputs: chunks under the tag None, and rejected rows."""

    def __init__(self, settings: Settings) -> None:
        self._options = ReadOptions(
            timezone=settings.timezone, algorithms=settings.algorithms, split=settings.split
        )

    def start_bundle(self) -> None:
        self._source, self._count = f"bundle {uuid.uuid4().hex}", 0
        self._records: list[tuple[int, Any, Any]] = []
        self._gatherer, self._stamp = Gatherer(), None

    def process(self, element: Any, stamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:  # type: ignore[override]
        self._stamp = stamp if self._stamp is None else min(stamp, self._stamp)
        if isinstance(element, pa.Table | pa.RecordBatch):
            table = flatten(pa.table(element))
            layout = find_layout(tuple(table.column_names), self._options)
            columns = {name: whole(table[name]) for name in layout.columns}
            positions = self._count + 1 + np.arange(len(table))
            self._count += len(table)
            yield from self._take(Block(self._source, layout, columns, positions))
            return
        if not isinstance(element, Mapping) and hasattr(element, "_asdict"):
            element = element._asdict()
        self._count += 1
        self._records.append((self._count, element, element))
        if len(self._records) >= _RECORDS_AT_ONCE:
            yield from self._take_records()

    def finish_bundle(self) -> Iterator[Any]:  # type: ignore[override]
        rest = list(self._take_records())
        rest += [(None, (name, chunk.to_bytes())) for name, chunk in self._gatherer.drain()]
        for output in rest:
            yield GlobalWindows.windowed_value(output, self._stamp)  # type: ignore

    def _take_records(self) -> Iterator[Any]:
        records, self._records = self._records, []
        for block in records_to_blocks(self._source, records, self._options, must_fit=False):
            yield from self._take(block)

    def _take(self, block: Block) -> Iterator[Any]:
        checked = check(block, self._options, Conventions(self._options))
        if checked.rejected:
            yield REJECTED, checked.rejected
        if checked.auctions:
            for name, chunk in self._gatherer.add(checked.auctions):
                yield None, (name, chunk.to_bytes())


def _route(output: tuple[str | None, Any]) -> Any:
    return TaggedOutput(ASIDE, output) if output[0] else output[1]


def _tagged_records(output: Output) -> Iterator[Any]:
    for record in plain_records(output):
        yield TaggedOutput(output[0], record)


class SelectAlgorithm(beam.PTransform):
    """Choose an algorithm for every auction, by publisher.

    The input holds auctions with the columns of a log: dicts, named tuples or `beam.Row`s, or for
    speed Arrow tables and record batches. The result maps "decisions", "lift", "selection" and
    "rejected" to PCollections of dicts.

    An unbounded input's watermark must follow the auctions' timestamps. An auction is learned once
    the watermark is `lateness` past it.
    """

    def __init__(self, settings: Settings | None = None, lateness: timedelta = _ON_TIME) -> None:
        super().__init__()
        self._settings, self._lateness = settings or Settings(), lateness // MICROSECOND

    def expand(self, input_or_inputs: Any) -> dict[str, beam.PCollection]:
        clock = Clock.WATERMARK if not input_or_inputs.is_bounded else Clock.END_OF_INPUT
        chunks, aside = (
            input_or_inputs
            | "One window" >> beam.WindowInto(GlobalWindows())
            | "Chunk" >> beam.ParDo(_ChunkFn(self._settings))
            | "Route" >> beam.Map(_route).with_outputs(ASIDE, main="chunks")
        )
        chunks.element_type = beam.typehints.KV[str, bytes]
        selected = chunks | "Select" >> beam.ParDo(SelectFn(self._settings, clock, self._lateness))
        records = (
            (selected, aside)
            | "Join" >> beam.Flatten()
            | "Records" >> beam.FlatMap(_tagged_records).with_outputs(*OUTPUTS)
        )
        return {tag: records[tag] for tag in OUTPUTS}
