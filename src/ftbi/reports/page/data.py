"""The data in report.html."""

import numpy as np

from ...engine.shares import next_day
from ...learners.policy import policy_named, resets_daily
from ...learners.wording import round_noun
from ...schemas.records import HOUR_START, Json
from ...schemas.times import DAY, MINUTE, SECOND
from ..advice.plan import Plan
from ..advice.winners import EXTEND
from ..advice.worth import NOTHING
from ..estimators import LIFTS, Estimator
from ..intervals import VERDICTS
from ..report import Report
from ..text import advice_wording, wording
from ..text.history import Change, combined_events
from .arrays import amounts, lift_arrays, typed_array
from .day_details import day_details, hours_by_group
from .segments import segments_data

# These keep the page under 15 MB. The largest publishers' latest days go in first.
_MAX_DAYS = 30_000
_MAX_VALUES = 60_000
"""Rows times algorithms, in any one table."""
_DAYS_BY_HOUR = 92
_MAX_FORECASTS, _MAX_CHANGES = 200, 200
_EXPORT_DELAY = 2 * DAY
"""Totals may be exported once a day, and a day late."""
_QUIET_GAPS = 20
"""A stream has stopped if it is quiet for this many times the mean gap between its auctions."""


def _results(report: Report, estimator: Estimator, intervals: bool = True) -> Json:
    primary, sums = report.primary_lift(estimator), estimator.logged
    gain, baseline, unknown = report.gain_and_baseline(estimator)
    others = {name: estimator.policy(name) for name in LIFTS}
    if report.reports_earned:
        others["earnedEven"] = estimator.earned("even")
    else:
        del others["incumbent"]
    return {
        "auctions": typed_array(sums.auctions, "f8"),
        "revenue": amounts(report, report.primary_revenue(estimator)),
        "gain": amounts(report, np.where(unknown, np.nan, gain.astype(float))),
        "primary": lift_arrays(primary),
        **(
            {"baseline": amounts(report, np.where(unknown, np.nan, baseline.astype(float)))}
            if report.phases.has_past
            else {}
        ),
        **{name: lift_arrays(lift, intervals) for name, lift in others.items()},
    }


def _algorithms(report: Report, estimator: Estimator) -> Json:
    sums, periods = estimator.sums, {}
    if not sums.is_uniform:
        first, last = (np.where(sums.compared, t // 1000, np.nan) for t in sums.compared_period)
        periods = {"from": typed_array(first, "f8"), "until": typed_array(last, "f8")}
    return periods | {
        "width": sums.width,
        "columns": typed_array(np.where(sums.is_listed, sums.columns, -1), "f4"),
        "traffic": typed_array(estimator.traffic, "f8"),
        "perThousand": amounts(report, estimator.revenue_per_thousand),
        "filled": typed_array(estimator.fill_rate, "f4"),
        "lift": lift_arrays(estimator.algorithms),
    }


def _advice(report: Report) -> Json:
    advice, worth, choices = report.advice, report.worth, len(report.algorithms) + 1
    examples, codes = advice.distinct()
    return {
        "action": typed_array(advice.action, "u1"),
        "algorithm": typed_array(advice.named, "u4"),
        "code": typed_array(codes, "u4"),
        "words": [advice_wording.instruction(report, row) for row in examples],
        "reasons": [advice_wording.reason(report, row) for row in examples],
        "worth": amounts(report, worth.worth),
        "waitingCost": amounts(report, worth.waiting_cost),
        "remedy": typed_array(worth.meanwhile - NOTHING, "u4"),
        "remedies": [advice_wording.remedy(report, k) for k in range(NOTHING, choices)],
        "ladder": typed_array(report.ladder, "u1"),
        "extensions": [text.replace("extend", "Extend the ladder") for text in EXTEND],
        "byUrgency": typed_array(worth.by_urgency(), "u4"),
    }


def _plans(report: Report, plans: list[Plan]) -> Json:
    """In the shape of `_advice`."""
    return {
        "code": [*range(len(plans))],
        "words": [advice_wording.plan_instruction(report, plan) for plan in plans],
        "reasons": [advice_wording.plan_reason(report, plan) for plan in plans],
        "values": [advice_wording.plan_value(report, plan) for plan in plans],
        "worth": amounts(report, np.array([plan.worth for plan in plans])),
        "waitingCost": amounts(report, np.array([plan.waiting_cost for plan in plans])),
    }


def _days(report: Report, order: np.ndarray) -> Json:
    lifts, counts = report.lifts, np.diff(report.day_ends, prepend=0)[order]
    limit = min(_MAX_DAYS, _MAX_VALUES // report.days.sums.width)
    kept = max(counts.cumsum().searchsorted(limit, "right"), 1)
    order, counts = order[:kept], counts[:kept]
    starts, spans = counts.cumsum() - counts, np.zeros((len(report.names), 2))
    spans[order] = np.column_stack([starts, counts])
    rows = (report.day_ends[order] - 1 + starts).repeat(counts) - np.arange(counts.sum())
    shown = report.days.take(rows)
    return _results(report, shown, intervals=False) | {
        "spans": typed_array(spans, "u4"),
        "day": typed_array(lifts.longs("day")[lifts.days.largest[rows]], "f4"),
        "switches": typed_array(shown.logged.count("switches"), "f4"),
        "selected": typed_array(report.selected[rows], "u4"),
        "traffic": typed_array(_traffic(shown), "f4"),
        "isPast": typed_array(~report.phases.is_current_day[rows], "u1"),
        **day_details(report, rows),
    }


def _traffic(estimator: Estimator) -> np.ndarray:
    """Of past phases too, so that the columns are always the publisher's."""
    return type(estimator)(estimator.logged, estimator.faults).traffic


def _over_time(report: Report) -> Json:
    """The headline's publishers together, by day and by hour."""
    lifts, algorithms = report.lifts, len(report.algorithms)
    dates, of_record = np.unique(lifts.longs("day"), return_inverse=True)
    of_record = np.where(report.in_headline[lifts.owners], of_record, -1)
    of_day = of_record[lifts.days.largest]
    by_day = report.days.grouped(of_day, len(dates))
    # Weak evidence in one day's draws is outweighed by that of all days.
    suspect = report.headline.faults.suspect.repeat(len(dates))
    by_day = type(by_day)(by_day.sums, by_day.faults._replace(suspect=suspect), by_day.logged)
    traffic, columns = np.zeros((len(dates) + 1, algorithms + 1)), report.days.logged.columns
    np.add.at(traffic, (of_day[:, None], columns), _traffic(report.days))

    first = max(len(dates) - min(_DAYS_BY_HOUR, _MAX_VALUES // (24 * algorithms)), 0)
    hours, of_hour = hours_by_group(report, np.where(of_record >= first, of_record, -1))
    hours[:, HOUR_START] += dates[of_hour] * 1440
    return {
        "dates": _results(report, by_day, intervals=False)
        | {"day": typed_array(dates, "f4"), "traffic": typed_array(traffic[:-1, :-1], "f4")},
        "hours": typed_array(hours, "f8"),
    }


def _publishers(report: Report, order: np.ndarray) -> Json:
    faults, with_table = (
        report.publishers.faults,
        order[: _MAX_VALUES // report.publishers.sums.width],
    )
    sets, of_publisher = np.unique(report.phases.columns, axis=0, return_inverse=True)
    table_index = np.full(len(order), -1)
    table_index[with_table] = np.arange(len(with_table))
    return _results(report, report.publishers) | {
        "selected": typed_array(report.selected[report.day_ends - 1], "u4"),
        "advice": _advice(report),
        "pool": typed_array(report.pools.groups, "f4"),
        "fault": typed_array(
            np.select([faults.mismatched.any(axis=1), faults.repeating, faults.suspect], [1, 2, 3]),
            "u1",
        ),
        "algorithms": _algorithms(report, report.publishers.take(with_table)),
        "tableIndex": typed_array(table_index, "f4"),
        "sets": [[report.algorithms[k] for k in columns if k >= 0] for columns in sets.tolist()],
        "set": typed_array(of_publisher, "u4"),
    }


def _next_days(report: Report, order: np.ndarray) -> Json | None:
    """For each of the first publishers, 24 hours; and in each hour, a value for each algorithm."""
    settings = report.settings
    if not policy_named(settings.policy).records_selection:
        return None
    selections = report.results.selections
    limit = min(_MAX_FORECASTS, _MAX_VALUES // (24 * report.publishers.sums.width))
    days = {
        row: day
        for row in order[:limit].tolist()
        if (selection := selections.get(report.names[row]))
        and (day := next_day(selection, settings))
    }
    return {
        "publishers": [*days],
        "sets": [selections[report.names[row]]["algorithms"] for row in days],
        "starts": typed_array([day.starts // 1000 for day in days.values()], "f8"),
        **{
            name: typed_array([v for day in days.values() for v in getattr(day, name).flat], "f4")
            for name in ("leads", "margins", "shares")
        },
    }


def _history(report: Report, order: np.ndarray) -> Json:
    """The latest changes and phases of all the publishers, and of as many as fit."""

    def events(changes: list[Change]) -> list[tuple[int, str]]:
        return [(timestamp // 1000, text) for timestamp, text in changes[-_MAX_CHANGES:]]

    own, room = {}, _MAX_VALUES // 4
    for row in order.tolist():
        if report.phases.events[row] and room > 0:
            own[row] = events(combined_events(report, [row]))
            room -= len(own[row])
    sums, owners, is_current = report.phases.by_phase
    rows = np.argsort(order.argsort()[owners], kind="stable")[: _MAX_VALUES // (2 * sums.width)]
    return {
        "overall": events(combined_events(report)),
        "publishers": own,
        "phases": _algorithms(report, report.by_phase.take(rows))
        | {
            "publisher": typed_array(owners[rows], "u4"),
            "isPast": typed_array(~is_current[rows], "u1"),
            "first": typed_array(sums.first[rows] // 1000, "f8"),
            "last": typed_array(sums.last[rows] // 1000, "f8"),
        },
    }


def _stale_after(report: Report) -> float | None:
    """In milliseconds: the age of a stream's newest auction at which its results have stopped."""
    total, lateness = report.overall.sums, report.results.lateness
    if lateness is None or report.results.until:
        return None
    if period := report.settings.period_micros:
        return float(period + _EXPORT_DELAY) / 1000
    gap = (total.last[0] - total.first[0]) / max(total.auctions[0], 1)
    return float(lateness * SECOND + max(2 * MINUTE, _QUIET_GAPS * gap)) / 1000


def _operator_notes(report: Report) -> Json | None:
    """For whoever runs the test. A publisher's own page has none of it."""
    if (reading := report.reading) is None:
        return None
    texts = *report.warnings, *wording.assumptions(report)
    return {
        "notes": [text for text in texts if wording.without_options(text)[:-1] != text.rstrip(".")]
        + ([report.tip] if report.tip else []),
        "notAuctions": wording.not_auctions(report),
        "rejections": [
            [reason, count, *(reading.examples[reason][key] for key in ("source", "position"))]
            for reason, count in reading.reasons.most_common(50)
        ],
        "staleAfter": _stale_after(report),
    }


def page_data(report: Report, order: np.ndarray) -> Json:
    """`order` has the publishers by priority, for when the page cannot hold them all."""
    settings = report.settings
    policy, name = policy_named(settings.policy), wording.policy_name(settings)
    labels, incumbent = report.overall.wording.page, report.incumbent
    return {
        "micros": report.money.micros,
        "newest": int(report.overall.sums.last[0]) // 1000,
        "ranged": report.results.is_ranged,
        "answer": wording.answer(report),
        "certainty": wording.certainty(report),
        "secondary": wording.secondary_results(report),
        "warnings": [*map(wording.without_options, report.warnings)],
        "assumptions": [*map(wording.without_options, wording.assumptions(report))],
        "operator": _operator_notes(report),
        "policy": name,
        "noun": report.overall.noun,
        "round": round_noun(settings),
        "earned": report.reports_earned,
        "labels": {
            key: text.format(policy=name, incumbent=incumbent) for key, text in labels.items()
        },
        "verdicts": VERDICTS,
        "switchTexts": [policy.switch_text(rule, settings) for rule in policy.rules],
        "resetsDaily": resets_daily(settings),
        "names": report.names,
        "choices": report.choices,
        "incumbent": incumbent,
        "history": _history(report, order),
        "overall": _results(report, report.headline)
        | {"advice": _plans(report, [report.plan])}
        | {"algorithms": _algorithms(report, report.headline_by_name)},
        "pools": _results(report, report.pooled) | {"advice": _plans(report, report.pool_plans)},
        "publishers": _publishers(report, order),
        "days": _days(report, order),
        "segments": report.segments and segments_data(report.segments, order),
        "nextDays": _next_days(report, order),
        **_over_time(report),
    }
