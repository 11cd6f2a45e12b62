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

from ..connectors import storage
from ..connectors.files.discovery import find_logs
from ..connectors.files.parallel_read import Logs, ParallelRead
from ..connectors.results.folder import MANIFEST, REPORTS, Run
from ..connectors.results.locking import publish, staged
from ..connectors.results.writer import ResultWriter, WriteResult
from ..connectors.storage import is_remote
from ..engine.warm_up import load_kernels
from ..formats.describe_input import describe_input
from ..formats.discovery import merge_layouts, resolve_settings
from ..formats.layout import Layout
from ..formats.log_files import list_pieces, peek_layouts
from ..formats.options import ReadOptions
from ..kernels.cores import fast_thread_switching
from ..monitoring import progress
from ..runtime.external_sort import ExternalSorter
from ..schemas.errors import InputError
from ..schemas.records import OVERFLOW, Json
from ..schemas.settings import Settings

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
    """None for one worker in this process."""
    layout: Layout | None
    skipped: list[str]
    warnings: list[str]

    def run(self, folder: str) -> WriteResult:
        pieces = [(path, piece) for path in self.logs for piece in list_pieces(path, storage.open)]
        logs = Logs(pieces, self.reading)
        with _progress_bar():
            if self.workers is None:
                return self._run_in_process(logs, folder)
            from .replay_graph import run_on_workers

            return run_on_workers(logs, self.settings, self.workers, folder)

    def _run_in_process(self, logs: Logs, folder: str) -> WriteResult:
        with closing(ExternalSorter(self.settings)) as sorter:
            with (
                fast_thread_switching(),
                closing(ResultWriter(folder)) as writer,
                closing(ParallelRead(logs, sorter, writer)) as reading,
            ):
                from .replay_graph import run_sorted

                load_kernels(self.settings)
                reading.wait()
            writer.result.stats.raise_if_unusable()
            selected = run_sorted(sorter, self.settings, folder)
        return WriteResult.total([writer.result, selected])

    def manifest_fields(self, result: WriteResult) -> Json:
        """For the manifest. Raises InputError if the results must not be published."""
        result.stats.raise_if_unusable()
        if result.overflowed:
            raise InputError(
                f"{OVERFLOW}, past 2.3 million million units; log revenue in a larger unit"
            )
        return {
            "settings": self.settings.to_json(),
            "inputs": self.logs,
            "rows_read": result.stats.rows_read,
            "currency": next(iter(+result.stats.currencies), self.settings.currency),
            "cpm": result.stats.is_cpm,
            "not_auctions": dict(result.stats.not_auctions),
            "understood": describe_input(result.stats, self.layout, self.reading, self.skipped),
            "warnings": [
                *self.warnings,
                *result.stats.all_warnings(result.stats.formats.total(), self.settings.timezone),
            ],
        }


def _workers(beam_flags: Sequence[str]) -> "PipelineOptions | None":
    if not beam_flags:
        return None
    from .runners import beam_options, is_single_worker

    options = beam_options(beam_flags)
    return None if is_single_worker(options) else options


def _reports(folder: Path) -> "Report":
    from ..reports.files import write_files
    from ..reports.report import Report
    from ..reports.results import Results

    write_files(report := Report(Results.of(Run(folder))), folder)
    return report


def replay(
    inputs: Sequence[str],
    out: str,
    chosen: Settings,
    reading: ReadOptions,
    beam_flags: Sequence[str] = (),
) -> "Report":
    workers = _workers(beam_flags)
    logs, skipped = find_logs(inputs, out, reading)
    layouts = (layout for path in logs for layout in peek_layouts(path, storage.open, reading))
    layout, warnings = merge_layouts([*islice(layouts, 1 if reading.algorithms else None)])
    job = _Job(logs, *resolve_settings(layout, reading, chosen), workers, layout, skipped, warnings)
    if is_remote(out):
        return _replay_to_bucket(job, out.rstrip("/"))
    with staged(Path(out)) as staging:
        result = job.run(str(staging.absolute()))
        publish(staging, Path(out), result.files, **job.manifest_fields(result))
        return _reports(Path(out))


def _replay_to_bucket(job: _Job, out: str) -> "Report":
    """A bucket has no lock and no rename, so the folder must be new and its manifest goes last."""
    if storage.list_dir(out):
        raise InputError(f"{out} is not empty; in a bucket, each replay needs a new folder")
    result = job.run(out)
    with tempfile.TemporaryDirectory() as temporary, staged(copy := Path(temporary)) as staging:
        for name in result.files:
            with (
                storage.open(f"{out}/{name}") as remote,
                storage.create(f"{staging}/{name}") as local,
            ):
                shutil.copyfileobj(remote, local)
        publish(staging, copy, result.files, **job.manifest_fields(result))
        report = _reports(copy)
        for name in (*REPORTS, MANIFEST):
            with storage.create(f"{out}/{name}") as remote:
                remote.write((copy / name).read_bytes())
    return report
