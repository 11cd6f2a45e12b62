"""The advice for several publishers, which is built from each one's own."""

from typing import NamedTuple

import numpy as np

from .rules import LONGEST_WAIT, SERVE, WAIT, Advice
from .worth import Worth

BY_PUBLISHER = "act by publisher"


class Plan(NamedTuple):
    members: np.ndarray
    """The publishers' indexes."""
    example: int | None
    """One of them whose advice stands for all. None if their advice differs."""
    worth: float
    """Of acting on it, in millionths a day, over always serving the incumbent."""
    waiting_cost: float
    """Of the publishers that are told to wait. Both are NaN if the log cannot tell."""

    def label(self, advice: Advice, algorithms: tuple[str, ...]) -> str:
        if self.example is None:
            return BY_PUBLISHER if len(self.members) else LONGEST_WAIT
        return advice.label(self.example, algorithms)


def _total(amounts: np.ndarray) -> float:
    return np.nan if np.isnan(amounts).all() else float(np.nansum(amounts))


def plan_for(members: np.ndarray, advice: Advice, worth: Worth, auctions: np.ndarray) -> Plan:
    """If all must wait, the wait is that by which half of the auctions should have an answer."""
    action, example = advice.action[members], None
    served = advice.named[members] * (action == SERVE)
    if len(members) and not np.ptp(action) and not np.ptp(served):
        by_wait = members[advice.days[members].argsort(kind="stable")]
        reached = auctions[by_wait].cumsum()
        example = int(by_wait[reached.searchsorted(reached[-1] / 2)])
    waits = action == WAIT
    totals = worth.worth[members[~waits]], worth.waiting_cost[members[waits]]
    return Plan(members, example, *map(_total, totals))
