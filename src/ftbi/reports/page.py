"""report.html: one file with its data, scripts and charting library inside."""

import html
import json
from functools import cache
from importlib import resources
from string import Template

import numpy as np

from ..connectors.results.publisher_pages import page_mark, page_name
from ..schemas.records import Json
from .page_data import page_data
from .report import Report
from .text import wording
from .text.advice_wording import plan_sentence

_SCRIPTS = (
    "vendor/echarts-6.1.0.min.js",
    *("data.js", "address.js", "downloads.js", "tables.js", "charts.js", "choices.js", "time.js"),
    *("summary.js", "publishers.js", "detail.js", "live.js", "page.js"),
)


@cache
def _asset(name: str) -> str:
    return resources.files("ftbi.reports").joinpath(f"assets/{name}").read_text("utf-8")


@cache
def _scripts() -> bytes:
    return "".join(f"<script>{_asset(name)}</script>\n" for name in _SCRIPTS).encode()


def _fallback(report: Report) -> str:
    """A mail program's preview runs no scripts, and shows this."""
    lines = [wording.answer(report)]
    if report.names:
        lines += wording.coverage(report), plan_sentence(report, report.plan)
    lines += (f"Warning: {wording.without_options(text)}" for text in report.warnings)
    return "".join(f"<p>{html.escape(line)}</p>" for line in lines)


def page(report: Report, run: Json, order: np.ndarray) -> bytes:
    """`run` is the report's summary, and `order` has the publishers by priority."""
    data, is_own = {"run": run} | page_data(report, order), report.reading is None
    before, _, after = _asset("page.html").partition("$scripts\n")
    filled = Template(before).substitute(
        mark=page_mark(page_name(report.names[0])) if is_own and len(report.names) == 1 else "",
        fallback=_fallback(report),
        connect="'none'" if is_own else "'self'",
        style=_asset("page.css"),
        # With no "<" left, no name in the data can end its script element.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )
    return b"".join((filled.encode(errors="replace"), _scripts(), after.encode()))
