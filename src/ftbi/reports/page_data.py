"""The data in report.html: columns of numbers, as the bytes of JavaScript's typed arrays."""

import base64

import numpy as np

from ..engine.shares import next_day
from ..learners.policy import policy_named
from ..schemas.records import HOUR_REVENUE, HOUR_START, Json
from . import wording
from .advice import Advice
from .estimators import LIFTS, Estimator
from .intervals import VERDICTS, WITHHELD, Lift
from .report import Report

# These keep the page under 15 MB. The largest publishers' latest days go in first.
_MAX_DAYS = 30_000
_MAX_VALUES = 60_000
"""Rows times algorithms, in any one table."""
_MAX_BYTES = {"curve": 2_500_000, "hours": 2_500_000}
_DAYS_BY_HOUR = 92
_MAX_FORECASTS = 200
_MINUTES_AROUND_A_DAY = 4096
Rows = slice | np.ndarray
_ALL = slice(None)


def _typed_array(values: object, kind: str) -> Json:
    return {kind: base64.b64encode(np.ascontiguousarray(values, f"<{kind}").data).decode()}


def _lift(lift: Lift, rows: Rows, interval: bool = True) -> Json:
    """Only the interval that the verdict rests on; and no figure that is known to mislead."""
    verdict = lift.verdict[rows]
    ends = {"value": np.where(verdict == WITHHELD, np.nan, lift.value[rows])}
    if interval:
        ends |= {"low": lift.anytime_low[rows], "high": lift.anytime_high[rows]}
    return {"verdict": _typed_array(verdict, "u1")} | {
        n: _typed_array(e, "f4") for n, e in ends.items()
    }


def _results(report: Report, estimator: Estimator, rows: Rows, intervals: bool = True) -> Json:
    primary, sums = report.primary_lift(estimator), estimator.sums
    unknown = report.reports_earned & (sums.detailed == 0)
    others = {name: estimator.policy(name) for name in LIFTS}
    if report.reports_earned:
        others["earnedEven"] = estimator.earned("even")
    else:
        del others["incumbent"]
    return {
        "auctions": _typed_array(sums.auctions[rows], "f8"),
        "revenue": _typed_array(
            np.where(unknown, np.nan, report.primary_revenue(estimator) / 1e6)[rows], "f8"
        ),
        "gain": _typed_array(
            np.where(unknown | (primary.verdict == WITHHELD), np.nan, primary.gain / 1e6)[rows],
            "f8",
        ),
        "primary": _lift(primary, rows),
        **{name: _lift(lift, rows, intervals) for name, lift in others.items()},
    }


def _algorithms(estimator: Estimator, rows: Rows) -> Json:
    return {
        "traffic": _typed_array(estimator.traffic[rows], "f8"),
        "perThousand": _typed_array(estimator.revenue_per_auction[rows] / 1000, "f8"),
        "filled": _typed_array(estimator.fill_rate[rows], "f4"),
        "lift": _lift(estimator.algorithms, rows),
    }


def _advice(report: Report, advice: Advice) -> Json:
    examples, codes = advice.distinct()
    settings = report.settings
    return {
        "action": _typed_array(advice.action, "u1"),
        "code": _typed_array(codes, "u4"),
        "words": [advice.label(row, settings.algorithms) for row in examples],
        "sentences": [wording.advice_sentence(advice, row, settings) for row in examples],
    }


def _days(report: Report, order: np.ndarray) -> Json:
    lifts, counts = report.lifts, np.diff(report.day_ends, prepend=0)[order]
    limit = min(_MAX_DAYS, _MAX_VALUES // len(report.settings.algorithms))
    kept = max(counts.cumsum().searchsorted(limit, "right"), 1)
    order, counts = order[:kept], counts[:kept]
    starts, spans = counts.cumsum() - counts, np.zeros((len(report.names), 2))
    spans[order] = np.column_stack([starts, counts])
    rows = (report.day_ends[order] - 1 + starts).repeat(counts) - np.arange(counts.sum())
    days = _results(report, report.days, rows, intervals=False) | {
        "spans": _typed_array(spans, "u4"),
        "day": _typed_array(lifts.longs("day")[rows], "f4"),
        "first": _typed_array(report.days.sums.first[rows] // 1000, "f8"),
        "switches": _typed_array(report.days.sums.count("switches")[rows], "f4"),
        "selected": _typed_array(report.selected[rows], "u1"),
        "traffic": _typed_array(report.days.traffic[rows], "f4"),
    }
    for name, max_bytes in _MAX_BYTES.items():
        ends = lifts.sizes(name)[rows].cumsum()
        fitting = ends.searchsorted(max_bytes, "right")
        days[name] = _typed_array(lifts.encoded(name, rows[:fitting]), "u1")
        days[f"{name}Ends"] = _typed_array(np.append(0, ends[:fitting]), "u4")
    return days


def _over_time(report: Report) -> Json:
    """The headline's publishers together, by day and by hour."""
    lifts, algorithms = report.lifts, len(report.settings.algorithms)
    dates, of_record = np.unique(lifts.longs("day"), return_inverse=True)
    of_record = np.where(report.in_headline[lifts.owners], of_record, -1)
    by_day = report.days.grouped(of_record, len(dates))
    # Weak evidence in one day's draws is outweighed by that of all days.
    suspect = report.headline.faults.suspect.repeat(len(dates))
    by_day = type(by_day)(by_day.sums, by_day.faults._replace(suspect=suspect))

    hours, records = lifts.hours(algorithms)
    first = max(len(dates) - min(_DAYS_BY_HOUR, _MAX_VALUES // (24 * algorithms)), 0)
    day, span = (of_record - first)[records], _MINUTES_AROUND_A_DAY
    slots = np.where(day < 0, 0, day * span + (hours[:, HOUR_START] + span // 3).clip(1, span - 1))
    used = np.flatnonzero(np.bincount(slots)[1:]) + 1
    sums = np.array([np.bincount(slots, column)[used] for column in hours.T[HOUR_REVENUE:]])
    minutes = dates[first + used // span] * 1440 + used % span - span // 3
    return {
        "dates": _results(report, by_day, _ALL, intervals=False)
        | {"day": _typed_array(dates, "f4"), "traffic": _typed_array(by_day.traffic, "f4")},
        "hours": _typed_array(np.vstack([minutes, sums]).T, "f8"),
    }


def _publishers(report: Report, order: np.ndarray) -> Json:
    faults, with_table = (
        report.publishers.faults,
        order[: _MAX_VALUES // len(report.settings.algorithms)],
    )
    table_index = np.full(len(order), -1)
    table_index[with_table] = np.arange(len(with_table))
    return _results(report, report.publishers, _ALL) | {
        "selected": _typed_array(report.selected[report.day_ends - 1], "u1"),
        "advice": _advice(report, report.advice),
        "pool": _typed_array(report.pools.groups, "f4"),
        "fault": _typed_array(
            np.select([faults.mismatched.any(axis=1), faults.repeating, faults.suspect], [1, 2, 3]),
            "u1",
        ),
        "algorithms": _algorithms(report.publishers, with_table),
        "tableIndex": _typed_array(table_index, "f4"),
    }


def _next_days(report: Report, order: np.ndarray) -> Json | None:
    """For each of the first publishers, 24 hours; and in each hour, a value for each algorithm."""
    settings = report.settings
    if not policy_named(settings.policy).records_selection:
        return None
    selections = report.run.selections()
    limit = min(_MAX_FORECASTS, _MAX_VALUES // (24 * len(settings.algorithms)))
    days = {
        row: day
        for row in order[:limit].tolist()
        if (selection := selections.get(report.names[row]))
        and (day := next_day(selection, settings))
    }
    return {
        "publishers": [*days],
        "starts": _typed_array([day.starts // 1000 for day in days.values()], "f8"),
        **{
            name: _typed_array([getattr(day, name) for day in days.values()], "f4")
            for name in ("leads", "margins", "shares")
        },
    }


def page_data(report: Report, order: np.ndarray) -> Json:
    """`order` has the publishers by priority, for when the page cannot hold them all."""
    settings = report.settings
    policy, name = policy_named(settings.policy), wording.policy_name(settings)
    labels = report.overall.wording.page
    return {
        "answer": wording.answer(report),
        "certainty": wording.certainty(report),
        "secondary": wording.secondary_results(report),
        "byPublisher": wording.advice_by_publisher(report),
        "assumptions": wording.assumptions(report),
        "notAuctions": wording.not_auctions(report),
        "tip": report.tip,
        "policy": name,
        "earned": report.reports_earned,
        "labels": {key: text.format(policy=name) for key, text in labels.items()},
        "verdicts": VERDICTS,
        "switchTexts": [policy.switch_text(rule, settings) for rule in policy.rules],
        "resetsDaily": settings.reset == "day" and not policy.state_ttl,
        "rejections": [
            [reason, count, *(report.examples[reason][key] for key in ("source", "position"))]
            for reason, count in report.reasons.most_common(50)
        ],
        "names": report.names,
        "overall": _results(report, report.headline, _ALL)
        | {"advice": _advice(report, report.headline_advice)}
        | {"algorithms": _algorithms(report.headline, _ALL)},
        "pools": _results(report, report.pooled, _ALL)
        | {"advice": _advice(report, report.pool_advice)},
        "publishers": _publishers(report, order),
        "days": _days(report, order),
        "nextDays": _next_days(report, order),
        **_over_time(report),
    }
