"""sweep.csv and sweep.html."""

import html
import io
import math
import os

from ...connectors import storage
from ...schemas.errors import InputError
from ...schemas.records import Json
from ...schemas.settings import format_duration
from ..page.bundle import bundle
from ..tables import write_csv
from .results import Sweep

TABLE, PAGE = "sweep.csv", "sweep.html"
_MARKS = {TABLE: b"policy,reset,delay_seconds,", PAGE: b'content="ftbi sweep"'}
_HEAD = 512


def check_free_for_sweep(out: str) -> None:
    """Only an earlier sweep's files are replaced."""
    if os.path.isfile(out):
        raise InputError(f"{out} is a file; the output needs a folder")
    for name in storage.list_dir(folder := storage.absolute(out)).keys() & _MARKS:
        with storage.open(f"{folder}/{name}") as stream:
            if _MARKS[name] not in stream.read(_HEAD):
                raise InputError(f"{out}/{name} was not written by ftbi; choose another --out")


def _chart_data(sweep: Sweep, baseline: str) -> Json:
    delays = sorted({point.delay for point in sweep.points})
    series: dict[str, list[list[float | None]]] = {}
    for point in sorted(sweep.points, key=lambda point: point.delay):
        ends = point.lifts[baseline][:3]
        series.setdefault(point.series, []).append([None if math.isnan(n) else n for n in ends])
    return {"delays": [*map(format_duration, delays)], "series": series}


def _page(sweep: Sweep) -> bytes:
    baselines = {
        "incumbent": f"always serving {sweep.incumbent}",
        "even": "an even split",
        "best": "each publisher's best algorithm in hindsight",
        "ftl": "FTL",
        "anh": "ANH",
    }
    data = {
        name: {"title": title, "table": sweep.comparison(name)} | _chart_data(sweep, name)
        for name, title in baselines.items()
    }
    return bundle(
        "sweep.html",
        ("data.js", "charts.js", "sweep.js"),
        data,
        answer=html.escape(sweep.answer),
        notes=html.escape(" ".join(sweep.notes)),
        warnings="".join(f"<li>{html.escape(warning)}.</li>" for warning in sweep.warnings),
    )


def write_sweep(sweep: Sweep, out: str) -> None:
    table = io.BytesIO()
    write_csv(table, (point.row for point in sweep.points))
    for name, content in ((TABLE, table.getvalue()), (PAGE, _page(sweep))):
        storage.put(f"{storage.absolute(out)}/{name}", content)
