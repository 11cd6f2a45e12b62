"""report.html: one file with its data, scripts and charting library inside."""

import html

import numpy as np

from ...connectors.results.publisher_pages import page_mark, page_name
from ...schemas.records import Json
from ..report import Report
from ..text import wording
from ..text.advice_wording import plan_sentence
from .bundle import bundle
from .data import page_data

_SCRIPTS = (
    *("data.js", "address.js", "downloads.js", "tables.js", "charts.js", "choices.js", "time.js"),
    *(
        "history.js",
        "summary.js",
        "segments.js",
        "publishers.js",
        "detail.js",
        "live.js",
        "page.js",
    ),
)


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
    return bundle(
        "page.html",
        _SCRIPTS,
        data,
        mark=page_mark(page_name(report.names[0])) if is_own and len(report.names) == 1 else "",
        fallback=_fallback(report),
        connect="'none'" if is_own else "'self'",
    )
