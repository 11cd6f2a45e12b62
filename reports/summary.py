"""run.json."""

import math

from ..connectors.output_folder import FORMAT_VERSION
from ..schemas.records import Json
from .advice import Advice
from .comparisons import EARNED_LIFTS, LIFTS, Comparisons
from .intervals import VERDICTS, Lift
from .report import Report
from .wording import advice_sentence


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _described(lift: Lift, at: int | tuple[int, int]) -> Json:
    ends = {name: _number(end[at]) for name, end in zip(Lift._fields, lift.ends, strict=False)}
    return {**ends, "verdict": VERDICTS[lift.verdict[at]]}


def _findings(report: Report, comparisons: Comparisons, advice: Advice, row: int) -> Json:
    """What was earned, the A/B table and the advice."""
    settings, found = report.settings, {}
    if settings.split:
        found["earned_vs"] = {n: _described(comparisons.earned(n), row) for n in EARNED_LIFTS}
    found["algorithms"] = {
        name: {
            "auctions": _number(comparisons.traffic[row, k]),
            "revenue_per_thousand": _number(comparisons.revenue_per_auction[row, k] / 1000),
            "fill_rate": _number(comparisons.fill_rate[row, k]),
            "lift_vs_incumbent": _described(comparisons.algorithms, (row, k)) if k else None,
        }
        for k, name in enumerate(settings.algorithms)
    }
    found["advice"] = advice.word(row, settings.algorithms)
    return found | {"advice_sentence": advice_sentence(advice, row, settings)}


def _earned(comparisons: Comparisons, row: int) -> Json:
    sums = comparisons.sums
    whole = sums.detailed[row] == sums.auctions[row]
    return {"earned": sums.earned[row] / 1e6 if whole else None} if sums.settings.split else {}


def _pool(report: Report, pool: int) -> Json:
    pooled = report.pooled
    return {
        "pool": report.pools.names[pool],
        "publishers": int((report.pools.groups == pool).sum()),
        "auctions": int(pooled.sums.auctions[pool]),
        "verdict": VERDICTS[report.lead(pooled).verdict[pool]],
        "lift_vs_incumbent": _described(pooled.policy("incumbent"), pool),
        **_earned(pooled, pool),
        **_findings(report, pooled, report.pool_advice, pool),
    }


def summary(report: Report) -> Json:
    run, live = report.run, {} if report.lateness is None else {"lateness_seconds": report.lateness}
    apart = {"passed_over": run.passed_over, "not_auctions": run.not_auctions}
    return {
        "format_version": FORMAT_VERSION,
        "status": run.manifest["status"],
        "settings": report.settings.to_json() | live,
        "rows": report.rows,
        **{name: counts for name, counts in apart.items() if counts},
        "rejected_by_reason": dict(sorted(report.reasons.items())),
        "lift_vs": {name: _described(report.overall.policy(name), 0) for name in LIFTS},
        **_earned(report.overall, 0),
        "publishers_left_out": int((~report.in_headline).sum()),
        **_findings(report, report.headline, report.headline_advice, 0),
        "pools": [_pool(report, pool) for pool in range(len(report.pools.names))],
        "simulated": report.simulated,
        "warnings": report.warnings,
    }
