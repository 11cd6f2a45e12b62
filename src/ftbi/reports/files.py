"""Write a report's files."""

import sys
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ..connectors.results.bucket_copy import editing_reports
from ..connectors.results.folder import SEGMENT_TABLES
from ..connectors.results.locking import check_free_for_reports, check_newer_tables
from ..connectors.results.publisher_pages import write_pages
from ..connectors.storage import absolute, is_remote
from ..connectors.storage.atomic import atomic_write, write_json
from .columns import Columns
from .page.render import page
from .report import Report
from .summary import summary
from .tables import tables_of, write_csv


def _write_table(path: Path, parts: Iterable[Columns]) -> None:
    with atomic_write(path) as stream:
        write_csv(stream, parts)


def _write_files(report: Report, out: Path, wanted: Sequence[str]) -> None:
    """`wanted` are publishers whose days must be in the page, however small they are."""
    order, run = report.in_order(wanted), summary(report)
    check_newer_tables(out)
    write_json(out / "run.json", run)  # First, as it marks the folder as ours.
    for name in () if report.segments else SEGMENT_TABLES:
        (out / name).unlink(missing_ok=True)
    with ThreadPoolExecutor(1) as thread:  # Arrow releases the GIL.
        writing = [thread.submit(_write_table, out / n, t) for n, t in tables_of(report).items()]
        content = page(report, run, order)
        with atomic_write(out / "report.html") as stream:
            stream.write(content)
    for written in writing:
        written.result()


def write_report(report: Report, out: str, is_its_run: bool, wanted: Sequence[str] = ()) -> None:
    """`out` may be in a bucket. Unless it is the run's own folder, it may hold only reports."""
    with editing_reports(absolute(out)) if is_remote(out) else nullcontext(Path(out)) as folder:
        if not is_its_run:
            check_free_for_reports(folder)
        _write_files(report, folder, wanted)


def write_own_pages(whole: Report, publishers: np.ndarray, out: str) -> int:
    """Returns how many older pages were deleted and not replaced."""
    with tqdm(
        total=len(publishers), unit=" pages", leave=False, disable=not sys.stderr.isatty()
    ) as bar:

        def page_of(index: int) -> bytes:
            bar.update()
            own = whole.only(publishers[index : index + 1])
            return page(own, summary(own), own.in_order())

        return write_pages(out, [whole.names[row] for row in publishers], page_of)
