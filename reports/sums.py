"""Lift records as arrays: by day, by publisher and overall."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..schemas.records import BASELINES, Record
from ..schemas.settings import POLICIES, Settings
from .intervals import LEAST_EVIDENCE, margins, verdicts

LIFTS = ("ftl", "anh", "incumbent", "even", "best")
_COUNTS = ("auctions", "duplicates", "switches", "unfilled")


class Lift(NamedTuple):
    """Fractions, NaN where they do not exist; the gain in millionths; an index into VERDICTS."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    anytime_low: np.ndarray
    anytime_high: np.ndarray
    gain: np.ndarray
    verdict: np.ndarray


@dataclass(frozen=True)
class Sums:
    """Each array has a row for each publisher-day, or each publisher, or one row."""

    settings: Settings
    publishers: list[str]
    selected: list[str]
    counts: np.ndarray
    revenue: np.ndarray
    """Python integers, which cannot wrap: POLICIES, then each algorithm."""
    anh: np.ndarray
    sizes: np.ndarray
    squares: np.ndarray
    """These two have a column for each of BASELINES and each algorithm."""
    ties: np.ndarray
    draws: np.ndarray
    best: np.ndarray
    """The best single algorithm's revenue, and the two sums of differences from it."""

    @classmethod
    def by_day(cls, lifts: list[Record], settings: Settings) -> "Sums":
        algorithms = len(settings.algorithms)

        def table(rows: list, width: int, kind: type = float) -> np.ndarray:
            return np.array(rows, kind).reshape(len(lifts), width)

        def column(name: str, width: int, kind: type = float) -> np.ndarray:
            return table([lift[name] for lift in lifts], width, kind)

        anh = column("revenue_anh_micros", 1)
        revenue = np.hstack(
            [column(f"revenue_{name}_micros", 1, object) for name in POLICIES[:3]]
            + [table([round(micros) for micros in anh.ravel().tolist()], 1, object)]
            + [column("algorithm_micros", algorithms, object)]
        )
        sizes = column("difference_sizes", len(BASELINES) + algorithms)
        squares = column("difference_squares", len(BASELINES) + algorithms)
        return cls(
            settings,
            [lift["publisher"] for lift in lifts],
            [lift["selected"] for lift in lifts],
            np.hstack([column(name, 1, np.int64) for name in _COUNTS]),
            revenue,
            anh.ravel(),
            sizes,
            squares,
            column("ties", 5),
            column("draws", 3 * algorithms * settings.split),
            _best(revenue, sizes, squares),
        )

    def starts(self) -> list[int]:
        """Each publisher's first row."""
        names = self.publishers
        return [i for i in range(len(names)) if i == 0 or names[i] != names[i - 1]]

    def by_publisher(self) -> "Sums":
        starts = self.starts()
        ends = [*starts[1:], len(self.publishers)][: len(starts)]
        arrays = [np.add.reduceat(a, starts) if starts else a for a in self._arrays()]
        return Sums(
            self.settings,
            [self.publishers[start] for start in starts],
            [self.selected[end - 1] for end in ends],
            *arrays,
            best=_best(arrays[1], arrays[3], arrays[4]),
        )

    def overall(self) -> "Sums":
        """Each row keeps its own best algorithm."""
        arrays = (*self._arrays(), self.best)
        return Sums(self.settings, [""], [""], *(a.sum(axis=0, keepdims=True) for a in arrays))

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.counts, self.revenue, self.anh, self.sizes, self.squares, self.ties, self.draws

    def count(self, name: str) -> np.ndarray:
        return self.counts[:, _COUNTS.index(name)]

    @property
    def earned(self) -> np.ndarray:
        return self.revenue[:, POLICIES.index(self.settings.policy)]

    def lift(self, over: str) -> Lift:
        """The policy's, over one of LIFTS or over another policy."""
        each = self.revenue[:, len(POLICIES) :]
        if over == "best":
            baseline, sizes, squares = self.best.T
        else:
            column = len(BASELINES) if over == "incumbent" else BASELINES.index(over)
            sizes, squares = self.sizes[:, column], self.squares[:, column]
            if over == "even":
                baseline = each.sum(axis=1) / each.shape[1]
            elif over == "incumbent":
                baseline = each[:, 0]
            else:
                baseline = self.anh if over == "anh" else self.revenue[:, column]
        gain = (self.earned - baseline).astype(float)
        fixed, anytime = margins(sizes.astype(float), squares.astype(float))
        same = (squares == 0) & (self.count("auctions") >= LEAST_EVIDENCE)
        baseline = np.where(baseline > 0, baseline, np.nan).astype(float)
        ends = (gain, gain - fixed, gain + fixed, gain - anytime, gain + anytime)
        return Lift(
            *(end / baseline for end in ends), gain=gain, verdict=verdicts(gain, anytime, same)
        )


def _best(revenue: np.ndarray, sizes: np.ndarray, squares: np.ndarray) -> np.ndarray:
    each, rows = revenue[:, len(POLICIES) :], np.arange(len(revenue))
    best = each.argmax(axis=1)
    column = len(BASELINES) + best
    return np.column_stack([each[rows, best], sizes[rows, column], squares[rows, column]])
