"""Write a report's files."""

import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ..connectors.results.locking import check_newer_tables
from ..connectors.results.publisher_pages import write_pages
from ..connectors.storage.atomic import atomic_write, write_json
from .page import page
from .report import Report
from .summary import summary
from .tables import tables_of, write_table


def write_files(report: Report, out: Path, wanted: Sequence[str] = ()) -> None:
    """`wanted` are publishers whose days must be in the page, however small they are."""
    order, run = report.in_order(wanted), summary(report)
    check_newer_tables(out)
    write_json(out / "run.json", run)  # First, as it marks the folder as ours.
    with ThreadPoolExecutor(1) as thread:  # Arrow releases the GIL.
        writing = [thread.submit(write_table, out / n, t) for n, t in tables_of(report).items()]
        content = page(report, run, order)
        with atomic_write(out / "report.html") as stream:
            stream.write(content)
    for written in writing:
        written.result()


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
