"""What is kept of each replay's report, and the table that compares them."""

import math
from collections.abc import Iterable
from datetime import timedelta
from typing import NamedTuple, Self

import pyarrow as pa

from ...schemas.settings import Settings, format_duration
from ..columns import Columns
from ..estimators import LIFTS
from ..intervals import VERDICTS, WITHHELD, Lift
from ..report import Report
from ..tables import lift_results
from ..text import wording


class Estimate(NamedTuple):
    """A lift and its anytime interval, NaN where there is none. `gain` is millionths a day."""

    value: float
    low: float
    high: float
    gain: float
    verdict: str

    @classmethod
    def of(cls, lift: Lift, days: float) -> Self:
        numbers = lift.value, lift.anytime_low, lift.anytime_high, lift.gain / days
        withheld = lift.verdict[0] == WITHHELD
        value, low, high, gain = (math.nan if withheld else float(n[0]) for n in numbers)
        return cls(value, low, high, gain, VERDICTS[lift.verdict[0]])


class Point(NamedTuple):
    """One replay. Its report is too large to keep."""

    settings: Settings
    row: Columns
    """Of sweep.csv."""
    lifts: dict[str, Estimate]
    warnings: list[str]

    @classmethod
    def of(cls, report: Report) -> Self:
        settings, overall = report.settings, report.overall
        chosen = settings.to_json()
        row = {name: pa.array([chosen[name]]) for name in ("policy", "reset", "delay_seconds")}
        row |= lift_results(overall)
        days = report.period(overall)[0] if report.names else 1
        lifts = {name: Estimate.of(overall.policy(name), days) for name in LIFTS}
        return cls(settings, row, lifts, report.warnings)

    @property
    def series(self) -> str:
        return f"--policy {self.settings.policy} --reset {self.settings.reset}"

    @property
    def delay(self) -> timedelta:
        return self.settings.delay

    @property
    def name(self) -> str:
        return f"{self.series} --delay {format_duration(self.delay)}"


class Sweep:
    def __init__(self, reports: Iterable[Report]) -> None:
        self.points: list[Point] = []
        for report in reports:
            self.points.append(Point.of(report))
            self.rows, self.money = report.rows, report.money
            self.incumbent = report.incumbent
            self.reading = report.reading.description if report.reading else []
            self.notes = [wording.coverage(report)] if report.names else []
            self.notes += wording.log_assumptions(report)

    @property
    def warnings(self) -> list[str]:
        """One that only some combinations gave says which."""
        found: dict[str, list[str]] = {}
        for point in self.points:
            for warning in point.warnings:
                found.setdefault(warning, []).append(point.name)
        return [
            text if len(names) == len(self.points) else f"With {'; '.join(names)}: {text}"
            for text, names in found.items()
        ]

    @property
    def answer(self) -> str:
        known = [point for point in self.points if not math.isnan(point.lifts["incumbent"].value)]
        if not known:
            return "No lift can be estimated from this log."
        best = max(known, key=lambda point: point.lifts["incumbent"].value)
        lift = best.lifts["incumbent"]
        answer = f"The highest lift over {self.incumbent} was {lift.value:+.2%}, with {best.name}."
        slowest = max((p for p in known if p.series == best.series), key=lambda p: p.delay)
        if slowest is best:
            return answer
        cost = self.money.amount(lift.gain - slowest.lifts["incumbent"].gain)
        return f"{answer} A delay of {format_duration(slowest.delay)} earned {cost} a day less."

    def comparison(self, baseline: str) -> list[list[str]]:
        """As text, with a heading. The last column is what the delay costs."""
        shortest = min(point.delay for point in self.points)
        fastest = {p.series: p.lifts[baseline].gain for p in self.points if p.delay == shortest}

        def amount(micros: float) -> str:
            return "n/a" if math.isnan(micros) else self.money.amount(micros)

        heading = ["policy", "reset", "delay", "lift", "interval", "verdict", "gain a day"]
        table = [[*heading, f"against delay {format_duration(shortest)}"]]
        for point in self.points:
            value, low, high, gain, verdict = point.lifts[baseline]
            table.append(
                [
                    *(point.settings.policy, point.settings.reset, format_duration(point.delay)),
                    "n/a" if math.isnan(value) else f"{value:+.2%}",
                    "" if math.isnan(low) else f"{low:+.2%} to {high:+.2%}",
                    verdict,
                    amount(gain),
                    "" if point.delay == shortest else amount(gain - fastest[point.series]),
                ]
            )
        return table
