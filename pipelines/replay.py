"""`ftbi replay`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from tqdm import tqdm

from ..connectors.results.bucket_copy import opened_run
from ..connectors.results.combined import combine
from ..connectors.results.learned import state_fields
from ..connectors.results.replay_folder import ReplayFolder
from ..connectors.results.writer import WriteResult
from ..monitoring import progress
from ..runtime.replay.allocator import release_freed_memory
from ..schemas.outputs import LIFT, REJECTED, SELECTION
from .replay_job import ReplayJob

if TYPE_CHECKING:
    from ..reports.report import Report

_MANY_ROWS = 20_000_000
"""Their report may need the memory that the earlier stages have freed. Getting it takes a while."""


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


def report_on(address: str) -> "Report":
    from ..reports.report import Report
    from ..reports.results import Results

    with opened_run(address, (LIFT, REJECTED, SELECTION)) as run, combine([run]) as runs:
        return Report(Results.of(runs))


def replay(job: ReplayJob, out: str) -> tuple["Report", WriteResult]:
    with (folder := ReplayFolder(out)).writing():
        with _progress_bar():
            (result,) = job.run(folder.staging, [job.settings], keeps_state=True)
        fields = job.manifest_fields(job.settings, result)
        folder.publish(result.files, fields | state_fields(fields, result))
        from ..reports.files import write_report

        is_large = result.stats.rows_read > _MANY_ROWS
        release = release_freed_memory if is_large else lambda: None
        release()
        report = report_on(out)
        release()
        write_report(report, out, is_its_run=True)
    return report, result
