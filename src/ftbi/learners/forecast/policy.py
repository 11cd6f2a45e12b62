"""The `forecast` policy's selection record, shares and explanations."""

import math
from collections.abc import Sequence

import numpy as np

from ...schemas.names import printable
from ...schemas.records import Decision, Json, Selection
from ...schemas.settings import Settings
from ...schemas.times import DAY, HOUR, MINUTE, to_datetime, to_micros
from ..local_time import minutes_of_day, offsets_of
from ..policy import (
    BANDIT_FEEDBACK,
    PERIOD_FEEDBACK,
    NextDay,
    Policy,
    SwitchText,
    epsilon_greedy,
    segment_sizes,
)
from ..wording import format_amount, format_rounds, format_time
from .changes import remap, widen
from .learner import COMPONENTS, RULES, play, start
from .pooling import pooled
from .record import Outlook, choice_ends, outlook, record_of
from .shares import among, probabilities_of_best, round_shares


def _outlook(
    selection: Selection,
    settings: Settings,
    starts: np.ndarray,
    length: int,
    running: Sequence[str] = (),
) -> Outlook:
    """Totals compare algorithms fairly only if the shares are constant within a period.

    So theirs is for the whole period that holds each start, however long the shares will be used.
    """
    if period := settings.period_micros:
        starts, length = starts - (starts - to_micros(selection["timestamp"])) % period, period
    predicted = outlook(selection["forecast"] or {}, offsets_of(settings.timezone), starts, length)
    return among(predicted, selection["algorithms"], running) if running else predicted


def _as_shares(probabilities: np.ndarray, explore: float | None) -> list[float]:
    if explore is None:
        return round_shares(probabilities)
    return epsilon_greedy(int(probabilities.argmax()), len(probabilities), explore)


def _parts_of_revenue(selections: Sequence[Selection], settings: Settings) -> np.ndarray:
    """A forecast of totals counts periods, so it does not show its segment's size."""
    if settings.period:
        sizes = np.array(segment_sizes(selections), float)
    else:
        records = (selection["forecast"] or {} for selection in selections)
        sizes = np.array([1.0 + r["auctions"] * r["mean_revenue_micros"] for r in records])
    return sizes / sizes.sum()


def _each(settings: Settings) -> str:
    return "a request" if settings.period else "an auction"


class ForecastPolicy(Policy):
    def selection_record(
        self, state: bytes, absent: list[int], settings: Settings, feedback: int
    ) -> Json:
        record = record_of(state, offsets_of(settings.timezone), feedback == BANDIT_FEEDBACK)
        return record | {"absent": absent}

    def choice_ends(self, state: bytes, latest: int, settings: Settings, feedback: int) -> int:
        if feedback == PERIOD_FEEDBACK:  # The choice is for the next period.
            return latest + 2 * settings.period_micros
        offsets, bandit = offsets_of(settings.timezone), feedback == BANDIT_FEEDBACK
        return choice_ends(state, offsets, bandit, settings.delay_micros)

    def shares(
        self,
        selection: Selection,
        running: Sequence[str],
        settings: Settings,
        feedback: int,
        at: int,
        until: int,
        explore: float | None,
    ) -> list[float]:
        if not selection["forecast"]:
            return super().shares(selection, running, settings, feedback, at, until, explore)
        starts = np.array([at])
        predicted = _outlook(selection, settings, starts, until - at, running)
        (probabilities,) = probabilities_of_best(
            selection, running, settings, feedback, starts, predicted
        )
        return _as_shares(probabilities, explore)

    def pooled_shares(
        self,
        selections: Sequence[Selection],
        running: Sequence[str],
        settings: Settings,
        feedback: int,
        at: int,
        until: int,
        explore: float | None,
    ) -> list[list[float]]:
        if not all(selection["forecast"] for selection in selections):
            return super().pooled_shares(
                selections, running, settings, feedback, at, until, explore
            )
        starts = np.array([at])
        own = (_outlook(each, settings, starts, until - at, running) for each in selections)
        parts = _parts_of_revenue(selections, settings)
        rows = pooled(Outlook(*map(np.vstack, zip(*own, strict=True))), parts)
        largest = selections[int(parts.argmax())]
        publisher = Selection(largest, forecast={**(largest["forecast"] or {}), "rule": None})
        found = []
        for selection, *row in zip((*selections, publisher), *rows, strict=True):
            predicted = Outlook(*(values[None] for values in row))
            (probabilities,) = probabilities_of_best(
                selection, running, settings, feedback, starts, predicted
            )
            found.append(_as_shares(probabilities, explore))
        return found

    def next_day(self, selection: Selection, settings: Settings, feedback: int) -> NextDay | None:
        if not selection["forecast"]:
            return None
        latest, offsets = to_micros(selection["timestamp"]), offsets_of(settings.timezone)
        first = latest - latest % MINUTE - minutes_of_day(offsets, np.array(latest)) % 60 * MINUTE
        starts = first + HOUR * np.arange(24)
        leads, variances = (predicted := _outlook(selection, settings, starts, HOUR))[:2]
        margins = np.sqrt(variances + variances[:, :1]) * (np.arange(leads.shape[1]) > 0)
        running = selection["algorithms"]
        probabilities = probabilities_of_best(
            selection, running, settings, feedback, starts, predicted
        )
        shares = np.array([*map(round_shares, probabilities)])
        return NextDay(starts, leads - leads[:, :1], margins, shares)

    def explain(self, decision: Decision, settings: Settings) -> str:
        name, rule = printable(decision["algorithm"]), self.rules[decision["rule"]]
        if not (expected := decision.get("forecast")):
            return (
                f"the forecast policy was serving {rule}, a rule that had been earning clearly "
                "more than the forecast."
            )
        others = [a for a in settings.algorithms if a != decision["algorithm"]]
        other = printable(others[0]) if len(others) == 1 else "the next best algorithm"
        lead, probability = expected["lead"], expected["chance"]
        if not lead:
            return f"{name} and {other} were still tied, and the first of the best is served."
        confidence = "over 99%" if probability > 0.99 else f"{probability:.0%}"
        size = f"{lead:.1%}" if lead >= 0.001 else f"{lead:.3%}"
        return (
            f"{name} was forecast to earn {size} more than {other}, about "
            f"{format_amount(decision['weight_micros'])} {_each(settings)}, and the forecast was "
            f"{confidence} sure that it was the better. That came mostly from {rule}. It had "
            f"learned from {format_rounds(decision['evidence'], settings)}."
        )

    def explain_future(
        self, selection: Selection, settings: Settings, at: int, shares: list[float]
    ) -> str | None:
        if not selection["forecast"]:
            return None
        (leads,), (variances,) = _outlook(selection, settings, np.array([at]), 0)[:2]
        second, best = leads.argsort(kind="stable")[-2:]
        lead, margin = leads[best] - leads[second], math.sqrt(variances[best] + variances[second])
        names = [*map(printable, selection["algorithms"])]
        return (
            f"For {format_time(to_datetime(at), settings.timezone)}, after the end of the log, "
            f"{names[best]} is forecast to earn {lead:.1%} more than {names[second]}, give or take "
            f"{margin:.1%}, and a floors file would give "
            + ", ".join(f"{name} {share:.0%}" for name, share in zip(names, shares, strict=True))
            + " of the traffic."
        )

    def switch_text(self, rule: str, settings: Settings) -> SwitchText:
        if rule not in COMPONENTS:
            return super().switch_text(rule, settings)
        return SwitchText(
            f"{{name}} was forecast to earn {{weight}} more {_each(settings)}, "
            f"mostly from {self.rules[rule]}.",
            "{name} was still tied with the next best.",
        )


POLICY = ForecastPolicy(
    start,
    play,
    RULES,
    remap,
    widen,
    state_ttl=90 * DAY,
    time_dependent=True,
    hourly_decisions=True,  # The lead is near zero at a switch, so switches alone explain little.
    records_selection=True,
    adaptive_shares=True,
)
