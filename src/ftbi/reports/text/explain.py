"""What a publisher was served at some moment, and why, in plain words."""

import shlex
from dataclasses import replace
from datetime import date, datetime
from functools import cache, partial
from typing import NamedTuple

from ...connectors.results.combined import CombinedRuns, Part
from ...engine.shares import shares_of
from ...learners.policy import policy_named, resets_daily
from ...learners.wording import format_rounds, format_time
from ...schemas.errors import InputError
from ...schemas.names import printable
from ...schemas.records import Decision
from ...schemas.segments import key_label, key_of, split_key
from ...schemas.settings import MAX_ALGORITHMS, Settings
from ...schemas.times import date_of, day_of, to_datetime, to_micros
from ..estimators import estimator_for
from ..lift_columns import LiftColumns
from ..phases import Phases
from ..results import unknown_publisher


def _why(decision: Decision, settings: Settings) -> str:
    if (decision["interval_start"] or 1) == 1 and not decision["evidence"]:
        return "nothing had been learned yet, and an experiment starts with the first algorithm."
    return policy_named(settings.policy).explain(decision, settings)


class _Day(NamedTuple):
    day: date
    first: datetime
    last: datetime
    selected: str
    incumbent: str


def _unknown(runs: CombinedRuns, key: str) -> InputError:
    (publisher, segment), known = split_key(key), [*map(split_key, runs.index.publishers)]
    if not (own := [each for name, each in known if name == publisher]):
        return unknown_publisher(runs.name, publisher, [name for name, _ in known])
    if not runs.settings.segment:
        return InputError(f"{runs.name} has no segments; leave out --segment")
    problem = "has segments" if segment is None else f"has no segment {segment!r}"
    listed = ", ".join(shlex.quote(printable(each or "", 60)) for each in own[:10])
    return InputError(f"{publisher!r} {problem}; name one with --segment, such as {listed}")


def _days_of(runs: CombinedRuns, key: str) -> tuple[list[_Day], Settings]:
    """The publisher's or segment's days, and the settings with its own algorithms."""
    if (number := runs.index.publishers.get(key)) is None:
        raise _unknown(runs, key)
    lifts = LiftColumns(runs.index, runs.keys[runs.keys["publisher"] == number])
    columns = (lifts.longs(name).tolist() for name in ("day", "first_timestamp", "last_timestamp"))
    (names, selected), phases = lifts.selected(), Phases(lifts, runs.settings)
    incumbents = phases.by_day()[0].columns[:, 0]
    days = [
        _Day(
            date_of(day), to_datetime(first), to_datetime(last), names[choice], phases.algorithms[k]
        )
        for day, first, last, choice, k in zip(*columns, selected, incumbents, strict=True)
    ]
    own = phases.algorithms[:MAX_ALGORITHMS]
    return days, replace(runs.settings, algorithms=own) if len(own) > 1 else runs.settings


def _order(decision: Decision) -> tuple[datetime, int]:
    return decision["timestamp"], decision["round"]


def _is_switch(decision: Decision) -> bool:
    return decision["previous"] != decision["algorithm"]


def _decisions_around(
    runs: CombinedRuns, key: str, at: int
) -> tuple[Decision | None, Decision | None, Decision | None]:
    """The latest decision up to a moment, the latest switch, and the next one after it.

    Only the runs nearest to the moment are read.
    """
    number, moment, zone = runs.index.publishers[key], to_datetime(at), runs.settings.timezone

    @cache
    def decisions_in(part: Part) -> list[Decision]:
        found = [d for d in part.run.records("decisions") if key_of(d) == key]
        if not runs.settings.period:
            return found
        # A period has one decision, which a revision replaces, in this run or a later one.
        days = runs.keys["day"][
            (runs.keys["publisher"] == number) & (runs.owners == runs.parts.index(part))
        ]
        current = {*map(date_of, days.tolist())}
        latest = {d["timestamp"]: d for d in sorted(found, key=lambda d: d["revision"])}
        return [d for t, d in latest.items() if day_of(to_micros(t), zone)[0] in current]

    own = {part: part.keys[part.keys["publisher"] == number] for part in runs.parts}
    parts = sorted((p for p in own if len(own[p])), key=lambda p: own[p]["last_timestamp"].max())
    before, after = list[Decision](), list[Decision]()
    for part in reversed(parts):
        if own[part]["first_timestamp"].min() <= at and not any(map(_is_switch, before)):
            before += (d for d in decisions_in(part) if d["timestamp"] <= moment)
    for part in parts:
        if own[part]["last_timestamp"].max() > at and not after:
            after += (d for d in decisions_in(part) if d["timestamp"] > moment and _is_switch(d))
    return (
        max(before, key=_order, default=None),
        max(filter(_is_switch, before), key=_order, default=None),
        min(after, key=_order, default=None),
    )


def explain(runs: CombinedRuns, key: str, at: int) -> str:
    days, settings = _days_of(runs, key)
    policy, local = policy_named(settings.policy), partial(format_time, zone=settings.timezone)
    moment, name = to_datetime(at), printable(key_label(key))
    begun = [day for day in days if day.first <= moment]
    if not begun or (resets_daily(settings) and begun[-1].day != day_of(at, settings.timezone)[0]):
        return (
            f"At {local(moment)}, {name} had had no auction in that experiment. The first "
            f"would be served {printable((begun or days[:1])[-1].incumbent)}. "
            "The publisher's auctions run from "
            f"{local(days[0].first)} to "
            f"{local(days[-1].last)}."
        )
    latest, switch, next_switch = _decisions_around(runs, key, at)
    if latest is None or switch is None:
        remedy = "; name the folders that it continued too" * bool(runs.runs[0].lineage)
        raise InputError(f"{runs.name} has no decisions for {name!r} up to that time{remedy}")
    previous = f", when it replaced {printable(switch['previous'])}" if switch["previous"] else ""
    lines, then = [], f"At {local(moment)}"
    if policy.time_dependent and moment > days[-1].last:
        if selection := runs.selections().get(key):
            shares = shares_of(selection, settings, at, at)
            if expectation := policy.explain_future(selection, settings, at, shares):
                lines.append(expectation)
        then = "At the end of the log"
    lines += [
        f"{then}, {name} was served {printable(latest['algorithm'])}.",
        f"It had been since {local(switch['timestamp'])}, round {switch['round']:,}{previous}.",
        f"Why, back then: {_why(switch, settings)}",
    ]
    if _order(latest) > _order(switch):
        when = local(latest["timestamp"]) if policy.hourly_decisions else "the latest auction"
        lines.append(f"At {when}, round {latest['round']:,}: {_why(latest, settings)}")
    if next_switch and next_switch["previous"] and next_switch["round"] > switch["round"]:
        rounds = next_switch["round"] - switch["round"]
        lines.append(
            f"It was served for {format_rounds(rounds, settings)} in all, until "
            f"{printable(next_switch['algorithm'])} replaced it at "
            f"{local(next_switch['timestamp'])}."
        )
    elif moment > begun[-1].last:
        lines.append(
            f"The last auction before then was at {local(begun[-1].last)}. The "
            f"choice after it was {printable(begun[-1].selected)}."
        )
    if settings.segment:
        lines.append(
            "This is the segment's own learner. Its floors also draw on the other segments."
        )
    if settings.delay:
        lines.append(f"Outcomes were learned {settings.delay.total_seconds():g} s late.")
    return "\n".join([*lines, estimator_for(settings).wording.explain_note])
