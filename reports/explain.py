"""What a publisher was served at some moment, and why, in plain words."""

import math
from datetime import datetime
from difflib import get_close_matches

import numpy as np

from ..connectors.output_folder import Run, latest_lifts
from ..engine.shares import shares_of
from ..learners.forecast_record import outlook
from ..learners.local_time import offsets_of
from ..learners.policy import policy_named
from ..schemas.errors import InputError
from ..schemas.names import printable
from ..schemas.records import Decision, Selection, format_money
from ..schemas.times import day_of, to_datetime, to_micros


def _auctions(count: int) -> str:
    return "1 auction" if count == 1 else f"{count:,} auctions"


def _amount(micros: int) -> str:
    text = format_money(micros)
    return text[:-4] + text[-4:].rstrip("0")


class _Story:
    def __init__(self, run: Run) -> None:
        self.settings = run.settings

    def clock(self, moment: datetime) -> str:
        local = to_datetime(to_micros(moment), self.settings.timezone)
        return local.isoformat(" ", "milliseconds" if local.microsecond else "seconds")

    def _forecast(self, name: str, decision: Decision, lead: float, chance: float) -> str:
        others = [a for a in self.settings.algorithms if a != decision["algorithm"]]
        other = printable(others[0]) if len(others) == 1 else "the next best algorithm"
        if not lead:
            return f"nothing yet told {name} from {other}, and the first of the best is served."
        sure = "over 99%" if chance > 0.99 else f"{chance:.0%}"
        decider = policy_named("forecast").rules[decision["rule"]]
        size = f"{lead:.1%}" if lead >= 0.001 else f"{lead:.3%}"
        return (
            f"{name} was forecast to earn {size} more than {other}, about "
            f"{_amount(decision['weight_micros'])} an auction, and the forecast was {sure} sure "
            f"that it was the better. That came mostly from {decider}. It had learned from "
            f"{_auctions(decision['evidence'])}."
        )

    def ahead(self, selection: Selection, at: int) -> str:
        """Past the end of the log, where only a forecast has something to say."""
        settings, forecast = self.settings, selection["forecast"] or {}
        shares = shares_of(selection, settings, at, at)
        (leads,), (variances,) = outlook(forecast, offsets_of(settings.timezone), np.array([at]), 0)
        second, best = leads.argsort(kind="stable")[-2:]
        lead, margin = leads[best] - leads[second], math.sqrt(variances[best] + variances[second])
        names = [*map(printable, settings.algorithms)]
        return (
            f"For {self.clock(to_datetime(at))}, after the end of the log, "
            f"{names[best]} is forecast to earn {lead:.1%} more than {names[second]}, give or take "
            f"{margin:.1%}, and a floors file would give "
            + ", ".join(f"{name} {share:.0%}" for name, share in zip(names, shares, strict=True))
            + " of the traffic."
        )

    def why(self, decision: Decision) -> str:
        name, weight = printable(decision["algorithm"]), decision["weight_micros"]
        if (decision["interval_start"] or 1) == 1 and not decision["evidence"]:
            return (
                "nothing had been learned yet, and an experiment starts with the first algorithm."
            )
        if expected := decision.get("forecast"):
            return self._forecast(name, decision, expected["lead"], expected["chance"])
        if decision["rule"] != "ftbi":
            policy = self.settings.policy
            serving = (
                f"the {policy} policy was serving {policy_named(policy).rules[decision['rule']]}"
            )
            if policy == "forecast":
                return f"{serving}, a rule that had been earning clearly more than the forecast."
            if policy != "auto":
                return f"{serving}."
            lead = f"{_amount(abs(weight))} {'less' if weight < 0 else 'more'} than"
            over = _auctions(decision["evidence"])
            return f"{serving}, a rule that had earned {lead} FTBI over {over}."
        if not weight:
            return (
                f"no algorithm was ahead in any open interval, and FTBI's last choice was {name}."
            )
        served = "what was served"
        if self.settings.delay or self.settings.policy == "auto":
            served = "FTBI's own choices"
        return (
            f"over the {_auctions(decision['evidence'])} from "
            f"{self.clock(decision['interval_began'] or decision['timestamp'])}, "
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
    lasting = policy_named(settings.policy).remembers > 0
    if not begun or (
        not lasting
        and settings.reset == "day"
        and begun[-1]["day"] != day_of(at, settings.timezone)[0]
    ):
        return (
            f"At {story.clock(moment)}, {name} had had no auction in that experiment. The first "
            f"would be served {printable(settings.algorithms[0])}. "
            "The publisher's auctions run from "
            f"{story.clock(days[0]['first_timestamp'])} to "
            f"{story.clock(days[-1]['last_timestamp'])}."
        )
    latest = switch = next_switch = None

    def place(decision: Decision | None) -> tuple:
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
            next_switch = min(next_switch or decision, decision, key=place)
    if latest is None or switch is None:
        raise InputError(f"{run.folder} has no decisions for {publisher!r} up to that time")
    previous = f", when it replaced {printable(switch['previous'])}" if switch["previous"] else ""
    lines, then = [], f"At {story.clock(moment)}"
    if lasting and moment > days[-1]["last_timestamp"]:
        selection = run.selections().get(publisher)
        lines += [story.ahead(selection, at)] if selection and selection["forecast"] else []
        then = "At the end of the log"
    lines += [
        f"{then}, {name} was served {printable(latest['algorithm'])}.",
        f"It had been since {story.clock(switch['timestamp'])}, "
        f"round {switch['round']:,}{previous}.",
        f"Why, back then: {story.why(switch)}",
    ]
    if place(latest) > place(switch):
        when = story.clock(latest["timestamp"]) if lasting else "the latest auction"
        lines.append(f"At {when}, round {latest['round']:,}: {story.why(latest)}")
    if next_switch and next_switch["previous"] and next_switch["round"] > switch["round"]:
        lines.append(
            f"It was served for {_auctions(next_switch['round'] - switch['round'])} in all, until "
            f"{printable(next_switch['algorithm'])} replaced it at "
            f"{story.clock(next_switch['timestamp'])}."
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
