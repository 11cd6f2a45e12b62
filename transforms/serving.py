"""One experiment: run every policy over auctions in order, and say what each served."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..learners import ANH, FTBI, FTL, anh, auto
from ..learners.interface import State
from ..schemas.settings import MICROSECOND, Settings


class Served(NamedTuple):
    """A row for each auction. `policy` is `ftbi` or `auto`, and `reasons` are its reasons."""

    policy: np.ndarray
    ftbi: np.ndarray
    auto: np.ndarray
    ftl: np.ndarray
    mixtures: np.ndarray
    reasons: np.ndarray
    learned: np.ndarray
    """How many rounds the choice had been learned from."""
    previous: int
    """What the policy served just before these auctions, or -1."""
    selected: int
    """Its choice after them."""


@cache
def _before_round_one(algorithms: int) -> list[State]:
    learners = (start(algorithms) for start in (FTBI.start, FTL.start, ANH.start, auto.start_own))
    return [*learners, (), (np.array([0, -1, 0]),)]


class Experiment:
    def __init__(self, settings: Settings, saved: list[State] | None = None) -> None:
        self._follows_auto = settings.policy == "auto"
        self._delay = settings.delay // MICROSECOND
        states = saved or _before_round_one(len(settings.algorithms))
        self.ftbi, self.ftl, self.anh, self.auto, self._in_flight, (head,) = states
        self.rounds, self._previous, self.turnover = head.tolist()

    def save(self) -> list[State]:
        head = np.array([self.rounds, self._previous, self.turnover], np.int64)
        return [self.ftbi, self.ftl, self.anh, self.auto, self._in_flight, (head,)]

    def serve(self, timestamps: np.ndarray, revenue: np.ndarray) -> Served:
        ftbi = FTBI.advance(self.ftbi, revenue, timestamps)
        ftl = FTL.advance(self.ftl, revenue, timestamps)
        best = auto.follow(self.auto, revenue, ftbi, ftl)
        # With a delay, a mixture is served to other auctions than its own.
        hedge = (ANH.advance if self._delay else anh.advance_where_it_matters)(
            self.anh, revenue, timestamps
        )
        self.ftbi, self.ftl, self.auto, self.anh = ftbi.state, ftl.state, best.state, hedge.state
        policy = best if self._follows_auto else ftbi
        assert policy.reasons is not None
        columns = [ftbi.choices, best.choices, ftl.choices, hedge.choices, policy.reasons]
        learned = np.arange(self.rounds, self.rounds + len(timestamps))
        if self._delay:
            columns, learned = self._delayed(timestamps, columns)
        served = columns[self._follows_auto]
        previous, self._previous = self._previous, int(served[len(timestamps) - 1])
        self.rounds += len(timestamps)
        return Served(served, *columns, learned, previous, int(policy.choices[-1]))  # type: ignore

    def _delayed(
        self, timestamps: np.ndarray, columns: list[np.ndarray]
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Serve what stood `delay` earlier.

        In flight are the auctions whose outcome has not reached the server, each with the choices
        that stood before it.
        """
        times = timestamps
        if self._in_flight:
            times, *columns = (
                np.concatenate((held, new), dtype=new.dtype)
                for held, new in zip(self._in_flight, (timestamps, *columns), strict=True)
            )
        known = np.searchsorted(times, timestamps - self._delay, "right")
        self._in_flight = tuple(array[known[-1] : len(times)] for array in (times, *columns))
        learned = known + (self.rounds + len(timestamps) - len(times))
        return [column[known] for column in columns], learned
