"""run.json."""

import math

from ..connectors.results.folder import FORMAT_VERSION
from ..formats.read_stats import CAPPED, CAPPED_MICROS, converted_rows
from ..schemas.records import Json
from .advice.plan import Plan
from .estimators import EARNED_LIFTS, LIFTS, Estimator
from .intervals import VERDICTS, Lift
from .report import Report
from .text.advice_wording import plan_sentence


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _lift_json(lift: Lift, at: int | tuple[int, int]) -> Json:
    ends = {name: _number(end[at]) for name, end in zip(Lift._fields, lift.ends, strict=False)}
    return {**ends, "verdict": VERDICTS[lift.verdict[at]]}


def _findings(report: Report, estimator: Estimator, table: Estimator, plan: Plan, row: int) -> Json:
    """What was earned, the A/B table and the advice. `table` is `estimator` by name."""
    found = {}
    if estimator.records_earned:
        found["earned_vs"] = {n: _lift_json(estimator.earned(n), row) for n in EARNED_LIFTS}
    found["algorithms"] = {
        name: {
            "auctions": _number(table.traffic[row, k]),
            "revenue_per_thousand": _number(table.revenue_per_thousand[row, k] / 1e6),
            "fill_rate": _number(table.fill_rate[row, k]),
            "lift_vs_incumbent": _lift_json(table.algorithms, (row, k)) if k else None,
        }
        for k, name in enumerate(report.algorithms)
        if table.sums.is_listed[row, k]
    }
    gain, baseline, unknown = report.gain_and_baseline(estimator)
    for name, amounts in (("gain", gain), ("baseline", baseline)):
        found[name] = None if unknown[row] else int(amounts[row]) / 1e6
    found["advice"] = plan.label(report.advice, report.algorithms)
    return found | {"advice_sentence": plan_sentence(report, plan)}


def _earned(estimator: Estimator, row: int) -> Json:
    sums = estimator.logged
    complete = sums.detailed[row] == sums.auctions[row]
    return (
        {"earned": sums.earned[row] / 1e6 if complete else None} if estimator.records_earned else {}
    )


def _pool(report: Report, pool: int) -> Json:
    pooled = report.pooled
    return {
        "pool": report.pools.names[pool],
        "publishers": int((report.pools.groups == pool).sum()),
        "auctions": int(pooled.logged.auctions[pool]),
        "verdict": VERDICTS[report.primary_lift(pooled).verdict[pool]],
        "lift_vs_incumbent": _lift_json(pooled.policy("incumbent"), pool),
        **_earned(pooled, pool),
        **_findings(report, pooled, report.pooled_by_name, report.pool_plans[pool], pool),
    }


def _adjustments(adjusted: dict[str, int]) -> Json:
    capped = {"rows": adjusted.get(CAPPED, 0), "removed": adjusted.get(CAPPED_MICROS, 0) / 1e6}
    return {"capped": capped if capped["rows"] else {}, "converted": converted_rows(adjusted)}


def summary(report: Report) -> Json:
    results, reading = report.results, report.reading
    live = {} if results.lateness is None else {"lateness_seconds": results.lateness}
    others = (
        {"passed_over": reading.skipped, "not_auctions": reading.not_auctions} if reading else {}
    )
    others |= _adjustments(reading.adjusted) if reading else {}
    first_day, last_day = map(str, results.dates) if results.dates else (None, None)
    return {
        "format_version": FORMAT_VERSION,
        "status": results.status,
        "settings": report.settings.to_json() | {"algorithms": [*report.algorithms]} | live,
        "first_day": first_day,
        "last_day": last_day,
        "days": round(float(report.period(report.overall)[0]), 10) if first_day else None,
        "currency": report.money.currency,
        "cpm": report.money.cpm,
        "rows": report.rows,
        **{name: counts for name, counts in others.items() if counts},
        "rejected_by_reason": reading and dict(sorted(reading.reasons.items())),
        "lift_vs": {name: _lift_json(report.overall.policy(name), 0) for name in LIFTS},
        **_earned(report.overall, 0),
        "publishers_left_out": int((~report.in_headline).sum()),
        **_findings(report, report.headline, report.headline_by_name, report.plan, 0),
        "pools": [_pool(report, pool) for pool in range(len(report.pools.names))],
        "simulated": report.simulated,
        "warnings": report.warnings,
    }
