"""The short report that ends a command."""

import json
import math
import os
from collections.abc import Iterator

from ..schemas.names import printable
from . import wording
from .advice import Advice
from .estimators import Estimator
from .intervals import VERDICTS, WITHHELD, Lift
from .report import Report

_PUBLISHERS_SHOWN = 20
_REASONS_SHOWN = 20
At = int | tuple[int, int]


def _format(value: float, spec: str) -> str:
    return "n/a" if math.isnan(value) else format(value, spec)


def _value(lift: Lift, at: At) -> str:
    return "n/a" if lift.verdict[at] == WITHHELD else _format(lift.value[at], "+.2%")


def _align(table: list[list[str]], alignments: str) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        values = zip(row, alignments, widths, strict=True)
        yield "  ".join(
            f"{value:{alignment}{width}}" for value, alignment, width in values
        ).rstrip()


def _row(
    report: Report, name: str, selected: str, estimator: Estimator, advice: Advice, row: int
) -> list[str]:
    if report.reports_earned:
        first = wording.amount(estimator.sums.earned[row]), _value(estimator.earned("even"), row)
    else:
        first = _value(estimator.policy("ftl"), row), _value(estimator.policy("anh"), row)
    primary, action = report.primary_lift(estimator), advice.label(row, report.settings.algorithms)
    described = printable(name, 44), f"{estimator.sums.auctions[row]:,}", printable(selected, 20)
    return [
        *described,
        *first,
        _value(primary, row),
        VERDICTS[primary.verdict[row]],
        printable(action, 40),
    ]


def _publishers(report: Report) -> Iterator[str]:
    algorithms, largest = report.settings.algorithms, report.in_order()[:_PUBLISHERS_SHOWN]
    first = ("earned", "vs even") if report.reports_earned else ("vs FTL", "vs ANH")
    incumbent = f"vs {printable(algorithms[0], 20)}"
    table = [["publisher", "auctions", "selected", *first, incumbent, "verdict", "advice"]]
    for row in largest.tolist():
        selected = algorithms[report.selected[report.day_ends[row] - 1]]
        table.append(
            _row(report, report.names[row], selected, report.publishers, report.advice, row)
        )
    for pool, size in enumerate(report.pools.names):
        name = f"({(report.pools.groups == pool).sum():,} with {size})"
        table.append(_row(report, name, "", report.pooled, report.pool_advice, pool))
    if len(largest) > 1:
        name = "(all)" if report.in_headline.all() else "(all with a sound log)"
        table.append(_row(report, name, "", report.headline, report.headline_advice, 0))
    yield from _align(table, "<><>>><<")
    if len(report.names) > len(largest):
        yield f"These are the largest {len(largest)} of {len(report.names):,} publishers."
    if report.pools.names:
        yield "Some have too little data, so publishers are also pooled by size, in brackets."


def _algorithms(report: Report) -> Iterator[str]:
    estimator, names = report.headline, [printable(name, 40) for name in report.settings.algorithms]
    lift, traffic = estimator.algorithms, estimator.wording.traffic_heading
    table = [["algorithm", traffic, "per 1,000", "filled", f"vs {names[0]}", "interval", "verdict"]]
    for k, name in enumerate(names):
        low, high = lift.anytime_low[0, k], lift.anytime_high[0, k]
        interval = "" if math.isnan(low) else f"{low:+.2%} to {high:+.2%}"
        verdict = VERDICTS[lift.verdict[0, k]] if estimator.sums.detailed[0] else ""
        table.append(
            [
                name,
                _format(estimator.traffic[0, k] / estimator.sums.auctions[0], ".1%"),
                _format(estimator.revenue_per_auction[0, k] / 1000, ",.2f"),
                _format(estimator.fill_rate[0, k], ".1%"),
                *((_value(lift, (0, k)), interval, verdict) if k else ("", "", "")),
            ]
        )
    return _align(table, "<>>>>><")


def _rows(report: Report) -> Iterator[str]:
    yield "Rows: " + ", ".join(f"{n:,} {name}" for name, n in report.rows.items()) + "."
    for what, count in report.run.skipped.items():
        yield f"  {count:,} {what} were skipped"
    for reason, count in report.reasons.most_common(_REASONS_SHOWN):
        example = report.examples[reason]
        row = example["row"] if isinstance(example["row"], str) else json.dumps(example["row"])
        yield f"  {count:,} rejected: {printable(reason)}"
        yield f"    {printable(example['source'])}:{example['position']}: {printable(row, 160)}"


def describe(report: Report, folder: str) -> str:
    """`folder` is the output as the user named it, which may be a bucket."""
    lines, sentences = [], [wording.answer(report)]
    if report.rows["used"]:
        lines += *_publishers(report), "", *_algorithms(report), ""
        advice = wording.advice_sentence(report.headline_advice, 0, report.settings)
        sentences += (
            wording.certainty(report),
            *wording.secondary_results(report),
            f"Advice: {advice}",
        )
        sentences += wording.advice_by_publisher(report), f"{report.tip}." if report.tip else ""
    lines += [printable(text, 500) for text in (*sentences, *wording.assumptions(report)) if text]
    first, *others = (printable(name, 40) for name in report.settings.algorithms)
    lines += f"Algorithms: {first} (the incumbent), {', '.join(others)}.", *_rows(report)
    lines += [printable(text, 600) for text in [wording.not_auctions(report)] if text]
    lines += [f"Warning: {printable(warning, 700)}." for warning in report.warnings]
    lines.append(f"Report: {printable(os.path.join(folder, 'report.html'))}")
    return "\n".join(lines)
