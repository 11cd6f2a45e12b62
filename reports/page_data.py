"""The data in report.html: columns of numbers, as the bytes of JavaScript's typed arrays."""

import base64

import numpy as np

from ..engine.shares import next_day
from ..learners.policy import policy_named
from ..schemas.records import HOUR_REVENUE, HOUR_START, Json
from . import wording
from .advice import Advice
from .comparisons import LIFTS, Comparisons
from .intervals import VERDICTS, WITHHELD, Lift
from .report import Report

# These keep the page under 15 MB. The largest publishers' latest days go in first.
_MOST_DAYS = 30_000
_MOST_CELLS = 60_000
"""Rows times algorithms, in any one table."""
_MOST_BYTES = {"curve": 2_500_000, "hours": 2_500_000}
_DAYS_BY_HOUR = 92
_MOST_FORECASTS = 200
_MINUTES_AROUND_A_DAY = 4096
Rows = slice | np.ndarray
_ALL = slice(None)


def _packed(values: object, kind: str) -> Json:
    return {kind: base64.b64encode(np.ascontiguousarray(values, f"<{kind}").data).decode()}


def _lift(lift: Lift, rows: Rows, interval: bool = True) -> Json:
    """Only the interval that the verdict rests on; and no figure that is known to mislead."""
    verdict = lift.verdict[rows]
    ends = {"value": np.where(verdict == WITHHELD, np.nan, lift.value[rows])}
    if interval:
        ends |= {"low": lift.anytime_low[rows], "high": lift.anytime_high[rows]}
    return {"verdict": _packed(verdict, "u1")} | {n: _packed(e, "f4") for n, e in ends.items()}


def _results(report: Report, of: Comparisons, rows: Rows, intervals: bool = True) -> Json:
    lead, sums = report.lead(of), of.sums
    unknown = report.leads_with_earned & (sums.detailed == 0)
    others = {name: of.policy(name) for name in LIFTS}
    if report.leads_with_earned:
        others["earnedEven"] = of.earned("even")
    else:
        del others["incumbent"]
    return {
        "auctions": _packed(sums.auctions[rows], "f8"),
        "revenue": _packed(np.where(unknown, np.nan, report.lead_revenue(of) / 1e6)[rows], "f8"),
        "gain": _packed(
            np.where(unknown | (lead.verdict == WITHHELD), np.nan, lead.gain / 1e6)[rows], "f8"
        ),
        "lead": _lift(lead, rows),
        **{name: _lift(lift, rows, intervals) for name, lift in others.items()},
    }


def _algorithms(of: Comparisons, rows: Rows) -> Json:
    return {
        "traffic": _packed(of.traffic[rows], "f8"),
        "perThousand": _packed(of.revenue_per_auction[rows] / 1000, "f8"),
        "filled": _packed(of.fill_rate[rows], "f4"),
        "lift": _lift(of.algorithms, rows),
    }


def _advice(report: Report, advice: Advice) -> Json:
    examples, codes = advice.distinct()
    settings = report.settings
    return {
        "action": _packed(advice.action, "u1"),
        "code": _packed(codes, "u4"),
        "words": [advice.word(row, settings.algorithms) for row in examples],
        "sentences": [wording.advice_sentence(advice, row, settings) for row in examples],
    }


def _days(report: Report, order: np.ndarray) -> Json:
    lifts, counts = report.lifts, np.diff(report.day_ends, prepend=0)[order]
    most = min(_MOST_DAYS, _MOST_CELLS // len(report.settings.algorithms))
    kept = max(counts.cumsum().searchsorted(most, "right"), 1)
    order, counts = order[:kept], counts[:kept]
    starts, spans = counts.cumsum() - counts, np.zeros((len(report.names), 2))
    spans[order] = np.column_stack([starts, counts])
    rows = (report.day_ends[order] - 1 + starts).repeat(counts) - np.arange(counts.sum())
    days = _results(report, report.days, rows, intervals=False) | {
        "spans": _packed(spans, "u4"),
        "day": _packed(lifts.longs("day")[rows], "f4"),
        "first": _packed(report.days.sums.first[rows] // 1000, "f8"),
        "switches": _packed(report.days.sums.count("switches")[rows], "f4"),
        "selected": _packed(report.selected[rows], "u1"),
        "traffic": _packed(report.days.traffic[rows], "f4"),
    }
    for name, room in _MOST_BYTES.items():
        ends = lifts.sizes(name)[rows].cumsum()
        fitting = ends.searchsorted(room, "right")
        days[name] = _packed(lifts.encoded(name, rows[:fitting]), "u1")
        days[f"{name}Ends"] = _packed(np.append(0, ends[:fitting]), "u4")
    return days


def _over_time(report: Report) -> Json:
    """The headline's publishers together, by day and by hour."""
    lifts, algorithms = report.lifts, len(report.settings.algorithms)
    dates, of_record = np.unique(lifts.longs("day"), return_inverse=True)
    of_record = np.where(report.in_headline[lifts.owners], of_record, -1)
    by_day = report.days.grouped(of_record, len(dates))
    # Weak signs in one day's draws are outweighed by all the days'.
    doubted = report.headline.faults.doubted.repeat(len(dates))
    by_day = Comparisons(by_day.sums, by_day.faults._replace(doubted=doubted))

    hours, records = lifts.hours(algorithms)
    first = max(len(dates) - min(_DAYS_BY_HOUR, _MOST_CELLS // (24 * algorithms)), 0)
    day, span = (of_record - first)[records], _MINUTES_AROUND_A_DAY
    slots = np.where(day < 0, 0, day * span + (hours[:, HOUR_START] + span // 3).clip(1, span - 1))
    used = np.flatnonzero(np.bincount(slots)[1:]) + 1
    sums = np.array([np.bincount(slots, column)[used] for column in hours.T[HOUR_REVENUE:]])
    minutes = dates[first + used // span] * 1440 + used % span - span // 3
    return {
        "dates": _results(report, by_day, _ALL, intervals=False)
        | {"day": _packed(dates, "f4"), "traffic": _packed(by_day.traffic, "f4")},
        "hours": _packed(np.vstack([minutes, sums]).T, "f8"),
    }


def _publishers(report: Report, order: np.ndarray) -> Json:
    faults, with_table = (
        report.publishers.faults,
        order[: _MOST_CELLS // len(report.settings.algorithms)],
    )
    places = np.full(len(order), -1)
    places[with_table] = np.arange(len(with_table))
    return _results(report, report.publishers, _ALL) | {
        "selected": _packed(report.selected[report.day_ends - 1], "u1"),
        "advice": _advice(report, report.advice),
        "pool": _packed(report.pools.groups, "f4"),
        "fault": _packed(
            np.select([faults.mismatched.any(axis=1), faults.repeating, faults.doubted], [1, 2, 3]),
            "u1",
        ),
        "algorithms": _algorithms(report.publishers, with_table),
        "place": _packed(places, "f4"),
    }


def _next_days(report: Report, order: np.ndarray) -> Json | None:
    """For each of the first publishers, 24 hours; and in each hour, a cell for each algorithm."""
    settings = report.settings
    if settings.policy != "forecast":
        return None
    selections = report.run.selections()
    most = min(_MOST_FORECASTS, _MOST_CELLS // (24 * len(settings.algorithms)))
    days = {
        row: next_day(selection, settings)
        for row in order[:most].tolist()
        if (selection := selections.get(report.names[row])) and selection["forecast"]
    }
    return {
        "publishers": [*days],
        "starts": _packed([day.starts // 1000 for day in days.values()], "f8"),
        **{
            name: _packed([getattr(day, name) for day in days.values()], "f4")
            for name in ("leads", "margins", "shares")
        },
    }


def page_data(report: Report, order: np.ndarray) -> Json:
    """`order` has the publishers in the order in which they get room."""
    settings = report.settings
    rules = policy_named(settings.policy).rules
    return {
        "answer": wording.answer(report),
        "certainty": wording.certainty(report),
        "asides": wording.asides(report),
        "singly": wording.advice_by_publisher(report),
        "assumptions": wording.assumptions(report),
        "notAuctions": wording.not_auctions(report),
        "tip": report.tip,
        "policy": wording.policy_name(settings),
        "earned": report.leads_with_earned,
        "verdicts": VERDICTS,
        "rules": [*rules.values()],
        "forecastRules": sum(not name.startswith("memory") for name in rules),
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
