"""What a publisher was served at some moment, and why, in plain words."""

from datetime import datetime
from difflib import get_close_matches

from ..schemas.errors import InputError
from ..schemas.names import printable
from ..schemas.records import Record, format_money
from ..schemas.times import day_of, to_datetime, to_micros
from .folder import Run, latest_lifts


def _auctions(count: int) -> str:
    return "1 auction" if count == 1 else f"{count:,} auctions"


def _amount(micros: int) -> str:
    text = format_money(micros)
    return text[:-4] + text[-4:].rstrip("0")


def rule_in_words(rule: str) -> str:
    if rule in ("ftbi", "ftl"):
        return {"ftbi": "FTBI", "ftl": "the algorithm with the most revenue so far"}[rule]
    memory = int(rule.rpartition("_")[2])
    if memory == 1:
        return "the winner of the last auction"
    return f"the algorithm with the most revenue over about the last {memory:,} auctions"


class _Story:
    def __init__(self, run: Run) -> None:
        self.settings = run.settings

    def clock(self, moment: datetime) -> str:
        local = to_datetime(to_micros(moment), self.settings.timezone)
        return local.isoformat(" ", "milliseconds" if local.microsecond else "seconds")

    def why(self, decision: Record) -> str:
        name, weight = printable(decision["algorithm"]), decision["weight_micros"]
        if (decision["interval_start"] or 1) == 1 and not decision["evidence"]:
            return (
                "nothing had been learned yet, and an experiment starts with the first algorithm."
            )
        if decision["rule"] != "ftbi":
            lead = f"{_amount(abs(weight))} {'less' if weight < 0 else 'more'} than"
            return (
                f"the auto policy was serving {rule_in_words(decision['rule'])}, a rule that had "
                f"earned {lead} FTBI over {_auctions(decision['evidence'])}."
            )
        if not weight:
            return (
                f"no algorithm was ahead in any open interval, and FTBI's last choice was {name}."
            )
        served = "what was served"
        if self.settings.delay or self.settings.policy == "auto":
            served = "FTBI's own choices"
        return (
            f"over the {_auctions(decision['evidence'])} from "
            f"{self.clock(decision['interval_began'])}, "
            f"{name} had earned {_amount(weight)} more than {served}: the largest lead of any "
            f"algorithm in any open interval (rounds {decision['interval_start']:,} to "
            f"{decision['interval_end']:,})."
        )


def explain(run: Run, publisher: str, at: int) -> str:
    story, settings = _Story(run), run.settings
    lifts = latest_lifts(run.records("lift"))
    if not (days := [lift for lift in lifts if lift["publisher"] == publisher]):
        close = get_close_matches(publisher, {lift["publisher"] for lift in lifts}, 1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise InputError(f"{run.folder} has no publisher {publisher!r}{hint}")
    moment, name = to_datetime(at), printable(publisher)
    begun = [lift for lift in days if lift["first_timestamp"] <= moment]
    if not begun or (
        settings.reset == "day" and begun[-1]["day"] != day_of(at, settings.timezone)[0]
    ):
        return (
            f"At {story.clock(moment)}, {name} had had no auction in that experiment. The first "
            f"would be served {printable(settings.algorithms[0])}. "
            "The publisher's auctions run from "
            f"{story.clock(days[0]['first_timestamp'])} to "
            f"{story.clock(days[-1]['last_timestamp'])}."
        )
    latest = switch = following = None

    def place(decision: Record | None) -> tuple:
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
            latest = max(latest, decision, key=place)
            switch = max(switch, decision, key=place) if switched else switch
        elif switched:
            following = min(following or decision, decision, key=place)
    if latest is None or switch is None:
        raise InputError(f"{run.folder} has no decisions for {publisher!r} up to that time")
    previous = f", when it replaced {printable(switch['previous'])}" if switch["previous"] else ""
    lines = [
        f"At {story.clock(moment)}, {name} was served {printable(latest['algorithm'])}.",
        f"It had been since {story.clock(switch['timestamp'])}, "
        f"round {switch['round']:,}{previous}.",
        f"Why, back then: {story.why(switch)}",
    ]
    if place(latest) > place(switch):
        lines.append(f"At the latest auction, round {latest['round']:,}: {story.why(latest)}")
    if following and following["previous"] and following["round"] > switch["round"]:
        lines.append(
            f"It was served for {_auctions(following['round'] - switch['round'])} in all, until "
            f"{printable(following['algorithm'])} replaced it at "
            f"{story.clock(following['timestamp'])}."
        )
    elif moment > begun[-1]["last_timestamp"]:
        lines.append(
            f"The last auction before then was at {story.clock(begun[-1]['last_timestamp'])}. The "
            f"choice after it was {printable(begun[-1]['selected'])}."
        )
    if settings.delay:
        lines.append(f"Outcomes were learned {settings.delay.total_seconds():g} s late.")
    if settings.split:
        lines.append("The amounts are estimates from a traffic split.")
    return "\n".join(lines)
