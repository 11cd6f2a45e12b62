"""What a replay reads and how it runs. Beam is imported late, while the logs are being read."""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING, Self

from ..connectors import storage
from ..connectors.files.discovery import find_logs
from ..connectors.files.parallel_read import Logs, ParallelRead
from ..connectors.results.learned import EarlierReplay, learned_states
from ..connectors.results.money_unit import unit_fields
from ..connectors.results.writer import ResultWriter, WriteResult
from ..engine.warm_up import load_kernels
from ..formats.describe_input import describe_input
from ..formats.discovery import merge_layouts, resolve_settings
from ..formats.layout import Layout
from ..formats.log_files import list_pieces, peek_currency, peek_layouts, peek_period
from ..formats.options import ReadOptions
from ..kernels.cores import CORES, fast_thread_switching
from ..runtime.replay.batch_run import BatchRun
from ..runtime.replay.external_sort import ExternalSorter
from ..schemas.errors import InputError
from ..schemas.records import OVERFLOW, Json
from ..schemas.settings import Settings
from ..schemas.times import BEFORE_ALL

if TYPE_CHECKING:
    from apache_beam.options.pipeline_options import PipelineOptions


def _workers(beam_flags: Sequence[str]) -> "PipelineOptions | None":
    if not beam_flags:
        return None
    from .runners import beam_options, is_single_worker

    options = beam_options(beam_flags)
    return None if is_single_worker(options) else options


@dataclass(frozen=True)
class ReplayJob:
    logs: list[str]
    settings: Settings
    reading: ReadOptions
    workers: "PipelineOptions | None"
    """None for one worker in this process."""
    layout: Layout | None
    skipped: list[str]
    warnings: list[str]
    earlier: EarlierReplay | None

    @classmethod
    def plan(
        cls,
        inputs: Sequence[str],
        out: str,
        chosen: Settings,
        reading: ReadOptions,
        beam_flags: Sequence[str] = (),
        learned: str | None = None,
    ) -> Self:
        workers = _workers(beam_flags)
        earlier = None if learned is None else EarlierReplay.open(learned, out)
        reading = earlier.read_options(reading) if earlier else reading
        logs, skipped = find_logs(inputs, out, reading)
        layouts = (layout for path in logs for layout in peek_layouts(path, storage.open, reading))
        first_suffices = reading.algorithms or reading.published  # A split's algorithms may change.
        layout, warnings = merge_layouts([*islice(layouts, 1 if first_suffices else None)])
        if layout and layout.totals:
            reading = replace(reading, period=peek_period(logs, storage.open, reading))
        resolve = earlier.resolve_settings if earlier else resolve_settings
        settings, reading = resolve(layout, reading, chosen)
        if reading.may_be_prebid and not reading.currency:
            reading = replace(reading, currency=peek_currency(logs, storage.open, reading))
        return cls(logs, settings, reading, workers, layout, skipped, warnings, earlier)

    def run(
        self, folder: str, variants: Sequence[Settings], keeps_state: bool
    ) -> Generator[WriteResult]:
        """Replay the logs under each of these settings in turn, which must read them alike."""
        pieces = [
            (path, piece)
            for path in self.logs
            for piece in list_pieces(path, storage.open, self.reading)
        ]
        logs, lineage = Logs(pieces, self.reading), self.earlier.lineage if self.earlier else None
        batch = BatchRun(keeps_state, lineage.late_before if lineage else BEFORE_ALL)
        if self.workers is not None:
            from .replay_graph import run_on_workers

            for settings in variants:
                yield run_on_workers(logs, lineage, settings, batch, self.workers, folder)
            return
        with closing(ExternalSorter(self.settings)) as sorter:
            with (
                fast_thread_switching(),
                closing(ResultWriter(folder)) as writer,
                closing(ParallelRead(logs, sorter, writer)) as reading,
            ):
                from .replay_graph import run_sorted

                for publisher, learned in learned_states(lineage) if lineage else ():
                    sorter.add_learned(publisher, learned)
                load_kernels(self.settings)
                reading.wait()
            writer.result.stats.raise_if_unusable()
            shards = sorter.finish(CORES)
            for settings in variants:
                selected = run_sorted(shards, sorter.abort, settings, batch, folder)
                yield WriteResult.total([writer.result, selected])

    def manifest_fields(self, settings: Settings, result: WriteResult) -> Json:
        """Raises InputError if the results must not be published."""
        stats, earlier = result.stats, self.earlier
        stats.raise_if_unusable()
        if result.overflowed:
            raise InputError(
                f"{OVERFLOW}, past 2.3 million million units; log revenue in a larger unit"
            )
        fields = {
            "settings": settings.to_json(),
            "discovered": self.reading.discovered,
            "inputs": self.logs,
            "rows_read": stats.rows_read,
            **unit_fields(stats, settings),
            "not_auctions": dict(stats.not_auctions),
            "understood": describe_input(
                stats, self.layout, self.reading, self.skipped, earlier and earlier.name
            ),
            "warnings": [
                *self.warnings,
                *stats.all_warnings(stats.formats.total(), settings.timezone),
            ],
        }
        if earlier is None:
            return fields
        earlier.check_currency(fields["currency"])
        if result.late:
            fields["warnings"].append(earlier.explain_late(result.late, result.late_publisher))
        return fields | {
            "currency": fields["currency"] or earlier.currency,
            "learned": earlier.lineage.to_json(),
            "rows_carried": result.carried,
        }
