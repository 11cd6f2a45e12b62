"""report.html: one file with its data, its script and its charting library inside."""

import base64
import json
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from ..learners import RULES
from ..schemas.atomic import replacing
from ..schemas.errors import InputError
from ..schemas.records import Record
from ..schemas.times import to_micros
from .cautions import mismatched
from .explain import rule_in_words
from .intervals import VERDICTS
from .report import Report
from .sums import LIFTS, Sums

# These keep the page under 15 MB. The largest publishers' latest days go in first.
_MOST_DAYS = 25_000
_MOST_CURVE_BYTES = 5_000_000
_SCRIPTS = ("vendor/echarts-6.1.0.min.js", "data.js", "charts.js", "page.js")


def _packed(values: Any, kind: str) -> Record:
    """A column as a JavaScript typed array's bytes."""
    return {kind: base64.b64encode(np.asarray(values).astype(f"<{kind}").tobytes()).decode()}


def _columns(sums: Sums, rows: Any) -> Record:
    index = {name: k for k, name in enumerate(sums.settings.algorithms)}
    columns = {
        "auctions": _packed(sums.count("auctions")[rows], "f8"),
        "switches": _packed(sums.count("switches")[rows], "f4"),
        "revenue": _packed(sums.earned[rows].astype(float) / 1e6, "f8"),
        "selected": _packed(np.array([index.get(name, 0) for name in sums.selected])[rows], "u1"),
    }
    for name in LIFTS:
        lift = sums.lift(name)
        columns[name] = {
            "value": _packed(lift.value[rows], "f4"),
            "margin": _packed((lift.high - lift.value)[rows], "f4"),
            "anytime": _packed((lift.anytime_high - lift.value)[rows], "f4"),
            "verdict": _packed(lift.verdict[rows], "u1"),
        }
    return columns


def _days(report: Report, wanted: Sequence[str]) -> Record:
    names, starts = report.publishers.publishers, [*report.days.starts(), len(report.lifts)]
    if unknown := set(wanted) - set(names):
        raise InputError(f"{report.run.folder} has no publisher {min(unknown)!r}")
    order = np.argsort(-report.publishers.count("auctions"), kind="stable").tolist()
    order.sort(key=lambda publisher: names[publisher] not in wanted)
    rows, spans, curves, room = [], np.zeros((len(names), 2)), [], _MOST_CURVE_BYTES
    for publisher in order:
        days = range(starts[publisher + 1] - 1, starts[publisher] - 1, -1)
        if rows and len(rows) + len(days) > _MOST_DAYS:
            break
        spans[publisher] = len(rows), len(days)
        rows += days
    lifts = [report.lifts[row] for row in rows]
    for lift in lifts:
        room -= len(lift["curve"])
        curves.append(lift["curve"] if room >= 0 else b"")
    return _columns(report.days, np.array(rows, int)) | {
        "spans": _packed(spans, "u4"),
        "day": _packed([lift["day"].toordinal() - 719_163 for lift in lifts], "f4"),
        "first": _packed([to_micros(lift["first_timestamp"]) // 1000 for lift in lifts], "f8"),
        "curveEnds": _packed(np.cumsum([0, *map(len, curves)]), "u4"),
        "curves": _packed(np.frombuffer(b"".join(curves), np.uint8), "u1"),
    }


def _data(report: Report, wanted: Sequence[str]) -> Record:
    settings, everything = report.settings, slice(None)
    flagged = mismatched(report.publishers).any(axis=1) if settings.split else []
    return {
        "answer": report.answer(),
        "policy": report.policy_name,
        "assumptions": report.assumptions,
        "advice": report.advice,
        "run": report.summary(),
        "verdicts": VERDICTS,
        "rules": [rule_in_words(rule) for rule in RULES],
        "rejections": [
            [reason, count, *(report.examples[reason][key] for key in ("source", "position"))]
            for reason, count in report.reasons.most_common(50)
        ],
        "gains": {name: report.overall.lift(name).gain[0] / 1e6 for name in LIFTS},
        "overall": _columns(report.overall, everything),
        "names": report.publishers.publishers,
        "mismatched": np.flatnonzero(flagged).tolist(),
        "publishers": _columns(report.publishers, everything),
        "days": _days(report, wanted),
    }


def write_page(report: Report, wanted: Sequence[str] = ()) -> None:
    def asset(name: str) -> str:
        return resources.files("ftbi.reports").joinpath(f"assets/{name}").read_text("utf-8")

    # With no "<" left, no name in the data can end its script element.
    data = json.dumps(_data(report, wanted), separators=(",", ":")).replace("<", "\\u003c")
    scripts = "\n".join(f"<script>{asset(name)}</script>" for name in _SCRIPTS)
    page = Template(asset("page.html")).substitute(
        style=asset("page.css"), data=data, scripts=scripts
    )
    with replacing(report.run.folder / "report.html") as stream:
        stream.write(page.encode())


def write_reports(folder: Path, wanted: Sequence[str] = ()) -> Report:
    """`wanted` are publishers whose days must be in the page, however small they are."""
    report = Report(folder)
    write_page(report, wanted)
    report.write_tables()
    return report
