"""What a publisher was served at some moment, and why, in plain words."""

from functools import partial

from ...connectors.results.folder import Run, latest_lifts
from ...engine.shares import shares_of
from ...learners.policy import policy_named
from ...learners.wording import format_auctions, format_time
from ...schemas.errors import InputError
from ...schemas.names import printable
from ...schemas.records import Decision
from ...schemas.settings import Settings
from ...schemas.times import day_of, to_datetime
from ..estimators import estimator_for
from ..results import unknown_publisher


def _why(decision: Decision, settings: Settings) -> str:
    if (decision["interval_start"] or 1) == 1 and not decision["evidence"]:
        return "nothing had been learned yet, and an experiment starts with the first algorithm."
    return policy_named(settings.policy).explain(decision, settings)


def explain(run: Run, publisher: str, at: int) -> str:
    settings, policy = run.settings, policy_named(run.settings.policy)
    local = partial(format_time, zone=settings.timezone)
    lifts = latest_lifts(run.records("lift"))
    if not (days := [lift for lift in lifts if lift["publisher"] == publisher]):
        raise unknown_publisher(run.folder, publisher, [*{lift["publisher"] for lift in lifts}])
    moment, name = to_datetime(at), printable(publisher)
    begun = [lift for lift in days if lift["first_timestamp"] <= moment]
    if not begun or (
        not policy.state_ttl
        and settings.reset == "day"
        and begun[-1]["day"] != day_of(at, settings.timezone)[0]
    ):
        return (
            f"At {local(moment)}, {name} had had no auction in that experiment. The first "
            f"would be served {printable(settings.algorithms[0])}. "
            "The publisher's auctions run from "
            f"{local(days[0]['first_timestamp'])} to "
            f"{local(days[-1]['last_timestamp'])}."
        )
    latest = switch = next_switch = None

    def order(decision: Decision | None) -> tuple:
        return (
            (decision["timestamp"], decision["round"])
            if decision
            else (begun[0]["first_timestamp"], 0)
        )

    for decision in run.records("decisions"):
        if decision["publisher"] != publisher:
            continue
        switched = decision["previous"] != decision["algorithm"]
        if decision["timestamp"] <= moment:
            latest = max(latest, decision, key=order)
            switch = max(switch, decision, key=order) if switched else switch
        elif switched:
            next_switch = min(next_switch or decision, decision, key=order)
    if latest is None or switch is None:
        raise InputError(f"{run.folder} has no decisions for {publisher!r} up to that time")
    previous = f", when it replaced {printable(switch['previous'])}" if switch["previous"] else ""
    lines, then = [], f"At {local(moment)}"
    if policy.time_dependent and moment > days[-1]["last_timestamp"]:
        if selection := run.selections().get(publisher):
            shares = shares_of(selection, settings, at, at)
            if expectation := policy.explain_future(selection, settings, at, shares):
                lines.append(expectation)
        then = "At the end of the log"
    lines += [
        f"{then}, {name} was served {printable(latest['algorithm'])}.",
        f"It had been since {local(switch['timestamp'])}, round {switch['round']:,}{previous}.",
        f"Why, back then: {_why(switch, settings)}",
    ]
    if order(latest) > order(switch):
        when = local(latest["timestamp"]) if policy.hourly_decisions else "the latest auction"
        lines.append(f"At {when}, round {latest['round']:,}: {_why(latest, settings)}")
    if next_switch and next_switch["previous"] and next_switch["round"] > switch["round"]:
        rounds = next_switch["round"] - switch["round"]
        lines.append(
            f"It was served for {format_auctions(rounds)} in all, until "
            f"{printable(next_switch['algorithm'])} replaced it at "
            f"{local(next_switch['timestamp'])}."
        )
    elif moment > begun[-1]["last_timestamp"]:
        lines.append(
            f"The last auction before then was at {local(begun[-1]['last_timestamp'])}. The "
            f"choice after it was {printable(begun[-1]['selected'])}."
        )
    if settings.delay:
        lines.append(f"Outcomes were learned {settings.delay.total_seconds():g} s late.")
    return "\n".join([*lines, estimator_for(settings).wording.explain_note])
