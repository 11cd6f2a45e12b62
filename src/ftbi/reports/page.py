"""Write a run's report files. report.html has its data, script and charting library inside."""

import json
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from pathlib import Path
from string import Template

from ..connectors.results.locking import check_algorithms_csv, check_free_for_reports
from ..connectors.storage.atomic import atomic_write, write_json
from ..schemas.records import Json
from .page_data import page_data
from .report import Report
from .summary import summary
from .tables import tables_of, write_table

_SCRIPTS = (
    "vendor/echarts-6.1.0.min.js",
    "data.js",
    "charts.js",
    "time.js",
    "tables.js",
    "page.js",
)


def _page(data: Json) -> bytes:
    def asset(name: str) -> str:
        return resources.files("ftbi.reports").joinpath(f"assets/{name}").read_text("utf-8")

    # With no "<" left, no name in the data can end its script element.
    escaped = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    scripts = "\n".join(f"<script>{asset(name)}</script>" for name in _SCRIPTS)
    page = Template(asset("page.html"))
    return page.substitute(style=asset("page.css"), data=escaped, scripts=scripts).encode()


def write_files(report: Report, out: Path, wanted: Sequence[str] = ()) -> None:
    """`wanted` are publishers whose days must be in the page, however small they are."""
    order = report.in_order(wanted)
    # First, as it is what marks the folder as ours.
    write_json(out / "run.json", run := summary(report))
    with ThreadPoolExecutor(1) as thread:  # Arrow releases the GIL.
        writing = [thread.submit(write_table, out / n, t) for n, t in tables_of(report).items()]
        page = _page(page_data(report, order) | {"run": run})
        with atomic_write(out / "report.html") as stream:
            stream.write(page)
    for written in writing:
        written.result()


def write_reports(folder: Path, wanted: Sequence[str] = (), out: Path | None = None) -> Report:
    report, out = Report(folder), out or folder
    if out.resolve() != folder.resolve():
        check_free_for_reports(out)
    check_algorithms_csv(out)
    write_files(report, out, wanted)
    return report
