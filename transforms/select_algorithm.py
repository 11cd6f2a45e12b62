"""The public PTransform."""

import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsSingleton, TaggedOutput
from apache_beam.transforms.window import GlobalWindows

from ..engine.learnability import why_it_cannot_learn
from ..formats.options import ReadOptions
from ..formats.python_records import json_value
from ..formats.read_stats import ReadStats
from ..formats.tables import check_table, is_table, record_blocks
from ..formats.validation.admission import admit
from ..formats.validation.checks import CheckedBlock, check_block
from ..formats.validation.locale_detector import LocaleDetector
from ..monitoring.logs import log
from ..runtime.batching import Batcher
from ..runtime.triggers import BatchTrigger, allowed_lateness, watermark_trigger
from ..schemas.outputs import KINDS, LIFT, Output, Rejections
from ..schemas.records import Rejection
from ..schemas.settings import MICROSECOND, Settings
from .admission_metrics import count_adjustments
from .provenance import Provenance
from .row_types import ROW_TYPES, to_row
from .select_fn import SelectFn
from .tags import CHUNKS, NOT_AUCTIONS

_MAX_BUFFERED_RECORDS = 20_000
_FIRST_WARNING_AT = 10
"""Consecutive rejected rows of an unbounded input. The next warning comes at ten times as many."""
_ON_TIME = timedelta(0)


def _warn_of_rejections(which: str, example: Rejection) -> None:
    log.warning(
        '%s were all rejected; see the output "rejected". One reason: %s', which, example["reason"]
    )


class _ChunkFn(beam.DoFn):
    """Validates the user's elements. Emits keyed chunks, Rejections and ReadStats."""

    def __init__(self, settings: Settings, bounded: bool) -> None:
        self._options, self._bounded = ReadOptions.of(settings), bounded
        self._rejected_in_a_row, self._warn_at = 0, _FIRST_WARNING_AT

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
        admit([checked], self._options)
        count_adjustments(checked.stats.adjusted)
        for auctions in checked.by_currency():
            for name, chunk in self._batcher.add(auctions):
                yield name, chunk.to_bytes()
        yield checked.stats
        if checked.rejected:
            yield Rejections([{**row, "row": json_value(row["row"])} for row in checked.rejected])
        if not self._bounded:
            self._watch_rejections(checked)

    def _watch_rejections(self, checked: CheckedBlock) -> None:
        self._rejected_in_a_row += len(checked.rejected)
        if checked.usable.any():
            self._rejected_in_a_row = 0
        elif self._rejected_in_a_row >= self._warn_at and checked.rejected:
            self._warn_at = 10 * self._rejected_in_a_row
            which = f"This worker's latest {self._rejected_in_a_row:,} rows"
            _warn_of_rejections(which, checked.rejected[-1])


def _route(element: Any) -> Any:
    """This function's name is part of its step's, which savepoints depend on."""
    return element if isinstance(element, tuple) else TaggedOutput(NOT_AUCTIONS, element)


def _tagged_records(output: Any, _checked: Any = None) -> Iterator[Any]:
    if isinstance(output, Output):
        for record in output.records:
            yield TaggedOutput(output.kind, record)


@dataclass
class _InputSummary:
    stats: ReadStats
    rejected: int = 0
    example: Rejection | None = None

    @classmethod
    def of(cls, element: Any) -> "_InputSummary":
        if isinstance(element, ReadStats):
            return cls(element)
        return cls(ReadStats(), len(element.records), element.records[0])

    @classmethod
    def total(cls, parts: Iterable["_InputSummary"]) -> "_InputSummary":
        stats, rejected, example = ReadStats(), 0, None
        for part in parts:
            stats.add(part.stats)
            rejected, example = rejected + part.rejected, example or part.example
        return cls(stats, rejected, example)

    def checked(self) -> ReadStats:
        self.stats.raise_if_unusable()
        if self.example and self.rejected == self.stats.rows_read:
            _warn_of_rejections(f"The input's {self.rejected:,} rows", self.example)
        return self.stats


class _ValidateInput(beam.PTransform):
    def expand(self, input_or_inputs: Any) -> Any:
        return (
            input_or_inputs
            | "Summarize" >> beam.Map(_InputSummary.of)
            | "Add up" >> beam.CombineGlobally(_InputSummary.total)
            | "Refuse" >> beam.Map(lambda summary: summary.checked())
        )


class SelectAlgorithm(beam.PTransform):
    """Choose an algorithm for every auction, by publisher.

    The input holds auctions with the columns of a log: dicts, named tuples or `beam.Row`s, or for
    speed Arrow tables or data frames. The result maps "decisions", "lift", "selection" and
    "rejected" to PCollections of dicts, or with `as_rows` to PCollections that have Beam schemas.

    An unbounded input's watermark must follow the auctions' timestamps. An auction is learned once
    the watermark is `lateness` past it. Totals are learned at once, and again if revised.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        lateness: timedelta = _ON_TIME,
        *,
        as_rows: bool = False,
    ) -> None:
        super().__init__()
        self._settings, self._as_rows = settings or Settings(), as_rows
        self._lateness = allowed_lateness(self._settings, lateness // MICROSECOND)
        if warning := why_it_cannot_learn(self._settings):
            log.warning("%s", warning)

    def expand(self, input_or_inputs: Any) -> Any:
        """Users' savepoints find Select by its label and its place: change nothing up to it."""
        bounded = input_or_inputs.is_bounded
        trigger = BatchTrigger() if bounded else watermark_trigger(self._settings, self._lateness)
        chunks, rest = (
            input_or_inputs
            | "One window" >> beam.WindowInto(GlobalWindows())
            | "Chunk" >> beam.ParDo(_ChunkFn(self._settings, bounded))
            | "Route" >> beam.Map(_route).with_outputs(NOT_AUCTIONS, main=CHUNKS)
        )
        chunks.element_type = beam.typehints.KV[str, bytes]
        selected = chunks | "Select" >> beam.ParDo(SelectFn(self._settings, trigger))
        # As a side input, the check holds every record back until the whole batch has passed it.
        stats: Any = rest | "Check" >> _ValidateInput() if bounded else None
        after = [AsSingleton(stats)] if bounded else []
        records = (
            (selected, rest)
            | "Join" >> beam.Flatten()
            | "Records" >> beam.FlatMap(_tagged_records, *after).with_outputs(*KINDS)
        )
        Provenance(self._settings, stats).attach_to(records[LIFT])
        if not self._as_rows:
            return {kind: records[kind] for kind in KINDS}
        return {
            kind: records[kind]
            | f"Rows of {kind}" >> beam.Map(to_row, kind).with_output_types(ROW_TYPES[kind].hint)
            for kind in KINDS
        }
