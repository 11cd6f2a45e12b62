"""The short report that ends a command."""

import json
import math
import os
from collections.abc import Iterator

import numpy as np

from ..schemas.names import printable
from .intervals import VERDICTS
from .report import Report
from .sums import Sums

_PUBLISHERS_SHOWN = 20
_REASONS_SHOWN = 20


def _rows(sums: Sums, rows: list[int]) -> Iterator[list[str]]:
    lifts = [sums.lift(name) for name in ("ftl", "anh", "incumbent")]
    for row in rows:
        yield [
            printable(sums.publishers[row], 36) or "(all)",
            f"{sums.count('auctions')[row]:,}",
            printable(sums.selected[row], 20),
            *(
                "n/a" if math.isnan(lift.value[row]) else f"{lift.value[row]:+.2%}"
                for lift in lifts
            ),
            VERDICTS[lifts[-1].verdict[row]],
        ]


def _table(report: Report) -> Iterator[str]:
    publishers, incumbent = report.publishers, printable(report.settings.algorithms[0], 20)
    largest = np.argsort(-publishers.count("auctions"), kind="stable")[:_PUBLISHERS_SHOWN]
    table = [
        ["publisher", "auctions", "selected", "vs FTL", "vs ANH", f"vs {incumbent}", "verdict"],
        *_rows(publishers, largest.tolist()),
        *_rows(report.overall, [0] * (len(largest) > 1)),
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        cells = zip(row, "<><>>><", widths, strict=True)
        yield "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip()
    if len(publishers.publishers) > len(largest):
        yield f"These are the largest {len(largest)} of {len(publishers.publishers):,} publishers."


def describe(report: Report, folder: str) -> str:
    """`folder` is the output as the user named it, which may be a bucket."""
    lines = [*_table(report), ""] if report.rows["used"] else []
    lines += [printable(report.answer(), 500), *report.assumptions]
    lines += [f"{printable(report.advice, 500)}."] if report.advice else []
    first, *others = (printable(name, 40) for name in report.settings.algorithms)
    lines.append(f"Algorithms: {first} (the incumbent), {', '.join(others)}.")
    lines.append("Rows: " + ", ".join(f"{n:,} {name}" for name, n in report.rows.items()) + ".")
    for reason, count in report.reasons.most_common(_REASONS_SHOWN):
        example = report.examples[reason]
        row = example["row"] if isinstance(example["row"], str) else json.dumps(example["row"])
        lines.append(f"  {count:,} rejected: {printable(reason)}")
        lines.append(
            f"    {printable(example['source'])}:{example['position']}: {printable(row, 160)}"
        )
    lines += [f"Warning: {printable(warning, 600)}." for warning in report.warnings]
    lines.append(f"Report: {printable(os.path.join(folder, 'report.html'))}")
    return "\n".join(lines)
