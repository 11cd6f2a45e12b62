"""`ftbi replay`. Beam is imported late, while the logs are being read."""

import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from tqdm import tqdm

from ..connectors.claiming import publish, staged
from ..connectors.finding_logs import find_logs
from ..connectors.output_folder import MANIFEST, REPORTS
from ..connectors.receipt import Receipt
from ..connectors.receipt_writer import ReceiptWriter
from ..connectors.spool import Spool
from ..connectors.spooled_learning import SpooledLearning
from ..connectors.spooling import Logs, Spooling, quick_turns
from ..connectors.storage import is_remote
from ..formats.discovery import combined, settled
from ..formats.layout import Layout
from ..formats.log_files import peek_layouts, pieces_of
from ..formats.options import ReadOptions
from ..formats.understanding import understood
from ..schemas import progress
from ..schemas.errors import InputError
from ..schemas.records import OVERFLOW, Json
from ..schemas.settings import Settings
from .buckets import STORAGE

if TYPE_CHECKING:
    from apache_beam.options.pipeline_options import PipelineOptions

    from ..reports.report import Report


@contextmanager
def _progress_bar() -> Iterator[None]:
    with tqdm(
        desc="reading", unit=" rows", unit_scale=True, leave=False, disable=not sys.stderr.isatty()
    ) as bar:

        def advance(stage: str, rows: int) -> None:
            if stage == "learned" and bar.total is None:
                bar.set_description_str("learning", refresh=False)
                bar.reset(total=bar.n)
            bar.update(rows)

        progress.listeners.append(advance)
        try:
            yield
        finally:
            progress.listeners.remove(advance)


@dataclass(frozen=True)
class _Job:
    logs: list[str]
    settings: Settings
    reading: ReadOptions
    workers: "PipelineOptions | None"
    """The options of a runner whose workers read for themselves."""
    layout: Layout | None
    passed_over: list[str]
    warnings: list[str]

    def run(self, folder: str) -> Receipt:
        pieces = [(path, piece) for path in self.logs for piece in pieces_of(path, STORAGE.open)]
        logs = Logs(STORAGE, pieces, self.reading)
        with _progress_bar():
            if self.workers is None:
                return self._run_here(logs, folder)
            from .replay_graphs import run_on_workers

            return run_on_workers(logs, self.settings, self.workers, folder)

    def _run_here(self, logs: Logs, folder: str) -> Receipt:
        with quick_turns(), closing(Spool(self.settings)) as spool:
            with (
                closing(ReceiptWriter(STORAGE, folder)) as read,
                closing(Spooling(logs, spool, read)) as spooling,
            ):
                from .replay_graphs import SpooledGraph

                graph = SpooledGraph(self.settings, STORAGE, folder)
                spooling.wait()
            read.receipt.notes.refuse_if_unusable()
            with closing(SpooledLearning(self.settings, spool)) as learning:
                return Receipt.total([read.receipt, graph.run(learning)])

    def facts(self, receipt: Receipt) -> Json:
        """What the manifest says of a run whose results may stand."""
        receipt.notes.refuse_if_unusable()
        if receipt.overflowed:
            raise InputError(
                f"{OVERFLOW}, past 2.3 million million units; log revenue in a larger unit"
            )
        return {
            "settings": self.settings.to_json(),
            "inputs": self.logs,
            "rows_read": receipt.notes.rows_read,
            "not_auctions": dict(receipt.notes.not_auctions),
            "understood": understood(receipt.notes, self.layout, self.reading, self.passed_over),
            "warnings": [
                *self.warnings,
                *receipt.notes.cautions(receipt.notes.formats.total(), self.settings.timezone),
            ],
        }


def _workers(beam_flags: Sequence[str]) -> "PipelineOptions | None":
    if not beam_flags:
        return None
    from .runners import beam_options, is_single_worker

    options = beam_options(beam_flags)
    return None if is_single_worker(options) else options


def _reports(folder: Path) -> "Report":
    from ..reports.page import write_reports

    return write_reports(folder)


def replay(
    inputs: Sequence[str],
    out: str,
    chosen: Settings,
    reading: ReadOptions,
    beam_flags: Sequence[str] = (),
) -> "Report":
    workers = _workers(beam_flags)
    logs, passed_over = find_logs(STORAGE, inputs, out, reading)
    layouts = (layout for path in logs for layout in peek_layouts(path, STORAGE.open, reading))
    layout, warnings = combined([*islice(layouts, 1 if reading.algorithms else None)])
    job = _Job(logs, *settled(layout, reading, chosen), workers, layout, passed_over, warnings)
    if is_remote(out):
        return _replay_to_bucket(job, out.rstrip("/"))
    with staged(Path(out)) as staging:
        receipt = job.run(str(staging.absolute()))
        publish(staging, Path(out), receipt.files, **job.facts(receipt))
        return _reports(Path(out))


def _replay_to_bucket(job: _Job, out: str) -> "Report":
    """A bucket has no lock and no rename, so the folder must be new and its manifest goes last."""
    if STORAGE.children(out):
        raise InputError(f"{out} is not empty; in a bucket, each replay needs a new folder")
    receipt = job.run(out)
    with tempfile.TemporaryDirectory() as temporary, staged(copy := Path(temporary)) as staging:
        for name in receipt.files:
            with (
                STORAGE.open(f"{out}/{name}") as remote,
                STORAGE.create(f"{staging}/{name}") as local,
            ):
                shutil.copyfileobj(remote, local)
        publish(staging, copy, receipt.files, **job.facts(receipt))
        report = _reports(copy)
        for name in (*REPORTS, MANIFEST):
            with STORAGE.create(f"{out}/{name}") as remote:
                remote.write((copy / name).read_bytes())
    return report
